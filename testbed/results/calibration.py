"""What self-calibration changed: its figures in the summary, its warnings, and calibration.yaml."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from slam_core.arrays import Array
from slam_core.sensors import refinement
from slam_core.sensors.camera import Camera
from slam_core.sensors.refinement import Refinement
from testbed.errors import RunError
from testbed.results.folder import replacing
from testbed.results.schema import CalibrationChange, DeviceSummary
from testbed.sequences import Sequence
from testbed.sequences.calibration.formats.kalibr import NOISE_KEYS

FILE = "calibration.yaml"
# Larger changes get a warning. Those of the recorded clips' published calibrations are smaller.
_LARGE_LENS_SHARE = 0.055  # of the pixels' distance from the principal point
_LARGE_RIGHT_DEG, _LARGE_IMU_DEG, _LARGE_OFFSET_MS = 0.4, 2.0, 10.0
_GRID = 16  # points along each side of the image


def summarise_calibration(folder: Path, entry: DeviceSummary, sequence: Sequence) -> list[str]:
    """Put the changes into the entry and save the refined calibration. Returns warnings."""
    stored = entry.slam.stored()
    terms = np.array([stored.get(f"refined_{name}") or 0.0 for name in refinement.NAMES])
    if not refinement.is_plausible(terms):
        return ["the edge's refined calibration is too far from the given one, and is not saved."]
    rig, refined = sequence.rig, Refinement(sequence.rig, terms)
    shift_px, lens_share = _lens_shift(rig.camera, refined.rig.camera)
    entry.calibration = CalibrationChange(
        focal_share=float(np.expm1(terms[refinement.FOCAL].item())),
        radial=terms[refinement.DISTORTION].tolist(),
        shift_px=shift_px,
        right_rotation_deg=_degrees(terms[refinement.RIGHT_ROTATION]) if rig.right else None,
        imu_rotation_deg=_degrees(terms[refinement.IMU_ROTATION]) if rig.imu else None,
        imu_offset_ms=1e3 * terms[refinement.IMU_OFFSET].item() if rig.imu else None,
    )
    warnings = [
        f"the calibration fits the {what} badly: {fault}. The run refined it, and saved the result "
        f"as {FILE} for --calibration; calibrate again before you publish."
        for what, fault in _large_changes(entry.calibration, refined, lens_share)
    ]
    try:
        with replacing(folder / FILE) as partial:
            partial.write_text(_kalibr_text(refined, sequence), encoding="utf-8")
    except RunError as error:
        if not entry.error:  # A full disk is named once.
            warnings.append(f"the refined calibration is not saved: {error}")
    return warnings


def _degrees(rotation: Array) -> float:
    return float(np.degrees(np.linalg.norm(rotation)))


def _lens_shift(given: Camera, refined: Camera) -> tuple[float, float]:
    """How far the refined lens moves what is seen inside the ellipse that fills the image, as the
    root mean square in pixels, and as a share of that of the distance from the principal point."""
    if refined is given:
        return 0.0, 0.0
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, _GRID)] * 2), axis=-1).reshape(-1, 2)
    pixels = 0.5 * (1 + grid[np.hypot(*grid.T) <= 1]) * (given.width, given.height)
    rays = given.unproject(pixels)
    usable = np.abs(given.project(rays) - pixels).max(axis=1) < 0.01
    shifts = (refined.project(rays) - pixels)[usable]
    radii = pixels[usable] - (given.cx, given.cy)
    length = float(np.linalg.norm(shifts))
    return length / max(len(shifts), 1) ** 0.5, length / max(float(np.linalg.norm(radii)), 1.0)


def _large_changes(
    change: CalibrationChange, refined: Refinement, lens_share: float
) -> list[tuple[str, str]]:
    """For each large change, the data that called for it and what was wrong."""
    given, found, faults = refined.given.camera, refined.rig.camera, []
    if lens_share > _LARGE_LENS_SHARE:
        ours, theirs = ((*each.distortion, 0.0)[0] for each in (given, found))
        text = f"they show a focal length of about {found.fx:.0f} px instead of {given.fx:.0f}"
        text += f", and k1 = {theirs:.3f} instead of {ours:.3f}" * (ours != theirs)
        faults.append(("images", text))
    if (angle := change.right_rotation_deg or 0) > _LARGE_RIGHT_DEG:
        axis = _axis(refined.terms[refinement.RIGHT_ROTATION])
        faults.append(("stereo pair", f"the right camera is turned by {angle:.2f} degrees {axis}"))
    if (angle := change.imu_rotation_deg or 0) > _LARGE_IMU_DEG:
        axis = _axis(refined.terms[refinement.IMU_ROTATION])
        faults.append(("IMU", f"the camera-IMU rotation is off by {angle:.1f} degrees {axis}"))
    if abs(offset_ms := change.imu_offset_ms or 0) > _LARGE_OFFSET_MS:
        faults.append(("IMU", f"its clock needs {offset_ms:+.0f} ms added to timeshift_cam_imu"))
    return faults


def _axis(rotation: Array) -> str:
    name = ("horizontal", "vertical", "optical")[int(np.abs(rotation).argmax())]
    return f"(mostly about the camera's {name} axis)"


def _kalibr_text(refined: Refinement, sequence: Sequence) -> str:
    """Kalibr's camera chain, with the IMU's noise in the same file."""
    rig, lines = refined.rig, ["# Refined by AdaptSLAM's self-calibration; for --calibration."]
    chain: dict[str, Any] = {"cam0": _kalibr_camera(rig.camera)}
    if rig.imu or not np.array_equal(rig.body_from_camera, np.eye(4)):
        chain["cam0"]["T_cam_imu"] = np.linalg.inv(rig.body_from_camera).tolist()
        chain["cam0"]["timeshift_cam_imu"] = float(sequence.time_shift_s + rig.imu_offset_s)
    if rig.right:
        right_from_left = np.linalg.inv(rig.right.left_from_right).tolist()
        chain["cam1"] = _kalibr_camera(rig.right.camera) | {"T_cn_cnm1": right_from_left}
    if rig.imu:
        chain["imu0"] = dict(zip(NOISE_KEYS, map(float, astuple(rig.imu)), strict=True))
    if sequence.second_images and (units := sequence.second_images.depth_scale):
        lines.append(f"# The depth images were read with --depth-scale {units:g}.")
    return "\n".join([*lines, yaml.safe_dump(chain, default_flow_style=None, sort_keys=False)])


def _kalibr_camera(camera: Camera) -> dict[str, Any]:
    terms = [float(each) for each in camera.distortion]
    size = next(each for each in (4, 5, 8) if len(terms) <= each)
    return {
        "camera_model": "pinhole",
        "resolution": [int(camera.width), int(camera.height)],
        "intrinsics": list(camera.optics[1]),
        "distortion_model": camera.model,
        "distortion_coeffs": terms + [0.0] * (size - len(terms)),
    }
