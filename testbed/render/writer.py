"""Writes a rendered sequence in the EuRoC layout: images, calibration, IMU and ground truth."""

import json
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple
from itertools import compress
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml
from rich.console import Console
from rich.progress import track
from scipy.spatial.transform import Rotation

from slam_core.arrays import Array
from testbed.errors import InputError, RunError
from testbed.render import DEPTH, LEFT, RIGHT
from testbed.render.scenario import Scenario, miscalibrated
from testbed.render.sensors import camera_of, render_stream
from testbed.sequences.calibration import NOISE_KEYS
from testbed.sequences.sequence import RENDERED_MANIFEST
from testbed.system.paths import give_to_user, make_folder
from testbed.text.files import writing
from testbed.text.numeric_table import interpolate

_CONTENTS = {LEFT: "frames", RIGHT: "frames of the right camera", DEPTH: "depth images"}
_ENCODING = {".png": [], ".jpg": [cv2.IMWRITE_JPEG_QUALITY, 90]}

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


def write_sequence(
    scenario: Scenario,
    folder: Path,
    *,
    seed: int,
    frames: int | None = None,
    streams: Sequence[str] = (LEFT,),
) -> dict[str, Any]:
    """Render into an empty folder, which is left empty on failure. Returns `rendered.json`."""
    check_empty(folder)
    make_folder(folder)
    count = len(scenario.stamps_ns[:frames])
    manifest = {"format": 1, "images": "rendered", "seed": seed, "frames": count, **scenario.origin}
    manifest["frames_with_ground_truth"] = int(scenario.scored[:count].sum())
    manifest["effects"] = asdict(scenario.effects)
    sensors = folder / "mav0"
    try:
        write_lines(folder / RENDERED_MANIFEST, json.dumps(manifest, indent=2))
        sensors.mkdir()
        write_imu(scenario, sensors / "imu0")
        write_truth(scenario, count, sensors / "state_groundtruth_estimate0")
        add_streams(scenario, folder, streams, seed=seed, frames=frames)
    except BaseException:
        shutil.rmtree(sensors, ignore_errors=True)
        (folder / RENDERED_MANIFEST).unlink(missing_ok=True)
        raise
    give_to_user(folder)
    return manifest


def add_streams(
    scenario: Scenario, folder: Path, streams: Sequence[str], *, seed: int, frames: int | None
) -> None:
    """Render streams into a sequence's folder. Each appears whole or not at all."""
    room = scenario.build_scene(seed)
    for stream in streams:
        suffix = ".png" if stream == DEPTH else scenario.image_suffix
        names = [f"{stamp}{suffix}" for stamp in scenario.stamps_ns[:frames]]
        unfinished = folder / "mav0" / f".{stream}"
        shutil.rmtree(unfinished, ignore_errors=True)  # what a killed process left
        try:
            (unfinished / "data").mkdir(parents=True)
            paths = [unfinished / "data" / name for name in names]
            _write_images(render_stream(scenario, room, stream, seed), paths, _CONTENTS[stream])
            describe_stream(scenario, stream, names, unfinished)
            give_to_user(unfinished)
            unfinished.rename(folder / "mav0" / stream)
        finally:
            shutil.rmtree(unfinished, ignore_errors=True)


def check_empty(folder: Path) -> None:
    """Refuse to render over anything."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; choose another --out")


def _write_images(images: Iterator[Array], paths: list[Path], contents: str) -> None:
    console = Console(stderr=True)
    console.print(f"Rendering {len(paths):,} {contents}", highlight=False)
    for path in track(paths, "", console=console, transient=True, disable=not console.is_terminal):
        encoded, data = cv2.imencode(path.suffix, next(images), _ENCODING[path.suffix])
        if not encoded:
            raise RunError(f"OpenCV could not encode a {path.suffix} image")
        with writing(path):
            path.write_bytes(data.tobytes())


def describe_stream(scenario: Scenario, stream: str, names: list[str], folder: Path) -> None:
    """Write a stream's calibration, with the scenario's error in it, and the list of its files."""
    rig = miscalibrated(scenario.stereo_rig, scenario.effects.calibration_error)
    camera, body_from_camera = camera_of(rig, stream)
    lens = {
        "comment": "rendered images",
        "rate_hz": round(1e9 / float(np.median(np.diff(scenario.stamps_ns)))),
        "resolution": [camera.width, camera.height],
        "camera_model": "pinhole",
        "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
        "distortion_model": "radial-tangential" if camera.model == "radtan" else camera.model,
        "distortion_coefficients": list(camera.distortion or (0.0,) * 4),
        "timeshift_cam_imu": scenario.time_shift_s,
    }
    _write_sensor(folder, "camera", body_from_camera, lens)
    rows = (f"{stamp},{name}" for stamp, name in zip(scenario.stamps_ns, names, strict=False))
    write_lines(folder / "data.csv", "#timestamp [ns],filename", *rows)


def write_imu(scenario: Scenario, folder: Path) -> None:
    """Write the IMU's samples and noise densities into a new folder."""
    folder.mkdir()
    assert scenario.rig.imu is not None
    noise = dict(zip(NOISE_KEYS, astuple(scenario.rig.imu), strict=True))
    _write_sensor(folder, "imu", np.eye(4), noise)
    if isinstance(scenario.imu, Path):
        recorded = scenario.imu.read_bytes()
        with writing(folder / "data.csv") as path:
            path.write_bytes(recorded)
    else:
        imu_ns = [round(time_s * 1e9) for time_s in scenario.imu[:, 0]]
        _write_table(folder / "data.csv", _IMU_HEADER, imu_ns, scenario.imu[:, 1:])


def write_truth(scenario: Scenario, count: int, folder: Path) -> None:
    """Write the body's states at the scored ones of the first `count` frames into a new folder."""
    folder.mkdir()
    if scored_ns := list(compress(scenario.stamps_ns[:count], scenario.scored)):
        times_s = np.array(scored_ns, dtype=float) / 1e9
        poses = scenario.motion.poses_at(times_s)
        quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat()[:, [3, 0, 1, 2]]
        rates = interpolate(times_s, scenario.motion.times_s, scenario.motion.rates)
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
