"""The motions given by formulas, with their IMU samples: `demo`, `spin` and `building`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import GRAVITY_MPS2, ImuNoise, Rig
from testbed.render.building import PLACES, build_building
from testbed.render.scenario import Effects, Motion, Scenario

START_S = 1.0  # the IMU begins earlier than the camera, and no stamp is negative
_IMU_HZ = 200
_NOISE = ImuNoise(gyro_noise=1.7e-4, gyro_walk=2e-5, accel_noise=2e-3, accel_walk=1e-3)
_FIRST_BIASES = (0.003, -0.005, 0.004, 0.04, -0.06, 0.05)  # gyroscope, accelerometer
# The body's x points where the camera looks, y to the left and z up.
_BODY_FROM_CAMERA = np.array(
    [[0, 0, 1, 0.05], [-1, 0, 0, 0.02], [0, -1, 0, 0.01], [0, 0, 0, 1]], dtype=float
)
_DIFFERENCE_S = 1e-3  # step of the central differences that give velocities

# From the times since the first frame to the body's yaw, pitch and roll (n, 3) and its positions.
Walk = Callable[[Array], tuple[Array, Array]]

_DEMO_S = 20.0
_DEMO_CAMERA = Camera(
    640, 480, 420.0, 420.0, 322.0, 238.0, "radtan", (-0.12, 0.03, 0.0004, -0.0003)
)
_LAP_S = 16.0  # the last four seconds see the start again
_RADIUS_M = 1.4
_DEMO_HZ = 20

_SPIN_S = 30.0
_SPIN_EFFECTS = Effects(plain_walls=0.3, exposure_ms=12.0, rolling_shutter_ms=25.0)
_CALM_S = 3.0  # first a step to either side, from which one camera can start a map
_ONSET_S = 2.0
_NECK_M = 0.12  # from the axis of the turns to the body


def generated_scenario(
    walk: Walk, duration_s: float, camera: Camera, frame_hz: int, imu_seed: int = 0
) -> Scenario:
    """A smooth walk, and its IMU samples with noise and drifting biases."""

    def states(times_s: Array) -> tuple[Rotation, Array]:
        angles, positions = walk(times_s - START_S)
        return Rotation.from_euler("ZYX", angles), positions

    times_s = np.arange(round((duration_s + 2 * START_S) * _IMU_HZ)) / _IMU_HZ
    rotations, positions = states(times_s)
    earlier, later = states(times_s - _DIFFERENCE_S), states(times_s + _DIFFERENCE_S)
    angular_velocities = (earlier[0].inv() * later[0]).as_rotvec() / (2 * _DIFFERENCE_S)
    velocities = (later[1] - earlier[1]) / (2 * _DIFFERENCE_S)
    accelerations = (later[1] - 2 * positions + earlier[1]) / _DIFFERENCE_S**2
    forces = rotations.inv().apply(accelerations + np.array([0, 0, GRAVITY_MPS2]))

    white, drift = np.random.default_rng(imu_seed).standard_normal((2, len(times_s), 6))
    white *= np.repeat([_NOISE.gyro_noise, _NOISE.accel_noise], 3) * np.sqrt(_IMU_HZ)
    drift *= np.repeat([_NOISE.gyro_walk, _NOISE.accel_walk], 3) / np.sqrt(_IMU_HZ)
    biases = _FIRST_BIASES + drift.cumsum(axis=0)
    imu = np.column_stack([times_s, np.hstack([angular_velocities, forces]) + biases + white])

    frames = round(duration_s * frame_hz)
    return Scenario(
        Rig(camera, _BODY_FROM_CAMERA, _NOISE),
        Motion(times_s, rotations, positions, np.hstack([velocities, biases])),
        [round(1e9 * (START_S + frame / frame_hz)) for frame in range(frames)],
        np.ones(frames, bool),
        imu,
        0.0,
        {"motion": "generated", "imu": "generated"},
    )


def swaying(times_s: Array) -> Callable[..., Array]:
    """Makes sine waves over these times, from their size, period and phase."""

    def sway(size: float, period_s: float, phase: float = 0.0) -> Array:
        return size * np.sin(2 * np.pi * times_s / period_s + phase)

    return sway


def demo_scenario() -> Scenario:
    """An easy lap of a room that is textured everywhere, with an exact calibration."""
    return generated_scenario(_demo_walk, _DEMO_S, _DEMO_CAMERA, _DEMO_HZ)


def _demo_walk(times_s: Array) -> tuple[Array, Array]:
    """Sideways around a circle, facing out. The swaying lets an IMU observe scale and biases."""
    sway = swaying(times_s)
    angle = 2 * np.pi * times_s / _LAP_S + sway(0.07, 2.9)
    radius = _RADIUS_M + sway(0.18, 3.7, 1.0)
    height = 1.3 + sway(0.14, 2.3) + sway(0.1, 7.0, 2.0)
    yaw = angle + 0.3 + sway(0.12, 4.3, np.pi)
    pitch = 0.1 + sway(0.1, 3.1, 0.5)
    angles = np.column_stack([yaw, pitch, sway(0.08, 2.6, 2.5)])
    return angles, np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def spin_scenario() -> Scenario:
    """Fast rotation within half a metre of one place, with blur and a rolling shutter."""
    return replace(
        generated_scenario(_spin_walk, _SPIN_S, _DEMO_CAMERA, _DEMO_HZ), effects=_SPIN_EFFECTS
    )


def _spin_walk(times_s: Array) -> tuple[Array, Array]:
    sway = swaying(times_s)
    onset = np.clip((times_s - _CALM_S) / _ONSET_S, 0, 1)
    turning = onset**3 * (10 - 15 * onset + 6 * onset**2)  # with no jump in acceleration
    yaw = turning * (sway(2.3, 13.0, -1.9) + sway(0.8, 2.9) + sway(0.1, 0.9))
    pitch = 0.1 + turning * (sway(0.35, 3.7) + sway(0.06, 1.1))
    roll = sway(0.03, 2.6) + turning * sway(0.15, 2.3, 1.0)
    x = _NECK_M * np.cos(yaw) + sway(0.04, 5.1)
    y = _NECK_M * np.sin(yaw) + sway(0.04, 6.7) + (1 - turning) * sway(0.25, _CALM_S)
    height = 1.5 - _NECK_M * np.sin(pitch) + sway(0.03, 1.9)
    return np.column_stack([yaw, pitch, roll]), np.column_stack([x, y, height])


class Walker(NamedTuple):
    """A route between named places of the building, and the gait of whoever walks it."""

    route: Sequence[str]
    speed_mps: float = 0.9  # on a straight
    height_m: float = 1.45  # of the camera
    gait_seed: int = 0  # seeds the IMU's noise and shifts the swaying, so that no two see alike


_TOUR = (
    *("lobby", "office", "middle", "west"),  # a short loop
    *("lobby", "store", "library", "lab"),  # a long one
    *("lobby", "office", "middle", "east", "library", "meeting"),  # and across, from one to other
)
WALKS = {
    "building": Walker(_TOUR),
    # Where the first walk went, and the same way round.
    "building-2": Walker(("office", "store", "library", "lab", "lobby", "office"), 1.0, 1.58, 1),
    # Against it at first, and with it from the middle of the corridor on.
    "building-3": Walker(("meeting", "library", "east", "west", "lobby", "store"), 0.85, 1.33, 2),
    # Against it, but for half of the corridor.
    "building-4": Walker(
        ("library", "store", "office", "middle", "west", "lab", "library"), 0.95, 1.52, 3
    ),
}
_BUILDING_CAMERA = Camera(
    512, 384, 320.0, 320.0, 257.5, 190.5, "radtan", (-0.12, 0.03, 0.0004, -0.0003)
)
_BUILDING_HZ = 15
_BUILDING_EFFECTS = Effects(
    plain_walls=0.4,
    repeated_patterns=0.2,
    exposure_ms=10.0,
    rolling_shutter_ms=15.0,
    calibration_error=0.3,
)
_CORNER_S, _GAZE_S = 0.7, 1.0  # the path and the heading are smoothed over about these times
_KNOT_S = 0.05
_MARGIN_S = START_S + 4 * _GAZE_S  # the path goes on this long beyond the route's ends
_STEP_S = 0.6
_GAIT_PHASE_S = 2.83  # far from every period of the swaying


def building_scenario(walker: Walker = WALKS["building"]) -> Scenario:
    """A walk through the building. All walks share the scene and the world frame."""
    walk, duration_s = _building_walk(walker)
    scenario = generated_scenario(
        walk, duration_s, _BUILDING_CAMERA, _BUILDING_HZ, walker.gait_seed
    )
    return replace(scenario, effects=_BUILDING_EFFECTS, scene=build_building, image_suffix=".jpg")


def _building_walk(walker: Walker) -> tuple[Walk, float]:
    """A walk along straight lines with rounded corners, and how long it takes."""
    corners = np.array([PLACES[name] for name in walker.route])
    legs = np.diff(corners, axis=0)
    legs_s = np.linalg.norm(legs, axis=1) / walker.speed_mps
    arrivals_s = np.append(0, legs_s.cumsum())
    knots_s = np.arange(-_MARGIN_S, arrivals_s[-1] + _MARGIN_S, _KNOT_S)
    leg = np.clip(np.searchsorted(arrivals_s, knots_s) - 1, 0, len(legs) - 1)
    lines = corners[leg] + legs[leg] * ((knots_s - arrivals_s[leg]) / legs_s[leg])[:, None]
    headings = np.unwrap(np.arctan2(legs[:, 1], legs[:, 0]))[leg]
    path = CubicSpline(knots_s, gaussian_filter1d(lines, _CORNER_S / _KNOT_S, axis=0))
    heading = CubicSpline(knots_s, gaussian_filter1d(headings, _GAZE_S / _KNOT_S))

    def walk(times_s: Array) -> tuple[Array, Array]:
        """The walker looks about, and the hand bobs with each step and rocks with each pair."""
        sway, forward = swaying(times_s + walker.gait_seed * _GAIT_PHASE_S), heading(times_s)
        leftwards = sway(0.1, 4.7) + sway(0.015, 2 * _STEP_S)
        ground = path(times_s) + leftwards[:, None] * np.column_stack(
            [-np.sin(forward), np.cos(forward)]
        )
        height = walker.height_m + sway(0.015, _STEP_S) + sway(0.06, 3.3, 1.0)
        yaw = forward + sway(0.25, 8.3, -1.6) + sway(0.06, 3.1) + sway(0.01, 2 * _STEP_S, 1.0)
        pitch = 0.1 + sway(0.06, 5.3, 0.5) + sway(0.006, _STEP_S, 2.0)
        roll = sway(0.04, 3.9, 2.5) + sway(0.01, 2 * _STEP_S)
        return np.column_stack([yaw, pitch, roll]), np.column_stack([ground, height])

    return walk, float(arrivals_s[-1])
