"""PnP and two-view RANSAC, by OpenCV. The result is deterministic for a seed.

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


def solve_pnp_ransac(
    points: Array, measurements: Array, focal_px: float, seed: int, best_first: bool = False
) -> tuple[Array, Array]:
    """`world_from_camera` from 3D-2D matches, and the inlier mask.

    If the matches come `best_first`, PROSAC samples them, which copes with fewer inliers.
    """
    failure = np.eye(4), np.zeros(len(points), dtype=bool)
    if len(points) < _MIN_MATCHES:
        return failure
    work.count("pnp_ransac")
    centre = np.median(points, axis=0)  # the solver works in single precision
    params = _usac_params(1.5 * MATCH_PX, 600, seed)
    if best_first:
        params.sampler = cv2.SAMPLING_PROSAC
    found, _, rotation_vector, translation, _ = cv2.solvePnPRansac(
        points - centre,
        _ideal_pixels(measurements, focal_px),
        _ideal_camera(focal_px),
        np.zeros(4),
        params=params,
    )
    if not (found and np.isfinite(rotation_vector).all() and np.isfinite(translation).all()):
        return failure
    pose = invert(make_pose(exp_rotation(rotation_vector.ravel()), translation.ravel()))
    pose[:3, 3] += centre
    pose, errors = refine_pose(pose, points, measurements.astype(float), (4.0, 3.0, 2.0, 2.0))
    return pose, errors < MATCH_PX


def two_view_hypotheses(first: Array, last: Array, focal_px: float, seed: int) -> list[Array]:
    """Candidate poses of the last view relative to the first, with a baseline of one.

    These are all decompositions of the essential matrix and the homography; the caller checks
    cheirality.
    """
    work.count("two_view_ransac")
    first_px, last_px = _ideal_pixels(first, focal_px), _ideal_pixels(last, focal_px)
    camera, no_distortion = _ideal_camera(focal_px), np.zeros(4)
    hypotheses: list[tuple[Array, Array]] = []
    essential, _ = cv2.findEssentialMat(
        first_px,
        last_px,
        camera,
        camera,
        no_distortion,
        no_distortion,
        _usac_params(_EPIPOLAR_PX, 200, seed),
    )
    if _is_found(essential):
        *rotations, translation = cv2.decomposeEssentialMat(essential)
        hypotheses += [(rotation, sign * translation) for rotation in rotations for sign in (1, -1)]
    homography, _ = cv2.findHomography(first_px, last_px, _usac_params(_HOMOGRAPHY_PX, 200, seed))
    if _is_found(homography) and abs(np.linalg.det(homography)) > 1e-12:
        hypotheses += zip(*cv2.decomposeHomographyMat(homography, camera)[1:3], strict=True)
    return [
        invert(make_pose(rotation, unit(translation.ravel())))
        for rotation, translation in hypotheses
    ]


def _is_found(model: Array | None) -> bool:
    return model is not None and model.shape == (3, 3) and bool(np.isfinite(model).all())


def _ideal_pixels(measurements: Array, focal_px: float) -> Array:
    return measurements[:, :2].astype(float) * focal_px


def _ideal_camera(focal_px: float) -> Array:
    return np.diag([focal_px, focal_px, 1.0])


def _usac_params(threshold_px: float, iterations: int, seed: int) -> cv2.UsacParams:
    params = cv2.UsacParams()
    params.threshold, params.maxIterations = threshold_px, iterations
    params.confidence = _CONFIDENCE
    params.randomGeneratorState = seed % 2**31
    params.score = cv2.SCORE_METHOD_MSAC
    params.loMethod = cv2.LOCAL_OPTIM_INNER_LO
    params.isParallel = False
    return params
