"""Renders a motion's frames and writes them, with its tables, in the EuRoC layout."""

import json
import shutil
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml
from rich.console import Console
from rich.progress import track
from scipy.spatial.transform import Rotation

from slam_core.arrays import Array
from slam_core.sensors.rig import Rig
from testbed.errors import InputError, RunError
from testbed.render.motion import Motion, interpolate
from testbed.render.room import build_room
from testbed.render.sensor import Sensor
from testbed.render.view import View
from testbed.sequences.calibration import NOISE_KEYS
from testbed.sequences.sequence import RENDERED_MARK
from testbed.system.paths import give_to_user, make_folder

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


@dataclass(frozen=True)
class Script:
    """Everything that a rendered sequence is made from."""

    rig: Rig
    motion: Motion
    stamps_ns: list[int]  # of the frames
    scored: Array  # for each frame, whether it gets ground truth
    imu: Path | Array  # a recorded file to copy, or generated samples
    time_shift_s: float
    origin: dict[str, Any]  # goes into rendered.json


def write_sequence(
    script: Script, folder: Path, *, seed: int, frames: int | None = None
) -> dict[str, Any]:
    """Render into an empty folder, which is left empty on failure. Returns `rendered.json`."""
    check_empty(folder)
    make_folder(folder)
    count = len(script.stamps_ns[:frames])
    mark = {"format": 1, "images": "rendered", "seed": seed, "frames": count, **script.origin}
    mark["frames_with_ground_truth"] = int(script.scored[:count].sum())
    try:
        (folder / RENDERED_MARK).write_text(json.dumps(mark, indent=2) + "\n")
        for part in ("cam0/data", "imu0", "state_groundtruth_estimate0"):
            (folder / "mav0" / part).mkdir(parents=True)
        _write_images(script, count, seed, folder / "mav0/cam0/data")
        _write_calibration(script, folder / "mav0")
        _write_tables(script, count, folder / "mav0")
    except BaseException:
        shutil.rmtree(folder / "mav0", ignore_errors=True)
        (folder / RENDERED_MARK).unlink(missing_ok=True)
        raise
    give_to_user(folder)
    return mark


def check_empty(folder: Path) -> None:
    """Refuse to render over anything."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; choose another --out")


def _write_images(script: Script, count: int, seed: int, folder: Path) -> None:
    times_s = np.array(script.stamps_ns, dtype=float) / 1e9
    steps_s = np.diff(times_s, append=times_s[-1])
    body_from_camera = script.rig.body_from_camera
    path = (script.motion.poses_at(times_s) @ body_from_camera)[:, :3, 3]
    view = View(script.rig.camera, build_room(path, seed))
    sensor = Sensor(view.valid, seed)
    console = Console(stderr=True)
    console.print(f"Rendering {count:,} frames", highlight=False)
    hidden = not console.is_terminal
    for index in track(range(count), "", console=console, transient=True, disable=hidden):
        moments_s = times_s[index] + sensor.exposure_s * np.array([-0.5, 0, 0.5])
        light = view.exposed(*script.motion.poses_at(moments_s) @ body_from_camera)
        encoded, data = cv2.imencode(".png", sensor.read_out(light, steps_s[index]))
        if not encoded:
            raise RunError("OpenCV could not encode a PNG image")
        (folder / f"{script.stamps_ns[index]}.png").write_bytes(data.tobytes())


def _write_calibration(script: Script, sensors: Path) -> None:
    def write(name: str, kind: str, pose: Array, entries: dict[str, Any]) -> None:
        place = {"cols": 4, "rows": 4, "data": pose.ravel().tolist()}
        entries = {"sensor_type": kind, "T_BS": place, **entries}
        text = yaml.safe_dump(entries, sort_keys=False, default_flow_style=None)
        (sensors / name / "sensor.yaml").write_text(text)

    camera, noise = script.rig.camera, script.rig.imu
    assert noise is not None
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
    write("cam0", "camera", script.rig.body_from_camera, lens)
    write("imu0", "imu", np.eye(4), dict(zip(NOISE_KEYS, astuple(noise), strict=True)))


def _write_tables(script: Script, count: int, sensors: Path) -> None:
    if isinstance(script.imu, Path):
        shutil.copyfile(script.imu, sensors / "imu0/data.csv")
    else:
        imu_ns = [round(time_s * 1e9) for time_s in script.imu[:, 0]]
        _write_table(sensors / "imu0/data.csv", _IMU_HEADER, imu_ns, script.imu[:, 1:])
    stamps_ns = script.stamps_ns[:count]
    if scored_ns := [stamp for stamp, kept in zip(stamps_ns, script.scored, strict=False) if kept]:
        times_s = np.array(scored_ns, dtype=float) / 1e9
        poses = script.motion.poses_at(times_s)
        quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat()[:, [3, 0, 1, 2]]
        rates = interpolate(times_s, script.motion.times_s, script.motion.rates)
        states = np.column_stack([poses[:, :3, 3], quaternions, rates])
        truth = sensors / "state_groundtruth_estimate0/data.csv"
        _write_table(truth, _TRUTH_HEADER, scored_ns, states)
    # Last, so that what a killed process leaves does not open as a sequence.
    lines = ["#timestamp [ns],filename", *(f"{stamp},{stamp}.png" for stamp in stamps_ns)]
    (sensors / "cam0/data.csv").write_text("\n".join(lines) + "\n")


def _write_table(path: Path, header: str, stamps_ns: list[int], rows: Array) -> None:
    lines = (
        ",".join([str(stamp), *(f"{value:.9f}" for value in row)])
        for stamp, row in zip(stamps_ns, rows.tolist(), strict=True)
    )
    path.write_text("\n".join([f"#{header}", *lines]) + "\n")
