"""Finds the calibration files that lie with a recording."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from slam_core.sensors.rig import ImuNoise
from testbed.errors import InputError
from testbed.sequences.calibration.document import read_document
from testbed.sequences.calibration.formats import format_of, kalibr, read_calibration, vins
from testbed.sequences.calibration.model import Calibration, stereo_pair

# In order of preference: Kalibr's camera-IMU result, its camera result, then everyday names.
_CAMERA_FILES = (
    "*camchain-imucam*",
    "*imucam*",
    "*camchain*",
    "calib*",
    "camera*",
    "sensor*",
    "ost*",
)
_IMU_FILES = ("imu-*", "*-imu", "imu*", "*imu_chain*")
_SUFFIXES = (".yaml", ".yml", ".xml", ".json")
_PLAIN_FILES = (
    "cameras.txt",
    "ost.txt",
    "camera_matrix.*",
    "*intrinsics.txt",
    "K.txt",
    "calibration.txt",
    "*.conf",
)
# Files of other names are recognised by their content: so many of them, of at most this size.
_MAX_TRIED = 32
_MAX_TRIED_BYTES = 256 << 10


def find_calibration(folders: list[Path], given: Path | None) -> Calibration | None:
    """The calibration in the given file, or else in the first of the folders that has one."""
    if given:
        return _read_with_right_camera(given)
    path = _find(folders, _CAMERA_FILES) or next(filter(None, map(_by_content, folders)), None)
    if path is None:
        return None
    calibration = _read_with_right_camera(path)
    used = {path, _right_camera_file(path), *vins.camera_files(read_document(path)).values()}
    unused = [
        f"{other} also looks like a calibration, but {path.name} is used; --calibration chooses."
        for other in calibration_files(path.parent)
        if other not in used and not ("imucam" in path.name and "camchain" in other.name)
    ]
    return replace(calibration, warnings=(*calibration.warnings, *unused))


def calibration_files(folder: Path) -> list[Path]:
    """The files in a folder that describe a camera, by their content."""
    patterns = [*(f"*{suffix}" for suffix in _SUFFIXES), *_PLAIN_FILES]
    found = []
    for path in _matching(folder, patterns)[:_MAX_TRIED]:
        with suppress(InputError, OSError):
            if path.stat().st_size <= _MAX_TRIED_BYTES and format_of(read_document(path)):
                found.append(path)
    return found


def missing_calibration(recording: Path, expected: str) -> InputError:
    """The error for a recording that has no calibration."""
    return InputError(
        f"{recording}: has no camera calibration: expected {expected}, "
        "or a file given with --calibration"
    )


def imu_noise(calibration: Calibration, root: Path, rate_hz: float | None = None) -> ImuNoise:
    """The IMU's noise densities. Refuses a calibration without them or without extrinsics."""
    if calibration.body_from_camera is None:
        raise InputError(
            f"{calibration.source}: does not say where the camera sits on the IMU: it needs "
            "T_cam_imu (Kalibr), T_BS (EuRoC), IMU.T_b_c1 (ORB-SLAM3) or the like"
        )
    noise = calibration.noise
    if noise and calibration.noise_is_discrete:
        if rate_hz is None:
            raise InputError(f"{calibration.source}: gives no noise densities, which are needed")
        return ImuNoise(*(each / math.sqrt(rate_hz) for each in vars(noise).values()))
    if noise is None and (path := _imu_file(calibration, root)):
        noise = kalibr.read_noise(read_document(path))
    if noise is None:
        raise InputError(
            f"{root}: the IMU's noise is not given: expected {', '.join(kalibr.NOISE_KEYS)} in "
            "mav0/imu0/sensor.yaml, in a Kalibr imu*.yaml or in the calibration file"
        )
    return noise


def imu_topic(calibration: Calibration, root: Path) -> str | None:
    """The topic of the IMU that was calibrated, if the calibration or the IMU's file names it."""
    with suppress(InputError):  # an inertial run reports a faulty file when it reads the noise
        if not calibration.imu_topic and (path := _imu_file(calibration, root)):
            document = read_document(path)
            return (document.section("imu0") if "imu0" in document else document).text("rostopic")
    return calibration.imu_topic


def _imu_file(calibration: Calibration, root: Path) -> Path | None:
    return _find([Path(calibration.source).parent, root, root / "dso"], _IMU_FILES)


def _right_camera_file(path: Path) -> Path | None:
    """The right camera's file, where ROS has written one for each."""
    partner = path.with_name(path.name.replace("left", "right"))
    return partner if partner != path and partner.is_file() else None


def _read_with_right_camera(path: Path) -> Calibration:
    calibration = read_calibration(path)
    if calibration.right is None and (partner := _right_camera_file(path)):
        with suppress(InputError):  # a run that needs a right camera says that it has none
            return stereo_pair(calibration, read_calibration(partner))
    return calibration


def _by_content(folder: Path) -> Path | None:
    found = calibration_files(folder)
    parts = {_right_camera_file(path) for path in found}
    parts.update(*(vins.camera_files(read_document(path)).values() for path in found))
    return _only_candidate(folder, [path for path in found if path not in parts])


def _find(folders: list[Path], patterns: tuple[str, ...]) -> Path | None:
    for folder in folders:
        for pattern in patterns:
            found = _matching(folder, [pattern + suffix for suffix in _SUFFIXES])
            partners = set(map(_right_camera_file, found))
            if path := _only_candidate(folder, [each for each in found if each not in partners]):
                return path
    return None


def _matching(folder: Path, patterns: list[str]) -> list[Path]:
    found = {path for pattern in patterns for path in folder.glob(pattern)}
    return sorted(path for path in found if not path.name.startswith("."))


def _only_candidate(folder: Path, found: list[Path]) -> Path | None:
    if len(found) > 1:
        raise InputError(
            f"{folder}: both {found[0].name} and {found[1].name} may be the calibration; "
            "keep one, or name the camera's with --calibration"
        )
    return found[0] if found else None
