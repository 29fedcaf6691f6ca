"""IMU initialisation: finds scale, gravity, velocities and biases of a visual map.

Until the camera has moved enough, the map is used and grown as it is; nothing is thrown away.
"""

from dataclasses import dataclass

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import (
    exp_rotation,
    invert,
    log_rotation,
    make_pose,
    rotate,
    transposed,
    unit,
)
from slam_core.optimise.factors import full_inertial_factors
from slam_core.optimise.map_bundle import BundleAdjustment
from slam_core.sensors.imu import Preintegrated, preintegrate
from slam_core.sensors.rig import GRAVITY_MPS2, Rig
from slam_device.mapping.local_mapper import LocalMapper

_MIN_DURATION_S = 1.5
_MIN_KEYFRAMES = 6
_MAX_KEYFRAMES = 30
_MIN_STEP_S = 0.19  # over shorter steps the image noise hides the acceleration
_MAX_STEP_S = 2.0
_MAX_SCALE_UNCERTAINTY = 0.04
_MAX_MISFIT = 2.0  # the mean squared residual, beyond which some keyframes are misplaced
_MAX_GRAVITY_ERROR = 0.1  # as a share, before its length is imposed
_ACCEL_BIAS_SIGMA = 0.1
_ACCEL_NOISE = 0.02  # m/s per root second: generous, as the rotations are visual ones
_ROTATION_NOISE = 0.001  # of a keyframe, in radians
_POSITION_NOISE = 0.001  # of a keyframe, as a share of the scene's distance
_MEASURED_SCALE_SIGMA = 0.005
_ADJUSTED_KEYFRAMES = 60


@dataclass(frozen=True)
class ImuInitialisation:
    metres_per_unit: float
    gravity: Array  # its direction in the visual map
    velocities: Array  # in metres a second, along the visual map's axes
    bias: Array
    scale_uncertainty: float
    misfit: float


def try_to_initialise_imu(mapper: LocalMapper) -> bool:
    """Align the active map with gravity and scale it to metres, if its movement allows it.

    Evicted keyframes count too: a small map spans too little time to show the scale.
    """
    slam_map = mapper.slam_map
    resident = slam_map.keyframes_of(mapper.map_id)
    keyframes = slam_map.keyframes_of(mapper.map_id, resident_only=False)
    unculled = keyframes[~slam_map.culled[keyframes]]
    used = unculled[_spaced(slam_map.times_s[unculled])]
    noise = _POSITION_NOISE * slam_map.scene_distance(slam_map.newest)
    times_s = slam_map.times_s[used]
    found = certain_estimate(slam_map.poses[used], times_s, mapper.imu.samples, mapper.rig, noise)
    if found is None:
        return False
    _align_with_gravity(mapper, found, times_s[-len(found.velocities) :])
    # A large map is left to the edge. So is a partly evicted one, which adjusting would tear.
    if len(unculled) == len(resident) <= _ADJUSTED_KEYFRAMES:
        _adjust_inertially(mapper, resident)
    return True


def _align_with_gravity(mapper: LocalMapper, found: ImuInitialisation, times_s: Array) -> None:
    """Rotate and scale the active map, and give its keyframes velocities and biases."""
    slam_map = mapper.slam_map
    axis = np.cross(found.gravity, (0.0, 0.0, -1.0))
    angle = np.arctan2(np.linalg.norm(axis), -found.gravity[2])
    rotation = exp_rotation(angle * (unit(axis) if axis.any() else np.array([1.0, 0.0, 0.0])))
    scale = 1.0 if mapper.rig.measures_depth else found.metres_per_unit
    keyframes = slam_map.keyframes_of(mapper.map_id, resident_only=False)
    slam_map.returned[keyframes] = False
    with mapper.moving():
        change = make_pose(scale * rotation, np.zeros(3))
        slam_map.align_with_gravity(mapper.map_id, change, found.bias)
    slam_map.round_motions(keyframes)
    resident = slam_map.keyframes_of(mapper.map_id)
    for column, speeds in enumerate(rotate(rotation, found.velocities).T):
        slam_map.motions[resident, column] = np.interp(slam_map.times_s[resident], times_s, speeds)
    slam_map.motions[resident, 3:] = found.bias


