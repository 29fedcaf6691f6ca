"""Checks the calibration and the frames that a caller gives, and converts them for the tracker."""

import math
import os
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import SENSORS, Rig, Sensor
from testbed.errors import InputError
from testbed.results.folder import to_json
from testbed.runners.feed import Frame
from testbed.sequences.calibration import Calibration, find_calibration, imu_noise
from testbed.sequences.calibration.ownership import for_size
from testbed.sequences.layouts.euroc import EurocFolder

_NUMBERS = float, Real  # The first is much the quicker to test.
_LATEST_S = 1e11  # a Unix time in milliseconds is later
_IMU_REACH_S = 1.0  # the newest sample is at most this far from its frame
_OFF_CENTRE = 0.15  # of the size: a principal point further out belongs to another size
_TO_GREY = {3: cv2.COLOR_BGR2GRAY, 4: cv2.COLOR_BGRA2GRAY}
_DEPTH_UNITS_PER_M = 1000.0  # of whole numbers, unless the settings or the calibration say


def load_calibration(given: Any, sensor: str) -> Calibration:
    """From a file, a mapping with a file's keys, (fx, fy, cx, cy), or a camera matrix."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser().absolute()
        if path.match("cam0/sensor.yaml"):  # EuRoC has a file for each sensor
            return EurocFolder(path.parents[1]).calibration(path, SENSORS[sensor].right)
        calibration = find_calibration([], path)
        assert calibration is not None
        return calibration
    try:
        if not isinstance(given, Mapping):
            key = {(4,): "intrinsics", (3, 3): "camera_matrix"}[np.shape(given)]
            given = {key: given, "distortion_model": "none"}
        text = to_json(given)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"the calibration is {_described(given)}; give a file, (fx, fy, cx, cy), a 3x3 camera "
            "matrix, or a dictionary with the keys of a calibration file"
        ) from None
    with tempfile.TemporaryDirectory() as folder:  # so that numbers are read just as files are
        (path := Path(folder, "numbers")).write_text(text)
        try:
            return replace(load_calibration(path, sensor), source="the calibration")
        except InputError as error:
            cause = str(error).replace(", line 1:", ":").replace(str(path), "the calibration")
            raise InputError(cause) from None


class FrameChecker:
    """Turns a caller's arrays into frames of their own. A frame that it refuses changes nothing.

    Where the calibration gives no image size, `rig` takes that of the first frame.
    """

    def __init__(self, calibration: Calibration, sensor: str, depth_scale: float | None) -> None:
        uses, source = SENSORS[sensor], calibration.source
        if uses.right and calibration.right is None:
            raise InputError(
                f"{source}: describes one camera, and the sensor {sensor} needs the right one too, "
                "with its place: cam1 and T_cn_cnm1 in a Kalibr file, for example"
            )
        self.rig = Rig(
            calibration.camera,
            np.eye(4) if calibration.body_from_camera is None else calibration.body_from_camera,
            imu_noise(calibration, Path(source)) if uses.imu else None,
            calibration.right if uses.right else None,
            uses.depth,
        )
        self._sensor, self._calibration, self._depth_scale = sensor, calibration, depth_scale
        self._uses = uses
        self._last_s = self._last_imu_s = -np.inf

    def frame(
        self, time_s: Any, captured_s: float, image: Any, imu: Any, right: Any, depth: Any
    ) -> Frame:
        """A frame with grey images, and depth in metres. Raises InputError."""
        rig, time_s = self.rig, self._time(time_s)
        if imu is None and rig.imu and self._last_s == -np.inf:  # none came before the first frame
            imu = ()
        if (given := (imu is not None, right is not None, depth is not None)) != self._uses:
            index = next(n for n, is_used in enumerate(self._uses) if is_used != given[n])
            verb, name = "does not take" if given[index] else "needs", Sensor._fields[index]
            raise InputError(f"the sensor is {self._sensor}, which {verb} {name}= with a frame")
        grey, second = _grey("image", image), None
        if self._calibration.modes and self._last_s == -np.inf:  # one for each image size
            mode = for_size(self._calibration, grey.shape[1], grey.shape[0])
            rig = replace(rig, camera=mode.camera, right=rig.right and mode.right)
        camera, right_camera = self._fitted("image", grey, rig.camera), rig.right
        if right_camera is not None:
            second = _grey("right", right)
            if (
                fitted := self._fitted("right", second, right_camera.camera)
            ) != right_camera.camera:
                right_camera = replace(right_camera, camera=fitted)
        elif rig.depth:
            second = self._depth_m(depth)
            self._fitted("depth", second, camera)
        samples = None if imu is None else self._samples(imu, time_s)

        if camera is not self.rig.camera or right_camera is not self.rig.right:
            self.rig = replace(rig, camera=camera, right=right_camera)
        self._last_s = time_s
        if samples is not None and len(samples):
            self._last_imu_s = samples[-1, 0]
        return Frame(time_s, captured_s, grey, second, samples)

    def dropped(self, time_s: float, captured_s: float) -> Frame:
        """A frame that its source had to drop. Raises InputError."""
        self._last_s = self._time(time_s)
        return Frame(self._last_s, captured_s)

    def _time(self, time_s: Any) -> float:
        if not isinstance(time_s, _NUMBERS) or isinstance(time_s, bool):
            raise InputError(f"the time is {_described(time_s)}, but should be seconds, a number")
        if not abs(seconds := float(time_s)) < _LATEST_S:
            raise InputError(f"the time is {time_s}, which cannot be in seconds")
        if seconds <= self._last_s:
            raise InputError(
                f"the time {seconds:.6f} s is not after that of the last frame, "
                f"{self._last_s:.6f} s; frames must come in the order of their times"
            )
        return seconds

    def _fitted(self, name: str, image: Array, camera: Camera) -> Camera:
        """The camera, which is given the image's size if it has none."""
        height, width = image.shape
        if (width, height) == (camera.width, camera.height):
            return camera
        cause = f"the size of {name} is {width}x{height}, but {self._calibration.source}"
        if camera.width:
            raise InputError(f"{cause} is for {camera.width}x{camera.height}")
        if max(abs(camera.cx / width - 0.5), abs(camera.cy / height - 0.5)) > _OFF_CENTRE:
            raise InputError(
                f"{cause} has its principal point at ({camera.cx:.0f}, {camera.cy:.0f}): it is "
                "for another size"
            )
        return replace(camera, width=width, height=height)

    def _depth_m(self, depth: Any) -> Array:
        stored = _one_channel(depth)
        if stored is None or stored.dtype.kind not in "uif" or stored.itemsize < 2:
            raise InputError(
                f"depth is {_described(depth)}, but should be one channel of floats in metres, or "
                "of 16-bit integers"
            )
        depth_m = stored.astype(np.float32, order="C")
        if stored.dtype.kind != "f":
            depth_m /= self._depth_scale or self._calibration.depth_scale or _DEPTH_UNITS_PER_M
            depth_m[stored == 65535] = 0  # what 16-bit cameras give for "too far"
        cv2.patchNaNs(depth_m, 0)
        cv2.threshold(depth_m, 0, 0, cv2.THRESH_TOZERO, depth_m)
        cv2.threshold(depth_m, float(np.finfo(np.float32).max), 0, cv2.THRESH_TOZERO_INV, depth_m)
        return depth_m

    def _samples(self, imu: Any, time_s: float) -> Array:
        """On the camera's clock, and without repeats. For so few rows, lists beat NumPy."""
        try:
            samples = np.array(imu, dtype=float, ndmin=2, order="C")
        except (TypeError, ValueError):
            samples = np.zeros((1, 1))
        if not samples.size:
            return np.zeros((0, 7))
        rows = samples.tolist()
        if samples.shape[1:] != (7,) or not math.isfinite(sum(map(sum, rows))):
            raise InputError(
                f"imu is {_described(imu)}, but should be rows of 7 finite numbers: the time in s, "
                "the gyroscope's x, y and z in rad/s, and the accelerometer's in m/s2"
            )
        times_s = [row[0] - self._calibration.time_shift_s for row in rows]
        if times_s != sorted(times_s):
            raise InputError("the IMU's samples are not in the order of their times")
        if abs(times_s[-1] - time_s) > _IMU_REACH_S:
            raise InputError(
                f"the IMU's newest sample is of {times_s[-1]:.3f} s and the frame of {time_s:.3f} "
                "s; give the samples since the last frame, in seconds on the camera's clock"
            )
        samples[:, 0] = times_s
        if times_s[0] > self._last_imu_s and len(set(times_s)) == len(times_s):
            return samples
        return samples[np.diff(np.maximum(times_s, self._last_imu_s), prepend=self._last_imu_s) > 0]


def _grey(name: str, image: Any) -> Array:
    """A copy, since a camera's driver may reuse its buffer."""
    if isinstance(image, np.ndarray) and image.dtype == np.uint8 and image.size:
        if (grey := _one_channel(image)) is not None:
            return np.array(grey, order="C")
        if image.ndim == 3 and image.shape[2] in _TO_GREY:
            return cv2.cvtColor(image, _TO_GREY[image.shape[2]])
    raise InputError(
        f"{name} is {_described(image)}, but should be a uint8 array: (height, width) for grey, or "
        "(height, width, 3 or 4) for colour"
    )


def _one_channel(image: Any) -> Array | None:
    if isinstance(image, np.ndarray) and image.size and image.ndim > 1:
        return image if image.ndim == 2 else image[..., 0] if image.shape[2:] == (1,) else None
    return None


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"a {value.dtype} array of shape {value.shape}"
    return "None" if value is None else f"a {type(value).__name__}"
