"""Turns a recorded motion (IMU, ground truth, frame times and calibration) into a scenario."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Array
from slam_core.sensors.rig import Rig
from testbed.errors import InputError
from testbed.render.scenario import Motion, Scenario
from testbed.render.smoothing import smooth_motion
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.calibration import Calibration, imu_noise, read_calibration
from testbed.sequences.checks.imu import around_frames, checked_imu
from testbed.sequences.images import check_pixel_limit
from testbed.sequences.layouts.euroc import EurocFolder
from testbed.sequences.tables.frames import read_frame_list
from testbed.sequences.tables.imu import read_imu_table

GAP_S = 0.11  # ground truth at 10 Hz has no gaps; frames in a longer pause are not scored
_MAX_GAP_S = 10.0  # the IMU alone strays by decimetres in the middle of this
_MAX_OVERHANG_S = 1.5  # frames further beyond the ends of the ground truth are left out
_MIN_TRUTH_POSES = 10
# A fit this far from the ground truth, at the median, means that the two describe different things.
_MAX_MISFIT_M, _MAX_MISFIT_DEG = 0.05, 3.0


def read_motion(folder: Path, calibration: Path | None = None) -> tuple[Scenario, list[str]]:
    """The scenario of a folder in the EuRoC or TUM-VI layout, and warnings. It needs no images."""
    files = EurocFolder(Path(os.path.abspath(folder)))
    times_s, names, warnings = read_frame_list(files.frame_list())
    known = files.calibration(calibration, stereo=calibration is None)
    if calibration is not None:  # the folder's right camera is no partner for another lens
        known = replace(known, right=read_calibration(calibration).right)
    truth, truth_warnings = files.ground_truth()
    if truth is None or files.imu_file is None:
        raise InputError(
            f"{folder}: a motion needs mav0/imu0/data.csv, and ground truth in "
            "mav0/state_groundtruth_estimate0/data.csv, mav0/mocap0/data.csv or groundtruth.txt"
        )
    check_resolution(known)

    rising = np.diff(truth.times_s, prepend=-np.inf) > 0
    truth = Trajectory(truth.times_s[rising], truth.poses[rising])
    kept = _frames_near_truth(folder, times_s, truth)
    if left_out := len(times_s) - len(kept):
        warnings.append(f"{left_out:,} frames lie beyond the ground truth and are not rendered")
    stamps_ns = [_stamp_ns(times_s[index], names[index]) for index in kept]
    times_s = times_s[kept]
    samples, imu_warnings = checked_imu(read_imu_table(files.imu_file), times_s, known.time_shift_s)
    samples = around_frames(samples, times_s)
    noise = imu_noise(known, files.root, 1 / float(np.median(np.diff(samples[:, 0]))))
    assert known.body_from_camera is not None
    truth = truth.between(samples[0, 0], samples[-1, 0])
    gaps = _gaps(folder, times_s, truth.times_s)
    motion = smooth_motion(samples, noise, truth)

    scored = np.ones(len(times_s), bool)
    for start_s, end_s in gaps:
        scored &= (times_s <= start_s) | (times_s >= end_s)
    if unscored := np.count_nonzero(~scored):
        warnings.append(
            f"{unscored:,} frames lie in gaps of the ground truth or beyond its ends: "
            "they follow the IMU there, and are left out of the new ground truth"
        )
    origin = {
        "motion": files.root.name,
        "imu": "recorded",
        "fit_to_recorded_ground_truth": _misfit(folder, motion, truth),
        "bridged_s": np.clip(gaps, times_s[0], times_s[-1]).round(3).tolist(),
    }
    rig = Rig(known.camera, known.body_from_camera, noise, known.right)
    scenario = Scenario(rig, motion, stamps_ns, scored, files.imu_file, known.time_shift_s, origin)
    return scenario, [*warnings, *known.warnings, *truth_warnings, *imu_warnings]


def check_resolution(known: Calibration) -> None:
    """Refuse a calibration without an image size, or with one that no run would read."""
    for camera in (known.camera, known.right.camera) if known.right else (known.camera,):
        if not camera.width:
            raise InputError(
                f"{known.source}: gives no image size; add `resolution: [width, height]`"
            )
        check_pixel_limit(known.source, camera.width, camera.height)


def _frames_near_truth(folder: Path, times_s: Array, truth: Trajectory) -> Array:
    first_s, last_s = truth.times_s[[0, -1]]
    near = (times_s > first_s - _MAX_OVERHANG_S) & (times_s < last_s + _MAX_OVERHANG_S)
    if near.sum() < 2 or len(truth.between(times_s[0], times_s[-1]).times_s) < _MIN_TRUTH_POSES:
        raise InputError(
            f"{folder}: too little ground truth falls among the frames: it runs from {first_s:.3f} "
            f"to {last_s:.3f} s, the frames from {times_s[0]:.3f} to {times_s[-1]:.3f} s"
        )
    return np.flatnonzero(near)


def _gaps(folder: Path, times_s: Array, truth_s: Array) -> Array:
    """Starts and ends (n, 2) of the stretches of frames that have no ground truth."""
    edges_s = np.concatenate([[-np.inf], truth_s, [np.inf]])
    spans = np.column_stack([edges_s[:-1], edges_s[1:]])[np.diff(edges_s) > GAP_S]
    spans = spans[(spans[:, 1] > times_s[0]) & (spans[:, 0] < times_s[-1])]
    for start_s, end_s in np.clip(spans, times_s[0], times_s[-1]):
        if end_s - start_s > _MAX_GAP_S:
            raise InputError(
                f"{folder}: the ground truth has a gap of {end_s - start_s:.1f} s from "
                f"{start_s:.3f} s on; the IMU can bridge {_MAX_GAP_S:g} s"
            )
    return spans


def _misfit(folder: Path, motion: Motion, truth: Trajectory) -> dict[str, Any]:
    changes = np.linalg.inv(truth.poses) @ motion.poses_at(truth.times_s)
    metres = np.linalg.norm(changes[:, :3, 3], axis=1)
    degrees = np.degrees(Rotation.from_matrix(changes[:, :3, :3]).magnitude())
    if np.median(metres) > _MAX_MISFIT_M or np.median(degrees) > _MAX_MISFIT_DEG:
        raise InputError(
            f"{folder}: the IMU and the ground truth disagree by {np.median(metres):.2f} m and "
            f"{np.median(degrees):.1f} degrees. The ground truth must be of the IMU's frame, "
            "on the camera's clock, in metres, with z up"
        )
    return {
        f"{name}_{unit}": round(float(statistic(errors)), 4)
        for unit, errors in (("m", metres), ("deg", degrees))
        for name, statistic in (("median", np.median), ("max", np.max))
    }


def _stamp_ns(time_s: float, name: str) -> int:
    """A frame's stamp: exactly that in its file's name, which a float cannot hold, if it is one."""
    stem = Path(name).stem
    exact = stem.isdecimal() and abs(int(stem) / 1e9 - time_s) < 1e-6
    return int(stem) if exact else round(time_s * 1e9)
