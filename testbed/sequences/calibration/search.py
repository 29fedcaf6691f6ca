"""Finds the calibration files that lie with a recording."""

from pathlib import Path

from slam_core.sensors.rig import ImuNoise
from testbed.errors import InputError
from testbed.sequences.calibration.document import read_document
from testbed.sequences.calibration.values import (
    NOISE_KEYS,
    Calibration,
    read_calibration,
    read_noise,
)

# In order of preference: Kalibr's camera-IMU result, its camera result, then everyday names.
_CAMERA_FILES = ("*camchain-imucam*", "*camchain*", "calib*", "camera*", "sensor*", "ost*")
_IMU_FILES = ("imu-*", "*-imu", "imu*")
_SUFFIXES = (".yaml", ".yml", ".xml", ".json")


def find_calibration(folders: list[Path], given: Path | None) -> Calibration | None:
    """The calibration in the given file, or else in the first of the folders that has one."""
    path = given or _find(folders, _CAMERA_FILES)
    return read_calibration(path) if path else None


def missing_calibration(recording: Path, expected: str) -> InputError:
    """The error for a recording that has no calibration."""
    return InputError(
        f"{recording}: has no camera calibration: expected {expected}, "
        "or a Kalibr or OpenCV file given with --calibration"
    )


def imu_noise(calibration: Calibration, root: Path) -> ImuNoise:
    """The IMU's noise, once it is sure that the calibration suffices for using the IMU."""
    if calibration.body_from_camera is None:
        raise InputError(
            f"{calibration.source}: does not say where the camera sits on the IMU: "
            "it needs T_cam_imu (Kalibr) or T_BS (EuRoC)"
        )
    noise = calibration.noise
    folders = [Path(calibration.source).parent, root, root / "dso"]
    if noise is None and (path := _find(folders, _IMU_FILES)):
        noise = read_noise(read_document(path))
    if noise is None:
        raise InputError(
            f"{root}: the IMU's noise is not given: expected {', '.join(NOISE_KEYS)} in "
            "mav0/imu0/sensor.yaml, in a Kalibr imu*.yaml or in the calibration file"
        )
    return noise


def _find(folders: list[Path], patterns: tuple[str, ...]) -> Path | None:
    for folder in folders:
        for pattern in patterns:
            found = sorted(
                path
                for suffix in _SUFFIXES
                for path in folder.glob(pattern + suffix)
                if not path.name.startswith(".")
            )
            if len(found) > 1:
                raise InputError(
                    f"{folder}: both {found[0].name} and {found[1].name} may be the calibration; "
                    "keep one, or name the camera's with --calibration"
                )
            if found:
                return found[0]
    return None
