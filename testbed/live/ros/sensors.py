"""Subscribes to a rig's topics, and joins their messages into a calibration and into frames."""

import re
import time
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.rig import SENSORS, ImuNoise, RightCamera
from testbed.errors import InputError
from testbed.live.inputs import load_calibration
from testbed.live.ros.dds import Participant, Subscription
from testbed.runners.feed import CAMERA_BUFFER_FRAMES
from testbed.sequences.bags.bag import TransformTree, transforms_of
from testbed.sequences.bags.images import check_decodable, decode_message
from testbed.sequences.calibration import Calibration, from_camera_info, imu_noise, stereo_pair
from testbed.sequences.calibration.ownership import for_topics, is_rectified
from testbed.sequences.checks.streams import MAX_OFFSET_S
from testbed.settings.model import DeviceSettings

_IMAGE_DEPTH = 16  # of each queue; more than the frames that wait, so that drops are recorded
_IMU_DEPTH = 4000
_PATIENCE_S = 0.2  # that an image waits for its partner, and for the IMU's samples up to it
_SAME_STAMP_S = 1e-3
# Of a consumer's MEMS unit, erring high. `Imu` messages do not tell the random walks.
_USUAL_NOISE = ImuNoise(gyro_noise=5e-4, gyro_walk=5e-5, accel_noise=5e-3, accel_walk=3e-3)


class Stamped(NamedTuple):
    """An image's message."""

    time_s: float
    arrived_s: float  # by `time.monotonic`
    message: Any


