"""The calibration files and tables of a rendered sequence, as EuRoC has them."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from slam_core.arrays import Array
from testbed.render.effects import miscalibrated
from testbed.render.motion import interpolate
from testbed.render.script import Script
from testbed.render.streams import camera_of
from testbed.sequences.calibration import NOISE_KEYS
from testbed.text.files import writing

_IMU_HEADER = (
    "timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]"
)
_TRUTH_HEADER = "timestamp [ns]," + ",".join(
    f"{name}_{axis} [{unit}]"
    for name, axes, unit in (
        ("p_RS_R", "xyz", "m"),
        ("q_RS", "wxyz", ""),
        ("v_RS_R", "xyz", "m s^-1"),
        ("b_w_RS_S", "xyz", "rad s^-1"),
        ("b_a_RS_S", "xyz", "m s^-2"),
    )
    for axis in axes
)


def describe_stream(script: Script, stream: str, names: list[str], folder: Path) -> None:
    """Write a stream's calibration, with the script's error in it, and the list of its files."""
    rig = miscalibrated(script.stereo_rig, script.effects.calibration_error)
    camera, body_from_camera = camera_of(rig, stream)
    lens = {
        "comment": "rendered images",
        "rate_hz": round(1e9 / float(np.median(np.diff(script.stamps_ns)))),
        "resolution": [camera.width, camera.height],
        "camera_model": "pinhole",
        "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
        "distortion_model": "radial-tangential" if camera.model == "radtan" else camera.model,
        "distortion_coefficients": list(camera.distortion or (0.0,) * 4),
        "timeshift_cam_imu": script.time_shift_s,
    }
    _write_sensor(folder, "camera", body_from_camera, lens)
    rows = (f"{stamp},{name}" for stamp, name in zip(script.stamps_ns, names, strict=False))
    write_lines(folder / "data.csv", "#timestamp [ns],filename", *rows)


def write_imu(script: Script, folder: Path) -> None:
    """Write the IMU's samples and noise densities into a new folder."""
    folder.mkdir()
    assert script.rig.imu is not None
    noise = dict(zip(NOISE_KEYS, astuple(script.rig.imu), strict=True))
    _write_sensor(folder, "imu", np.eye(4), noise)
    if isinstance(script.imu, Path):
        recorded = script.imu.read_bytes()
        with writing(folder / "data.csv") as path:
            path.write_bytes(recorded)
    else:
        imu_ns = [round(time_s * 1e9) for time_s in script.imu[:, 0]]
        _write_table(folder / "data.csv", _IMU_HEADER, imu_ns, script.imu[:, 1:])


def write_truth(script: Script, count: int, folder: Path) -> None:
    """Write the body's states at the scored ones of the first `count` frames into a new folder."""
    folder.mkdir()
    stamps_ns = script.stamps_ns[:count]
    if scored_ns := [stamp for stamp, kept in zip(stamps_ns, script.scored, strict=False) if kept]:
        times_s = np.array(scored_ns, dtype=float) / 1e9
        poses = script.motion.poses_at(times_s)
        quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat()[:, [3, 0, 1, 2]]
        rates = interpolate(times_s, script.motion.times_s, script.motion.rates)
        states = np.column_stack([poses[:, :3, 3], quaternions, rates])
        _write_table(folder / "data.csv", _TRUTH_HEADER, scored_ns, states)


def _write_sensor(folder: Path, kind: str, pose: Array, entries: dict[str, Any]) -> None:
    place = {"cols": 4, "rows": 4, "data": pose.ravel().tolist()}
    entries = {"sensor_type": kind, "T_BS": place, **entries}
    text = yaml.safe_dump(entries, sort_keys=False, default_flow_style=None)
    write_lines(folder / "sensor.yaml", text.rstrip())


def _write_table(path: Path, header: str, stamps_ns: list[int], rows: Array) -> None:
    lines = (
        ",".join([str(stamp), *(f"{value:.9f}" for value in row)])
        for stamp, row in zip(stamps_ns, rows.tolist(), strict=True)
    )
    write_lines(path, f"#{header}", *lines)


def write_lines(path: Path, *lines: str) -> None:
    with writing(path):
        path.write_text("\n".join(lines) + "\n")
