"""Poses from matches of which many are wrong, by OpenCV's RANSAC. One seed gives one result.

The solvers see an ideal camera, whose pixels are the plane z = 1 times the focal length.
"""

import cv2
import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import exp_rotation, invert, make_pose, unit
from slam_core.matching import MATCH_PX
from slam_core.optimise.pose import refine_pose

_MIN_MATCHES = 6
_CONFIDENCE = 0.9999
_EPIPOLAR_PX, _HOMOGRAPHY_PX = 1.0, 2.0


def locate_camera(
    points: Array, measurements: Array, focal_px: float, seed: int
) -> tuple[Array, Array]:
    """The pose that most matches agree on, and which of them do."""
    nowhere = np.eye(4), np.zeros(len(points), dtype=bool)
    if len(points) < _MIN_MATCHES:
        return nowhere
    work.count("pnp_ransac")
    centre = np.median(points, axis=0)  # the solver works in single precision
    found, _, turn, shift, _ = cv2.solvePnPRansac(
        points - centre,
        _ideal_pixels(measurements, focal_px),
        _ideal_camera(focal_px),
        np.zeros(4),
        params=_search(1.5 * MATCH_PX, 600, seed),
    )
    if not (found and np.isfinite(turn).all() and np.isfinite(shift).all()):
        return nowhere
    pose = invert(make_pose(exp_rotation(turn.ravel()), shift.ravel()))
    pose[:3, 3] += centre
    pose, errors = refine_pose(pose, points, measurements.astype(float), (4.0, 3.0, 2.0, 2.0))
    return pose, errors < MATCH_PX


def propose_motions(first: Array, last: Array, focal_px: float, seed: int) -> list[Array]:
    """Poses of the last view, one unit from the first, that may explain two views' measurements.

    They are every reading of the essential matrix and of the homography, so most of them put the
    points behind a camera.
    """
    work.count("two_view_ransac")
    here, there = _ideal_pixels(first, focal_px), _ideal_pixels(last, focal_px)
    camera, plain = _ideal_camera(focal_px), np.zeros(4)
    motions: list[tuple[Array, Array]] = []
    essential, _ = cv2.findEssentialMat(
        here, there, camera, camera, plain, plain, _search(_EPIPOLAR_PX, 200, seed)
    )
    if _is_found(essential):
        *rotations, shift = cv2.decomposeEssentialMat(essential)
        motions += [(rotation, sign * shift) for rotation in rotations for sign in (1, -1)]
    homography, _ = cv2.findHomography(here, there, _search(_HOMOGRAPHY_PX, 200, seed))
    if _is_found(homography) and abs(np.linalg.det(homography)) > 1e-12:
        motions += zip(*cv2.decomposeHomographyMat(homography, camera)[1:3], strict=True)
    return [invert(make_pose(rotation, unit(shift.ravel()))) for rotation, shift in motions]


def _is_found(model: Array | None) -> bool:
    return model is not None and model.shape == (3, 3) and bool(np.isfinite(model).all())


def _ideal_pixels(measurements: Array, focal_px: float) -> Array:
    return measurements[:, :2].astype(float) * focal_px


def _ideal_camera(focal_px: float) -> Array:
    return np.diag([focal_px, focal_px, 1.0])


def _search(threshold_px: float, iterations: int, seed: int) -> cv2.UsacParams:
    search = cv2.UsacParams()
    search.threshold, search.maxIterations = threshold_px, iterations
    search.confidence, search.randomGeneratorState = _CONFIDENCE, seed % 2**31
    search.score, search.loMethod = cv2.SCORE_METHOD_MSAC, cv2.LOCAL_OPTIM_INNER_LO
    search.isParallel = False
    return search
