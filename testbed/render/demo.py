"""`demo`: a generated walk once around a rendered room, and a little further."""

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.render.generated import generated_script, swaying
from testbed.render.script import Script

DURATION_S = 20.0
CAMERA = Camera(640, 480, 420.0, 420.0, 322.0, 238.0, "radtan", (-0.12, 0.03, 0.0004, -0.0003))
_LAP_S = 16.0  # the last four seconds see the start again
_RADIUS_M = 1.4
_FRAME_HZ = 20


def demo_script() -> Script:
    """An easy sequence: a room that is textured everywhere, and an exact calibration."""
    return generated_script(_walk, DURATION_S, CAMERA, _FRAME_HZ)


def _walk(times_s: Array) -> tuple[Array, Array]:
    """Sideways around a circle, facing out. The swaying lets an IMU observe scale and biases."""
    sway = swaying(times_s)
    angle = 2 * np.pi * times_s / _LAP_S + sway(0.07, 2.9)
    radius = _RADIUS_M + sway(0.18, 3.7, 1.0)
    height = 1.3 + sway(0.14, 2.3) + sway(0.1, 7.0, 2.0)
    yaw = angle + 0.3 + sway(0.12, 4.3, np.pi)
    pitch = 0.1 + sway(0.1, 3.1, 0.5)
    angles = np.column_stack([yaw, pitch, sway(0.08, 2.6, 2.5)])
    return angles, np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
