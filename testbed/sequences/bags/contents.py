"""One pass through a bag, for the times of its images and the numbers of its other messages."""

from array import array
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.bags.bag import Bag

MAX_MESSAGES = 5_000_000  # of the topics that are read: seven hours of an IMU at 200 Hz
_MAX_STEP_BACK_S = 1.0  # messages overtake each other, but not by this much


@dataclass
class Series:
    """A topic's messages without their images."""

    source: str
    frame: str = ""  # of the sensor, or the one whose poses these are
    recorded_ns: array = field(default_factory=lambda: array("q"))
    stamps_ns: array = field(default_factory=lambda: array("q"))
    numbers: array = field(default_factory=lambda: array("d"))

    def in_order(self) -> tuple[Array, Array, list[str]]:
        """Rising times in seconds, the index of each one's message, and warnings."""
        stamps_ns, warnings = np.array(self.stamps_ns), []
        if not len(stamps_ns):
            raise InputError(f"{self.source}: its messages are listed but are not there")
        if not stamps_ns.any() or (len(stamps_ns) > 1 and not np.ptp(stamps_ns)):
            stamps_ns = np.array(self.recorded_ns)
            warnings.append(
                f"{self.source}: its headers carry no times, so those of the recording are used, "
                "which are later and less even"
            )
        steps_s = np.diff(stamps_ns) / 1e9
        for index in np.flatnonzero(steps_s < -_MAX_STEP_BACK_S)[:1]:
            raise InputError(
                f"{self.source}, message {index + 2}: its time goes back by {-steps_s[index]:.3f} "
                "s, as when a clock is set or a bag is replayed; cut the bag there"
            )
        times_s, order = np.unique(stamps_ns / 1e9, return_index=True)
        if repeated := len(stamps_ns) - len(order):
            warnings.append(f"{self.source}: ignored {repeated:,} messages that repeat a time")
        return times_s, order, warnings

    def table(self) -> tuple[Array, list[str]]:
        """Rows of a rising time and a message's numbers, and warnings."""
        times_s, order, warnings = self.in_order()
        numbers = np.reshape(self.numbers, (len(self.stamps_ns), -1))[order]
        finite = np.isfinite(numbers).all(axis=1)
        if lost := np.count_nonzero(~finite):
            warnings.append(f"{self.source}: ignored {lost:,} messages that hold NaN or infinity")
        return np.column_stack([times_s, numbers])[finite], warnings


def read_series(bag: Bag, topics: Collection[str]) -> dict[str, Series]:
    """Each topic's series. An IMU's numbers are turn rate and acceleration, a pose's as in TUM."""
    count = sum(topic.messages for topic in bag.topics if topic.name in topics)
    if count > MAX_MESSAGES:
        raise InputError(
            f"{bag.path}: has {count:,} messages in the topics to be read, and the limit is "
            f"{MAX_MESSAGES:,}; split the bag"
        )
    found = {topic: Series(f"{bag.path}, {topic}") for topic in topics}
    for entry in bag.entries(topics):
        message, series = bag.message(entry), found[entry.topic]
        series.recorded_ns.append(entry.recorded_ns)
        series.stamps_ns.append(message.header.stamp.sec * 10**9 + message.header.stamp.nanosec)
        if hasattr(message, "angular_velocity"):
            series.numbers.extend(_axes(message.angular_velocity, message.linear_acceleration))
        if hasattr(message, "pose") or hasattr(message, "transform"):
            series.numbers.extend(pose_numbers(message))
            series.frame = getattr(message, "child_frame_id", "")
        else:
            series.frame = message.header.frame_id
    return found


def pose_numbers(message: Any) -> list[float]:
    """x y z qx qy qz qw of a message that holds a pose or a transform."""
    if hasattr(message, "transform"):
        position, rotation = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        position, rotation = pose.position, pose.orientation
    return [*_axes(position, rotation), rotation.w]


def _axes(*vectors: Any) -> list[float]:
    return [value for vector in vectors for value in (vector.x, vector.y, vector.z)]
