"""The images of each camera and of the depth sensor. No stream depends on another."""

from collections.abc import Iterator

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig
from testbed.render.depth import DepthSensor
from testbed.render.layout import DEPTH, RIGHT
from testbed.render.scene.room import Room
from testbed.render.script import Script
from testbed.render.sensor import ImageSensor
from testbed.render.view import View


def camera_of(rig: Rig, stream: str) -> tuple[Camera, Array]:
    """A stream's lens and its `body_from_camera`."""
    if stream != RIGHT:
        return rig.camera, rig.body_from_camera
    assert rig.right is not None
    return rig.right.camera, rig.body_from_camera @ rig.right.left_from_right


def render_stream(script: Script, room: Room, stream: str, seed: int) -> Iterator[Array]:
    """A stream's images, from the first frame on."""
    camera, body_from_camera = camera_of(script.stereo_rig, stream)
    view = View(camera, room)
    readout_s = script.effects.rolling_shutter_ms / 1000
    rows_s = np.linspace(-0.5, 0.5, camera.height) * readout_s if readout_s else np.zeros(1)

    def poses(times_s: Array) -> Array:
        return script.motion.poses_at(times_s) @ body_from_camera

    times_s = script.times_s
    if stream == DEPTH:
        depth = DepthSensor(view.rays, view.valid, seed)
        for time_s in times_s:
            yield depth.read_out(*view.sharp(poses(time_s + rows_s), smooth_outlines=False))
        return
    sensor = ImageSensor(view.valid, seed, script.effects.exposure_ms / 1000, stream == RIGHT)
    for time_s, step_s in zip(times_s, np.diff(times_s, append=times_s[-1]), strict=True):
        opening, middle, closing = poses(time_s + sensor.exposure_s * np.array([-0.5, 0, 0.5]))
        rows = poses(time_s + rows_s) if readout_s else None
        yield sensor.read_out(view.exposed(opening, middle, closing, rows), step_s)
