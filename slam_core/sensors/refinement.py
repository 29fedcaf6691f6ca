"""A refined calibration: the rig that was given, and the terms that self-calibration adds to it.

    focal length   f exp(t)       radial distortion   k1 + t, k2 + t, k3 + t
    right camera   exp(t) R       camera on the body  R exp(t)       IMU's clock   + t

Both rotations are in the left camera's frame, and leave the cameras' centres in place. The lens's
terms apply to both cameras of a stereo pair, since they match only while their errors are alike.
"""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.geometry import exp_rotation, make_pose
from slam_core.sensors.camera import Camera, RefinedCamera
from slam_core.sensors.depth import has_depth, with_depths
from slam_core.sensors.lens import (
    DEPTH_WEIGHT,
    INVERSE_DEPTH,
    plane_derivatives,
    rays_of,
    through_other_lens,
)
from slam_core.sensors.rig import Rig, RightCamera

# The terms, by the names under which they are reported. Angles are in radians.
NAMES = (
    *("log_focal", "k1", "k2", "k3"),
    *("right_x", "right_y", "right_z"),
    *("imu_x", "imu_y", "imu_z", "imu_offset_s"),
)
TERMS = len(NAMES)
FOCAL, DISTORTION, LENS, RIGHT_ROTATION = slice(0, 1), slice(1, 4), slice(0, 4), slice(4, 7)
IMU_ROTATION, IMU_OFFSET = slice(7, 10), slice(10, 11)
_LIMITS = np.array([0.5, 1.0, 2.0, 2.0, *[0.1] * 3, *[np.pi] * 3, 0.2])


@dataclass(frozen=True, eq=False)
class Refinement:
    given: Rig
    terms: Array = field(default_factory=lambda: np.zeros(TERMS))

    @cached_property
    def rig(self) -> Rig:
        """The refined rig."""
        given, terms = self.given, self.terms
        if not terms.any():
            return given
        right = given.right
        if right is not None:
            rotation = exp_rotation(terms[RIGHT_ROTATION]) @ right.left_from_right[:3, :3]
            pose = make_pose(rotation, right.left_from_right[:3, 3])
            right = RightCamera(_refined_camera(right.camera, terms), pose)
        turn = make_pose(exp_rotation(terms[IMU_ROTATION]), np.zeros(3))
        return replace(
            given,
            camera=_refined_camera(given.camera, terms),
            body_from_camera=given.body_from_camera @ turn,
            right=right,
            imu_offset_s=given.imu_offset_s + terms[IMU_OFFSET].item(),
        )


def is_plausible(terms: Array) -> bool:
    """Whether the terms of one or more rigs are small enough to be a refinement."""
    return bool((np.abs(terms.reshape(-1, TERMS)) <= _LIMITS).all())


def _refined_camera(camera: Camera, terms: Array) -> Camera:
    if not terms[LENS].any():
        return camera
    radial = [0, 1, 4] if camera.model == "radtan" else [0, 1, 2]
    distortion = np.zeros(max(len(camera.distortion), radial[-1] + 1, 4))
    distortion[: len(camera.distortion)] = camera.distortion
    distortion[radial] += terms[DISTORTION]
    factor = float(np.exp(terms[FOCAL].item()))
    changed = replace(
        camera, fx=camera.fx * factor, fy=camera.fy * factor, distortion=tuple(distortion.tolist())
    )
    return RefinedCamera(**asdict(changed), given=camera)


def remeasure(measurements: Array, before: Rig, after: Rig) -> Array:
    """What the rig `after` would have measured at the pixels where `before` measured these."""
    if before is after:
        return measurements
    out = through_other_lens(measurements, before.camera, after.camera)
    if before.right is None or after.right is None:
        return out
    rows = np.flatnonzero(has_depth(measurements))
    work.count("stereo_remeasurement", len(rows))
    on_right = _as_measurements(_seen_from_right(before.right, measurements[rows])[0])
    on_right = through_other_lens(on_right, before.right.camera, after.right.camera)
    # The depth at which the left ray meets the right one, as seen across their epipolar plane.
    pose = after.right.left_from_right
    left, right = _homogeneous(out[rows]), _homogeneous(on_right) @ pose[:3, :3].T
    across = np.cross(right, np.cross(left, pose[:3, 3]))
    inverse_depths = np.zeros(len(out))
    inverse_depths[rows] = np.einsum("ni,ni->n", left, across) / (across @ pose[:3, 3])
    return with_depths(after, out, np.nan_to_num(inverse_depths, posinf=0.0, neginf=0.0))


