"""Detects a wrong calibration: other intrinsics fit the images clearly better."""

from dataclasses import replace

import numpy as np

from slam_core.sensors.camera import Camera
from testbed.diagnosis.bundle_adjustment import FOCAL, Fit, better, fit_motion, fit_rotation, refine

_EVERY_TERM = tuple(range(5))  # focal length, k1, k2, cx and cy
# A lens is reported if it differs by the first share and divides the error by the second. With
# right calibrations, parts of real recordings come to 10 % with 1.05, and to 5 % with 1.15.
_FAR, _CLEAR = (0.15, 1.15), (0.07, 1.3)
_WORTH_A_SEARCH = (0.06, 1.05)
_OTHER_STARTS = (0.65, 1.5)  # factors of the focal length; one descent can end in a local minimum
_MORE_THAN_FOCAL = 1.15  # the other terms are named if they divide the error by this again
_MAX_ROUNDS, _CONVERGED = 4, 0.97  # a round that leaves more of the error is the last
_MIN_FLOW_PX = 2.0  # a camera at rest says nothing of its lens


def calibration_warning(given: Fit) -> str | None:
    """A warning if other intrinsics fit the clips clearly better than those of `given`."""
    pixels = given.clips.pixels
    flows_px = np.nanmedian(np.linalg.norm(pixels[:, -1] - pixels[:, 0], axis=-1), axis=1)
    if flows_px.max() < _MIN_FLOW_PX:
        return None
    first = refine(given, _EVERY_TERM, 8)
    if not _passes(given, first, _WORTH_A_SEARCH):
        return None
    fx, fy = given.camera.fx, given.camera.fy
    others = [replace(given.camera, fx=fx * each, fy=fy * each) for each in _OTHER_STARTS]
    starts = [given, *(_reinitialised(given, camera) for camera in others)]
    focal = _converged([refine(start, (FOCAL,), 10) for start in starts], (FOCAL,))
    whole = _converged([first, refine(focal, _EVERY_TERM, 15)], _EVERY_TERM)
    # The given lens gets the same chance, from the motion that the search found.
    given = better(given, refine(replace(whole, camera=given.camera), (), 15))
    explains_all = focal.error_px < _MORE_THAN_FOCAL * whole.error_px
    if explains_all and any(_passes(given, focal, limits) for limits in (_FAR, _CLEAR)):
        return _about_focal_length(given, focal)
    # Five terms can bend to the faults of a single clip.
    return _about_lens(given, whole) if len(pixels) > 1 and _passes(given, whole, _CLEAR) else None


def _reinitialised(fit: Fit, camera: Camera) -> Fit:
    return fit_motion(fit_rotation(fit.clips, camera))


def _converged(fits: list[Fit], free: tuple[int, ...]) -> Fit:
    """The best fit, re-initialised with its own intrinsics for as long as that helps."""
    best = min(fits, key=lambda fit: fit.error_px)
    for _ in range(_MAX_ROUNDS):
        before_px = best.error_px
        best = refine(better(best, _reinitialised(best, best.camera)), free, 15)
        if best.error_px > _CONVERGED * before_px:
            break
    return best


def _passes(given: Fit, found: Fit, limits: tuple[float, float]) -> bool:
    return _difference(given, found) > limits[0] and given.error_px > limits[1] * found.error_px


def _difference(given: Fit, found: Fit) -> float:
    """How far the found lens moves the corners, as a share of their distance from the centre."""
    pixels, camera = given.clips.pixels[:, 0].reshape(-1, 2), given.camera
    pixels = pixels[np.isfinite(pixels[:, 0])]
    moved = np.linalg.norm(found.camera.project(camera.unproject(pixels)) - pixels, axis=1)
    radii = np.linalg.norm(pixels - (camera.cx, camera.cy), axis=1)
    usable = moved < radii.max()  # not so where a lens folds back on itself
    return float(np.linalg.norm(moved[usable])) / max(float(np.linalg.norm(radii[usable])), 1.0)


def _gain(given: Fit, found: Fit) -> str:
    before_px, after_px = (given.clips.pixel_px * fit.error_px for fit in (given, found))
    return f"lowers the corners' typical error from {before_px:.2f} to {after_px:.2f} px"


def _about_focal_length(given: Fit, found: Fit) -> str:
    return (
        f"the calibration fits the images badly: a focal length of about {found.camera.fx:.0f} px "
        f"instead of {given.camera.fx:.0f} {_gain(given, found)}. Check that it is for this "
        "camera, zoom and image size."
    )


def _about_lens(given: Fit, found: Fit) -> str:
    ours, theirs = (
        f"a focal length of {camera.fx:.0f} px, a principal point of ({camera.cx:.0f}, "
        f"{camera.cy:.0f}), k1 = {(*camera.distortion, 0.0)[0]:.2f} and "
        f"k2 = {(*camera.distortion, 0.0, 0.0)[1]:.2f}"
        for camera in (given.camera, found.camera)
    )
    return (
        f"the calibration fits the images badly: a lens with about {theirs} {_gain(given, found)}. "
        f"The calibration has {ours}. Check that it is for this camera, image size and "
        "orientation, and whether the images are already undistorted."
    )
