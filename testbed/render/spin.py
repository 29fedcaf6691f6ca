"""`spin`: fast turns on the spot, as of a head looking around, with blur and a rolling shutter."""

from dataclasses import replace

import numpy as np

from slam_core.arrays import Array
from testbed.render.demo import CAMERA
from testbed.render.effects import Effects
from testbed.render.generated import generated_script, swaying
from testbed.render.script import Script

_DURATION_S = 30.0
_FRAME_HZ = 20
_EFFECTS = Effects(plain_walls=0.3, exposure_ms=12.0, rolling_shutter_ms=25.0)
_CALM_S = 3.0  # first a step to either side, from which one camera can start a map
_ONSET_S = 2.0
_NECK_M = 0.12  # from the axis of the turns to the body


def spin_script() -> Script:
    """Turns that sweep the whole room again and again, within half a metre of one place."""
    return replace(generated_script(_walk, _DURATION_S, CAMERA, _FRAME_HZ), effects=_EFFECTS)


def _walk(times_s: Array) -> tuple[Array, Array]:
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
