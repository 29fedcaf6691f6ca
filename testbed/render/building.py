"""`building`: generated walks through rooms and a corridor, with a camera in the hand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.render.effects import Effects
from testbed.render.generated import START_S, Walk, generated_script, swaying
from testbed.render.scene.building import PLACES, build_building
from testbed.render.script import Script


class Walker(NamedTuple):
    """A route between named places of the building, and the gait of whoever walks it."""

    route: Sequence[str]
    speed_mps: float = 0.9  # on a straight
    height_m: float = 1.45  # of the camera
    rhythm: int = 0  # seeds the IMU's noise and shifts the swaying, so that no two see alike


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
_CAMERA = Camera(512, 384, 320.0, 320.0, 257.5, 190.5, "radtan", (-0.12, 0.03, 0.0004, -0.0003))
_FRAME_HZ = 15
_EFFECTS = Effects(
    plain_walls=0.4,
    repeated_patterns=0.2,
    exposure_ms=10.0,
    rolling_shutter_ms=15.0,
    calibration_error=0.3,
)
_CORNER_S, _GAZE_S = 0.7, 1.0  # the path and the heading are smoothed over about these times
_KNOT_S = 0.05
_MARGIN_S = START_S + 4 * _GAZE_S  # the lines go on this long beyond the route's ends
_STEP_S = 0.6
_RHYTHM_S = 2.83  # far from every period of the swaying


def building_script(walker: Walker = WALKS["building"]) -> Script:
    """One walk. All of them see the same scene, and have their ground truth in the same world."""
    walk, duration_s = _walk_of(walker)
    script = generated_script(walk, duration_s, _CAMERA, _FRAME_HZ, walker.rhythm)
    return replace(script, effects=_EFFECTS, scene=build_building, image_suffix=".jpg")


def _walk_of(walker: Walker) -> tuple[Walk, float]:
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
        sway, ahead = swaying(times_s + walker.rhythm * _RHYTHM_S), heading(times_s)
        leftwards = sway(0.1, 4.7) + sway(0.015, 2 * _STEP_S)
        ground = path(times_s) + leftwards[:, None] * np.column_stack(
            [-np.sin(ahead), np.cos(ahead)]
        )
        height = walker.height_m + sway(0.015, _STEP_S) + sway(0.06, 3.3, 1.0)
        yaw = ahead + sway(0.25, 8.3, -1.6) + sway(0.06, 3.1) + sway(0.01, 2 * _STEP_S, 1.0)
        pitch = 0.1 + sway(0.06, 5.3, 0.5) + sway(0.006, _STEP_S, 2.0)
        roll = sway(0.04, 3.9, 2.5) + sway(0.01, 2 * _STEP_S)
        return np.column_stack([yaw, pitch, roll]), np.column_stack([ground, height])

    return walk, float(arrivals_s[-1])