def _adjust_inertially(mapper: LocalMapper, keyframes: Array) -> None:
    """Run visual-inertial bundle adjustment over these keyframes, with none fixed."""
    slam_map = mapper.slam_map
    adjustment = BundleAdjustment(slam_map, keyframes, keyframes[:0], inertial=True)
    samples = mapper.imu.samples
    factors = full_inertial_factors(adjustment.bundle, adjustment.times_s, samples, mapper.rig)
    distance = slam_map.scene_distance(slam_map.newest)
    with mapper.moving(keyframes.tolist()):
        adjustment.run(8, factors)
        if not mapper.rig.measures_depth:
            slam_map.scale_changes[keyframes] *= slam_map.scene_distance(slam_map.newest) / distance


def _spaced(times_s: Array) -> list[int]:
    """The newest keyframes, a useful step apart, back to the first long pause."""
    kept = [len(times_s) - 1]
    for index in range(len(times_s) - 2, -1, -1):
        step_s = times_s[kept[-1]] - times_s[index]
        if step_s > _MAX_STEP_S or len(kept) == _MAX_KEYFRAMES:
            break
        if step_s >= _MIN_STEP_S:
            kept.append(index)
    return kept[::-1]


def certain_estimate(
    poses: Array, times_s: Array, samples: Array, rig: Rig, position_noise: float
) -> ImuInitialisation | None:
    """An estimate that knows the scale, from all the cameras or from the later two thirds.

    A map's first keyframes come from a narrow baseline, and can spoil every fit that holds them.
    """
    for first in (0, len(poses) // 3):
        if len(poses) - first < _MIN_KEYFRAMES or times_s[-1] - times_s[first] < _MIN_DURATION_S:
            break
        work.count("imu_initialisation_keyframe", len(poses) - first)
        found = estimate(poses[first:], times_s[first:], samples, rig, position_noise)
        if found and found.scale_uncertainty <= _MAX_SCALE_UNCERTAINTY:
            return found
        if found and found.misfit <= _MAX_MISFIT:  # The camera has only moved too little.
            break
    return None


def estimate(
    poses: Array, times_s: Array, samples: Array, rig: Rig, position_noise: float
) -> ImuInitialisation | None:
    """The inertial state of cameras, at any scale; None if the IMU contradicts them."""
    assert rig.imu is not None
    camera_from_body, times_s = invert(rig.body_from_camera), times_s + rig.imu_offset_s
    rotations = poses[:, :3, :3] @ camera_from_body[:3, :3]
    bias, relative = np.zeros(6), transposed(rotations[:-1]) @ rotations[1:]
    for _ in range(3):
        biases = np.tile(bias, (len(relative), 1))
        preintegrated = preintegrate(samples, times_s[:-1], times_s[1:], biases, rig.imu)
        if not preintegrated.covered.all():
            return None
        sigmas_m, sigmas_rad, sigmas_mps = np.hsplit(
            np.sqrt(preintegrated.covariances.diagonal(axis1=1, axis2=2)), 3
        )
        weights = 1 / np.maximum(sigmas_rad, _ROTATION_NOISE)
        misses = weights * log_rotation(transposed(preintegrated.rotations) @ relative)
        jacobians = weights[:, :, None] * preintegrated.by_bias[:, 3:6, :3]
        bias[:3] += np.linalg.lstsq(jacobians.reshape(-1, 3), misses.ravel())[0]
    levers = rotate(poses[:, :3, :3], camera_from_body[:3, 3])
    design, target = _equations(preintegrated, rotations, poses[:, :3, 3], levers)
    if rig.measures_depth:  # one more row says that the unit is a metre
        design, target = np.vstack([design, np.eye(design.shape[1])[0]]), np.append(target, 1.0)
    # The unknowns are in the map's units, so that the noisy positions stay on the right-hand side.
    least_mps = _ACCEL_NOISE * np.sqrt(preintegrated.durations_s)[:, None]
    of_readings = slice(3 * len(relative), 6 * len(relative))
    units_per_metre, basis = 0.0, np.eye(design.shape[1])
    for attempt in range(5):
        # The first pass knows no scale; it weighs as if the scene were a few metres away.
        scale = units_per_metre or position_noise / _POSITION_NOISE / 3
        sigmas = np.concatenate([
            np.maximum(position_noise, scale * sigmas_m).ravel(),
            scale * np.maximum(least_mps, sigmas_mps).ravel(),
            np.full(3, scale * _ACCEL_BIAS_SIGMA),
            [_MEASURED_SCALE_SIGMA] * rig.measures_depth,
        ])  # fmt: skip
        weighted = design @ basis / sigmas[:, None]
        covariance = np.linalg.pinv(weighted.T @ weighted, hermitian=True, rcond=1e-14)
        solution = basis @ covariance @ weighted.T @ (target / sigmas)
        if attempt >= 2:
            # The noisy readings are a regressor, so plain least squares shrinks their factor. Their
            # sigmas grow with that factor, and this step is what that adds to the gradient.
            squares = np.square((design @ solution - target) / sigmas)[of_readings].sum()
            solution += basis @ covariance[0] * squares / units_per_metre
        units_per_metre, gravity = float(solution[0]), solution[1:4]
        if units_per_metre <= 0:
            return None
        length = np.linalg.norm(gravity) / units_per_metre / GRAVITY_MPS2
        if attempt == 1 and abs(length - 1) > _MAX_GRAVITY_ERROR:
            return None
        if attempt >= 1:  # from now on gravity has its known length and can only tilt
            basis = np.delete(np.eye(design.shape[1]), 3, axis=1)
            basis[1:4, 0] = GRAVITY_MPS2 * unit(gravity)
            basis[1:4, 1:3] = np.linalg.svd(gravity[None])[2][1:].T
    misfit = np.square((design @ solution - target) / sigmas).sum() / (len(target) - len(solution))
    uncertainty = np.sqrt(covariance[0, 0] * max(misfit, 1.0)) / units_per_metre
    bias[3:] = solution[4:7] / units_per_metre
    velocities = solution[7:].reshape(-1, 3) / units_per_metre
    return ImuInitialisation(
        1 / units_per_metre, unit(gravity), velocities, bias, float(uncertainty), float(misfit)
    )


def _equations(
    preintegrated: Preintegrated, rotations: Array, centres: Array, levers: Array
) -> tuple[Array, Array]:
    """Rows for each step's position, each step's velocity, and the accelerometer's bias.

    The columns are units a metre, gravity, that bias, and each camera's velocity.
    """
    steps, eye = len(preintegrated.durations_s), np.eye(3)
    by_position, by_velocity = np.zeros((2, steps, 3, 7 + 3 * len(centres)))
    for i, step_s in enumerate(preintegrated.durations_s):
        rotation, here = rotations[i], slice(7 + 3 * i, 10 + 3 * i)
        by_position[i, :, 0] = rotation @ preintegrated.positions[i] - (levers[i + 1] - levers[i])
        by_position[i, :, 1:4], by_position[i, :, here] = 0.5 * step_s**2 * eye, step_s * eye
        by_position[i, :, 4:7] = rotation @ preintegrated.by_bias[i, :3, 3:]
        by_velocity[i, :, 0] = rotation @ preintegrated.velocities[i]
        by_velocity[i, :, 1:4] = step_s * eye
        by_velocity[i, :, 4:7] = rotation @ preintegrated.by_bias[i, 6:, 3:]
        by_velocity[i, :, here], by_velocity[i, :, here.stop : here.stop + 3] = eye, -eye
    design = np.vstack([*by_position, *by_velocity, np.eye(by_position.shape[2])[4:7]])
    return design, np.concatenate([np.diff(centres, axis=0).ravel(), np.zeros(3 * steps + 3)])