def remeasure_rays(rays: Array, before: Camera, after: Camera) -> Array:
    """The unit rays of the camera `after` through the pixels of these rays of `before`."""
    return rays_of(through_other_lens(_as_measurements(rays[:, :2] / rays[:, 2:]), before, after))


def residual_derivatives(rig: Rig, measurements: Array, points: Array) -> Array:
    """The derivatives (n, 3, 4 or 7) of the residuals, two in the image and one in depth, by the
    lens's terms and any right camera's. `points` are the landmarks in the camera's frame.

    They are taken where the landmarks project. At the measurements they would share the noise of
    the residuals, and so favour whichever lens shrinks that noise.
    """
    predicted = _predicted(measurements, points)
    left = plane_derivatives(rig.camera, measurements, predicted)
    out = np.zeros((len(points), 3, (RIGHT_ROTATION if rig.right else LENS).stop))
    _write_lens_derivatives(measurements, left, out)
    if rig.right is not None:
        rows = np.flatnonzero(has_depth(measurements))
        work.count("stereo_remeasurement", len(rows))
        by_terms = _inverse_depth_derivatives(rig.right, predicted[rows], left[rows])
        out[rows, 2] = -measurements[rows, DEPTH_WEIGHT, None] * by_terms
    return out


@kernel
def _predicted(measurements: Array, points: Array) -> Array:
    """The measurements that these points would give. One behind the camera is on its axis."""
    out = measurements.copy()
    for i in range(len(out)):
        inverse_depth = 1 / points[i, 2] if points[i, 2] > 1e-9 else 0.0
        out[i, 0], out[i, 1] = points[i, 0] * inverse_depth, points[i, 1] * inverse_depth
        out[i, INVERSE_DEPTH] = inverse_depth
    return out


@kernel
def _write_lens_derivatives(measurements: Array, on_plane: Array, out: Array) -> None:
    """Turn derivatives of points on the plane z = 1 into those of their residuals in the image."""
    for i in range(len(out)):
        for k in range(on_plane.shape[2]):
            x, y = on_plane[i, 0, k], on_plane[i, 1, k]
            out[i, 0, k] = -measurements[i, 2] * x - measurements[i, 3] * y
            out[i, 1, k] = -measurements[i, 4] * y


def _inverse_depth_derivatives(right: RightCamera, measurements: Array, left: Array) -> Array:
    """The derivatives (n, 7) of stereo inverse depths, given those of the left points."""
    pose, rays = right.left_from_right, _homogeneous(measurements)
    right_rays = rays - measurements[:, INVERSE_DEPTH, None] * pose[:3, 3]
    across = np.cross(right_rays, np.cross(rays, pose[:3, 3]))
    across /= (across @ pose[:3, 3])[:, None]  # the derivative by the left ray, less the right
    on_right, lengths = _seen_from_right(right, measurements)
    by_right = lengths * (across @ pose[:3, :2])
    by_lens = np.einsum("ni,nik->nk", across[:, :2], left)
    by_lens -= np.einsum(
        "ni,nik->nk", by_right, plane_derivatives(right.camera, on_right, on_right)
    )
    return np.hstack([by_lens, np.cross(across, right_rays)])


def _seen_from_right(right: RightCamera, measurements: Array) -> tuple[Array, Array]:
    """Points on the right camera's plane z = 1, and their depths there over those on the left."""
    pose = right.left_from_right
    rays = _homogeneous(measurements) - measurements[:, INVERSE_DEPTH, None] * pose[:3, 3]
    rays = rays @ pose[:3, :3]
    return rays[:, :2] / rays[:, 2:], rays[:, 2:]


def _as_measurements(plane: Array) -> Array:
    return np.hstack([plane, np.tile([1.0, 0.0, 1.0, 0.0, 0.0], (len(plane), 1))])


def _homogeneous(measurements: Array) -> Array:
    return np.column_stack([measurements[:, :2], np.ones(len(measurements))])
