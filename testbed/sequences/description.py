"""How a recording was read, as values and as text, without running it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.sensors.camera import Camera
from testbed.errors import InputError
from testbed.sequences import opening
from testbed.sequences.checks.truth import add_truth
from testbed.sequences.recording import Recording, Request
from testbed.sequences.sequence import Sequence


def summarise(source: str | Path, **choices: Any) -> dict[str, Any]:
    """What a run with these fields of `Request` would read, and the IMU even if it would not."""
    request = Request(describing=True, **choices)
    recording = opening.read_recording(source, request)
    sequence = opening.first_camera(recording, request)
    truth = add_truth(sequence, recording, request)
    opening.add_second(sequence, recording, request)
    imu = _imu(sequence, recording, request)
    times_s, calibration = sequence.times_s, recording.calibration
    body_from_camera = calibration.body_from_camera
    return {
        "name": sequence.name,
        "layout": recording.layout,
        "rendered": sequence.rendered,
        "source": recording.frames.source,
        "frames": len(sequence),
        "first_time_s": float(times_s[0]),
        "duration_s": float(times_s[-1] - times_s[0]),
        "rate_hz": float(1 / np.median(np.diff(times_s))) if len(times_s) > 1 else None,
        "turned_deg": sequence.images.rotation_deg,
        "calibration": {
            "source": calibration.source,
            "format": calibration.format,
            "noise": asdict(calibration.noise) if calibration.noise else None,
        },
        "camera": _camera(sequence.rig.camera),
        "body_from_camera": None if body_from_camera is None else body_from_camera.tolist(),
        "second": _second(sequence),
        "imu": imu,
        "truth_poses": len(truth.times_s) if truth else 0,
        "truth_source": str(recording.truth_source) if truth else None,
        "first_truth_pose": truth.poses[0].tolist() if truth else None,
        "warnings": sequence.warnings,
    }


def describe(summary: dict[str, Any]) -> str:
    """A summary as lines of text."""
    rate = f" at {summary['rate_hz']:.4g} Hz" if summary["rate_hz"] else ""
    turned = f", turned by {summary['turned_deg']} degrees" if summary["turned_deg"] else ""
    truth, known = f"{summary['truth_poses']:,} poses", summary["calibration"]
    rows = [
        ("frames", f"{summary['frames']:,}{rate}{turned}"),
        ("", f"{summary['duration_s']:.2f} s from {summary['first_time_s']:.6f} s on"),
        ("", summary["source"]),
        ("camera", _camera_text(summary["camera"])),
        ("", known["source"] + (f" ({known['format']})" if known["format"] else "")),
        *_second_rows(summary["second"]),
        *_imu_rows(summary["imu"], summary["body_from_camera"]),
        ("ground truth", truth if summary["truth_poses"] else "none"),
        ("", summary["truth_source"]),
    ]
    title = f"{summary['name']} ({summary['layout']}{', rendered' if summary['rendered'] else ''})"
    lines = [f"  {label:<13}{text}" for label, text in rows if text]
    return "\n".join([title, *lines, *(f"warning: {each}" for each in summary["warnings"])])


def _camera(camera: Camera) -> dict[str, Any]:
    return asdict(camera) | {"distortion": list(camera.distortion)}


def _second(sequence: Sequence) -> dict[str, Any] | None:
    if (second := sequence.second_images) is None:
        return None
    found = {"source": second.source, "frames": int(np.sum(second.partners >= 0))}
    if right := sequence.rig.right:
        pose = right.left_from_right.tolist()
        return {"kind": "right", **found, "camera": _camera(right.camera), "left_from_right": pose}
    depth = {"depth_scale": second.depth_scale, "median_m": second.median_m}
    return {"kind": "depth", **found, **depth}


def _imu(sequence: Sequence, recording: Recording, request: Request) -> dict[str, Any] | None:
    """The IMU as read. What would stop an inertial run is a warning, unless the sensor is one."""

    def attempt(step: Any, *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except InputError as error:
            if request.uses.imu:
                raise
            sequence.warnings.append(f"an inertial run would be refused: {error}")

    if recording.read_imu is None and not request.uses.imu:
        return None
    if (log := attempt(opening.read_imu, recording)) is None or not len(log.samples):
        return None
    attempt(opening.add_imu_noise, sequence, recording, log)
    has_extrinsics = recording.calibration.body_from_camera is not None
    attempt(opening.add_imu_samples, sequence, recording, log, has_extrinsics)
    sequence.warnings += [each for each in log.warnings if each not in sequence.warnings]
    samples = log.samples
    return {
        "source": log.source,
        "samples": len(samples),
        "first_time_s": float(samples[0, 0]),
        "rate_hz": log.rate_hz,
        "mean_turn_rate": samples[:, 1:4].mean(axis=0).tolist(),
        "mean_acceleration": samples[:, 4:].mean(axis=0).tolist(),
        "time_shift_s": recording.calibration.time_shift_s,
        "noise": asdict(sequence.rig.imu) if sequence.rig.imu else None,
    }


def _numbers(values: Any) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def _position_text(pose: list[list[float]]) -> str:
    return f"({_numbers(row[3] for row in pose[:3])}) m"


def _camera_text(camera: dict[str, Any]) -> str:
    intrinsics = ", ".join(f"{key} {camera[key]:.6g}" for key in ("fx", "fy", "cx", "cy"))
    lens = f"{camera['model']} {_numbers(camera['distortion'])}"
    plain = camera["model"] == "radtan" and not any(camera["distortion"])
    return f"{camera['width']}x{camera['height']}, {intrinsics}, {'undistorted' if plain else lens}"


def _second_rows(second: dict[str, Any] | None) -> list[tuple[str, str]]:
    if second is None:
        return []
    frames = f"for {second['frames']:,} frames"
    if second["kind"] == "depth":
        unit = f"{second['depth_scale']:g} units a metre, median {second['median_m']:.3g} m"
        return [("depth", f"{frames}, {unit}"), ("", second["source"])]
    return [
        ("right camera", _camera_text(second["camera"])),
        ("", f"{frames}, at {_position_text(second['left_from_right'])} from the left one"),
        ("", second["source"]),
    ]


def _imu_rows(imu: dict[str, Any] | None, body_from_camera: Any) -> list[tuple[str, str]]:
    if imu is None:
        return [("IMU", "none")]
    return [
        ("IMU", f"{imu['samples']:,} samples at {imu['rate_hz']:.4g} Hz"),
        ("", f"mean acceleration ({_numbers(imu['mean_acceleration'])}) m/s2"),
        ("", body_from_camera and f"the camera is at {_position_text(body_from_camera)} on it"),
        ("", imu["source"]),
    ]
