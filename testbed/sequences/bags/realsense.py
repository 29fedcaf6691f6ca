"""The bags of RealSense's SDK and Viewer, which keep several things in topics of their own.

A stream such as `/device_0/sensor_1/Color_0` has its images in `image/data`. The `.bag` files use
ROS's messages for the rest, and the later `.db3` files text of the form `key=value;`.
"""

import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.scoring.trajectory import make_poses
from testbed.sequences.bags.bag import Bag, Entry, Series, poses_of_rows

_STREAM = re.compile(r"(/device_\d+)/sensor_\d+/[A-Za-z]+_\d+(?=/)")


def open_bag(path: Path) -> Bag:
    """The bag, in the dialect of its recorder."""
    bag = Bag(path)
    of_sdk = any(_STREAM.match(topic.name) for topic in bag.topics)
    return RealSenseBag(path, bag.files) if of_sdk else bag


class RealSenseBag(Bag):
    """Each stream is a coordinate frame, since the headers do not name one."""

    def message(self, entry: Entry) -> Any:
        if entry.channel.encoding == "ros1" and entry.channel.type_name.endswith("/Image"):
            with suppress(InputError):  # later versions append the depth's unit to every image
                return super().message(entry._replace(data=entry.data[:-4]))
        return super().message(entry)

    def frame_of(self, topic: str) -> str:
        return found[0] if (found := _STREAM.match(topic)) else super().frame_of(topic)

    def camera_info(self, image: str) -> tuple[str, dict[str, Any]] | None:
        if (topic := f"{self.frame_of(image)}/camera_info") not in self.of_kind("String"):
            return super().camera_info(image)
        values = _values(self.first(topic))
        fx, fy, cx, cy = map(values.get, ("fx", "fy", "ppx", "ppy"))
        return topic, values | {
            "K": [fx, 0, cx, 0, fy, cy, 0, 0, 1],
            "D": values.get("coeffs", "").split(","),
            "distortion_model": values.get("model"),
        }

    def depth_scale(self, topic: str) -> float:
        option = re.escape(self.frame_of(topic).rpartition("/")[0]) + "/option/Depth.Units/value"
        for name in self.of_kind("Float32", "String"):
            with suppress(ValueError, ZeroDivisionError):
                if re.fullmatch(option, name):
                    return float(f"{1 / float(self.first(name).data):.6g}")
        return super().depth_scale(topic)

    def sensor_stamps_ns(self, topic: str, series: Series) -> array:
        """A `.db3` file's headers hold the time of arrival, and its metadata the sensor's."""
        metadata = re.sub(r"/data(/compressed(Depth)?)?$", "/metadata", topic)
        if metadata not in self.of_kind("String"):
            return series.stamps_ns
        stamps_ns = {}
        for entry in self.entries([metadata]):
            with suppress(KeyError, ValueError):
                stamp_ms = float(_values(self.message(entry))["timestamp"])
                stamps_ns[entry.recorded_ns] = round(stamp_ms * 1e3) * 1000
        if not stamps_ns:
            return array("q", [0] * len(series.stamps_ns))
        # A message that lacks its metadata is taken to be as late as the one before it.
        late_ns, found = min(stamps_ns) - stamps_ns[min(stamps_ns)], array("q")
        for recorded_ns in series.recorded_ns:
            found.append(stamps_ns.get(recorded_ns, recorded_ns - late_ns))
            late_ns = recorded_ns - found[-1]
        return found

    def static_transforms(self) -> Iterator[tuple[str, str, Array]]:
        """Each stream's `tf/N` takes points from the device's reference frame N to the stream's."""
        for topic in self.of_kind("Transform", "String"):
            if found := re.fullmatch(rf"{_STREAM.pattern}/tf/(\w+)", topic):
                for pose in _poses(self.first(topic)):
                    yield f"{found[1]}/{found[2]}", self.frame_of(topic), np.linalg.inv(pose)


def _values(message: Any) -> dict[str, str]:
    return dict(re.findall(r"([^=;]+)=([^;]*)", message.data))


def _poses(message: Any) -> Array:
    """The one pose in a message, or none if it holds no valid one."""
    if hasattr(message, "rotation"):
        t, q = message.translation, message.rotation
        return poses_of_rows(np.array([[t.x, t.y, t.z, q.x, q.y, q.z, q.w]]))[0]
    with suppress(KeyError, ValueError):
        values = _values(message)
        rotation, shift = (
            np.array(values[x].split(","), float) for x in ("rotation", "translation")
        )
        if abs(np.linalg.det(rotation.reshape(3, 3)) - 1) < 0.01:
            return make_poses(rotation.reshape(1, 3, 3).transpose(0, 2, 1), shift.reshape(1, 3))
    return np.zeros((0, 4, 4))