class SensorTopics:
    """`poll` takes in what has come. `missing` is the topic that is being waited for."""

    def __init__(self, participant: Participant, settings: DeviceSettings) -> None:
        self.transforms = TransformTree()
        self._uses = uses = SENSORS[settings.sensor]
        names = [settings.image_topic or f"/camera{'/left' * uses.right}/image_raw"]
        if uses.right:
            names.append(settings.right_topic or "/camera/right/image_raw")
        elif uses.depth:
            names.append(settings.depth_topic or "/camera/depth/image_raw")
        names = [f"/{name.lstrip('/')}" for name in names]
        self._file = None
        if settings.calibration is not None:
            file = load_calibration(settings.calibration, settings.sensor)
            self._file = for_topics(file, names[0], names[1] if uses.right else None)
        self._images = [
            participant.subscribe(name, _image_type(name), _IMAGE_DEPTH, wakes=True)
            for name in names
        ]
        self._infos = [
            participant.subscribe(_info_topic(name), "sensor_msgs/CameraInfo", 1)
            for name in names[: 1 + uses.right]
        ]
        self._imu: Subscription | None = None
        if uses.imu:
            name = f"/{(settings.imu_topic or 'imu').lstrip('/')}"
            self._imu = participant.subscribe(name, "sensor_msgs/Imu", _IMU_DEPTH, wakes=True)
        self._static = participant.subscribe("/tf_static", "tf2_msgs/TFMessage", 100, latched=True)
        self._firsts: deque[Stamped] = deque(maxlen=_IMAGE_DEPTH)
        self._seconds: deque[Stamped] = deque(maxlen=_IMAGE_DEPTH)
        self._samples: deque[list[float]] = deque(maxlen=_IMU_DEPTH)
        self._latest_infos: dict[str, Any] = {}
        self._imu_frame: str | None = None
        self._time_shift_s = self._file.time_shift_s if self._file else 0.0
        self._bits = 8  # the most that 16-bit images have used
        self.topics = [*names, self._imu.topic] if self._imu else names
        self.missing = names[0]

    def poll(self) -> None:
        now_s = time.monotonic()
        for queue, subscription in zip((self._firsts, self._seconds), self._images, strict=False):
            queue.extend(Stamped(_stamp_s(each), now_s, each) for each in subscription.take())
        for message in self._static.take():
            self.transforms.add(transforms_of(message))
        for each in self._imu.take() if self._imu else ():
            turn, force = each.angular_velocity, each.linear_acceleration
            sample = [_stamp_s(each), turn.x, turn.y, turn.z, force.x, force.y, force.z]
            self._samples.append(sample)
            self._imu_frame = each.header.frame_id

    def calibration(self) -> Calibration | None:
        """The file's, with what it lacks from the topics; None while one of them is missing."""
        file = self._file
        if file is not None and self._imu is None and (file.right or not self._uses.right):
            return file
        if not self._firsts:
            return None
        camera_frame = self._firsts[-1].message.header.frame_id
        found = file or self._from_info(0)
        if found is not None and self._uses.right and found.right is None:
            found = self._with_right_camera(found, camera_frame)
        if found is not None and self._imu is not None:
            found = self._with_imu(found, camera_frame, self._imu.topic)
        return found

    def _from_info(self, side: int) -> Calibration | None:
        topic = self._infos[side].topic
        for message in self._infos[side].take():
            self._latest_infos[topic] = message
        if (message := self._latest_infos.get(topic)) is None:
            self.missing = f"{topic}, in place of which --calibration can give a file"
            return None
        values = vars(message) | {"roi": vars(message.roi)}
        return from_camera_info(values, topic, is_rectified(self._images[side].topic))

    def _with_right_camera(self, found: Calibration, camera_frame: str) -> Calibration | None:
        if (left := self._from_info(0)) is None or (right := self._from_info(1)) is None:
            return None
        try:
            return replace(found, right=stereo_pair(left, right).right)
        except InputError:
            frame = self._latest_infos[right.source].header.frame_id
            left_from_right = self._between(camera_frame, frame, f"a baseline in {right.source}")
        if left_from_right is None:
            return None
        return replace(found, right=RightCamera(right.camera, left_from_right))

    def _with_imu(self, found: Calibration, camera_frame: str, topic: str) -> Calibration | None:
        if self._imu_frame is None:
            self.missing = topic
            return None
        if found.body_from_camera is None:
            pose = self._between(self._imu_frame, camera_frame, "T_cam_imu in --calibration")
            if pose is None:
                return None
            found = replace(found, body_from_camera=pose)
        rate_hz = None
        if found.noise_is_discrete:
            if (span_s := self._samples[-1][0] - self._samples[0][0]) < _PATIENCE_S:
                return None
            rate_hz = (len(self._samples) - 1) / span_s
        try:
            noise = imu_noise(found, Path(found.source), rate_hz) if self._file else None
        except InputError:
            noise = None
        note = "no calibration gives the IMU's noise, so that of a consumer's unit is assumed."
        warnings = found.warnings if noise else (*found.warnings, note)
        return replace(
            found, noise=noise or _USUAL_NOISE, noise_is_discrete=False, warnings=warnings
        )

    def _between(self, target: str, source: str, alternative: str) -> Array | None:
        self.missing = f"/tf_static to place {source!r} in {target!r}, or else {alternative}"
        return None if target == source else self.transforms.between(target, source)

    def next_frame(self) -> tuple[Stamped, Stamped | None, bool] | None:
        """The oldest image that is ready, its partner, and whether it must be dropped."""
        if not self._firsts:
            self.missing = self._images[0].topic
            return None
        first, second = self._firsts[0], None
        if len(self._firsts) > CAMERA_BUFFER_FRAMES:
            return self._firsts.popleft(), None, True
        is_paired = len(self._images) > 1
        has_partner = self._seconds and self._seconds[-1].time_s > first.time_s - _SAME_STAMP_S
        has_samples = self._samples and self._samples[-1][0] >= first.time_s + self._time_shift_s
        is_whole = (has_partner or not is_paired) and (has_samples or not self._imu)
        if not is_whole and time.monotonic() < first.arrived_s + _PATIENCE_S:
            return None
        if is_paired:
            near = (x for x in self._seconds if abs(x.time_s - first.time_s) <= MAX_OFFSET_S)
            second = min(near, key=lambda each: abs(each.time_s - first.time_s), default=None)
            self.missing = f"{self._images[1].topic} with the stamps of {self._images[0].topic}"
        return self._firsts.popleft(), second, is_paired and second is None

    def arguments(self, first: Stamped, second: Stamped | None) -> dict[str, Any]:
        """Those of `LiveSession.track` for a frame. Raises InputError."""
        arguments = {"image": self._decoded(0, first.message)}
        if second is not None:
            arguments["right" if self._uses.right else "depth"] = self._decoded(1, second.message)
        if self._imu is not None:
            rows, until_s = [], first.time_s + self._time_shift_s
            while self._samples and self._samples[0][0] <= until_s:
                rows.append(self._samples.popleft())
            samples = np.array(sorted(rows)).reshape(-1, 7)
            arguments["imu"] = samples[np.isfinite(samples).all(axis=1)]
        return arguments

    def _decoded(self, side: int, message: Any) -> Array:
        topic, is_depth = self._images[side].topic, side == 1 and self._uses.depth
        check_decodable(message, topic)
        if (image := decode_message(message, grey=not is_depth)) is None:
            raise InputError(f"{topic}: an image is damaged")
        if image.dtype == np.uint16 and not is_depth:  # many hold 10 or 12 bits
            self._bits = max(self._bits, int(image.max()).bit_length())
            return cv2.convertScaleAbs(image, alpha=255 / (2**self._bits - 1))
        return image


def _stamp_s(message: Any) -> float:
    return float(message.header.stamp.sec + message.header.stamp.nanosec * 1e-9)


def _image_type(topic: str) -> str:
    return f"sensor_msgs/{'Compressed' * topic.endswith(('/compressed', '/compressedDepth'))}Image"


def _info_topic(image_topic: str) -> str:
    return re.sub(r"/[^/]*(/compressed)?$", "/camera_info", image_topic, count=1)
