"""Models of the image and depth sensors, and the independent stream of images from each."""

from collections.abc import Iterator

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig
from testbed.render import DEPTH, RIGHT
from testbed.render.movers import add_movers
from testbed.render.raycaster import Raycaster
from testbed.render.room import Room
from testbed.render.scenario import Scenario

_GAINS = (0.5, 2.0)  # the exposure's range, as multiples of the usual one
_TARGET_GREY = 115.0
_SETTLING_S = 0.5
# Automatic exposure hunts, and lights flicker: a slow random factor on the target.
_HUNTING_SHARE, _HUNTING_S = 0.15, 2.0
_READ_VARIANCE, _SHOT_VARIANCE = 1.0, 0.025  # together 2 grey levels of noise at mid-grey
_CORNER_BRIGHTNESS = 0.7
_NOISE_FRAMES = 8  # each frame takes its noise from a random place in a store of this many

UNITS_PER_M = 1000
RANGE_M = (0.3, 6.0)
# The depth sensor measures disparity, so its noise and its steps are uniform in inverse depth:
# in metres they grow with the square of the depth.
_NOISE_PER_M, _STEP_PER_M = 0.001, 0.002
_WINDOW_PX = 8  # it matches patches, so neighbours share their noise
_DARKEST_GREY = 20  # a darker surface returns too little of the pattern
_MAX_SLANT = np.tan(np.radians(80))  # as does one seen at a flatter angle


def camera_of(rig: Rig, stream: str) -> tuple[Camera, Array]:
    """A stream's camera model and its `body_from_camera`."""
    if stream != RIGHT:
        return rig.camera, rig.body_from_camera
    assert rig.right is not None
    return rig.right.camera, rig.body_from_camera @ rig.right.left_from_right


def render_stream(scenario: Scenario, room: Room, stream: str, seed: int) -> Iterator[Array]:
    """A stream's images, from the first frame on."""
    camera, body_from_camera = camera_of(scenario.stereo_rig, stream)
    raycaster = Raycaster(camera, room)
    readout_s = scenario.effects.rolling_shutter_ms / 1000
    rows_s = np.linspace(-0.5, 0.5, camera.height) * readout_s if readout_s else np.zeros(1)

    def poses(times_s: Array) -> Array:
        return scenario.motion.poses_at(times_s) @ body_from_camera

    times_s = scenario.times_s
    movers = None
    if scenario.effects.movers:
        first_camera = scenario.motion.poses_at(times_s) @ scenario.rig.body_from_camera
        movers = add_movers(room, scenario.effects.movers, times_s, first_camera, seed)
    if stream == DEPTH:
        depth = DepthSensor(raycaster.rays, raycaster.valid, seed)
        for time_s in times_s:
            raycaster.room = movers.room_at(time_s) if movers else room
            yield depth.read_out(*raycaster.sharp(poses(time_s + rows_s), smooth_outlines=False))
        return
    sensor = ImageSensor(
        raycaster.valid, seed, scenario.effects.exposure_ms / 1000, stream == RIGHT
    )
    for time_s, step_s in zip(times_s, np.diff(times_s, append=times_s[-1]), strict=True):
        raycaster.room = movers.room_at(time_s) if movers else room
        opening, middle, closing = poses(time_s + sensor.exposure_s * np.array([-0.5, 0, 0.5]))
        rows = poses(time_s + rows_s) if readout_s else None
        yield sensor.read_out(raycaster.exposed(opening, middle, closing, rows), step_s)


class ImageSensor:
    """Turns the light on the pixels into 8-bit frames. `valid` marks those that get any.

    `usual_s` is the exposure for a view of the target brightness. A `second` camera has noise and
    an exposure of its own.
    """

    def __init__(self, valid: Array, seed: int, usual_s: float, second: bool = False) -> None:
        self._generator = np.random.default_rng([seed, 2 if second else 1])
        self._usual_s = usual_s
        rows, columns = (np.linspace(-1, 1, size) ** 2 * size**2 for size in valid.shape)
        outwards = (rows[:, None] + columns) / (rows[0] + columns[0])
        self._vignette = (valid * (1 - (1 - _CORNER_BRIGHTNESS) * outwards)).astype(np.float32)
        self._noise = self._generator.standard_normal(_NOISE_FRAMES * valid.size, np.float32)
        self._gain = 1.0
        self._hunting = 0.0

    @property
    def exposure_s(self) -> float:
        """How long the shutter will be open for the next frame."""
        return self._usual_s * self._gain

    def read_out(self, light: Array, until_next_s: float) -> Array:
        """The frame; also adapts the exposure for the next one."""
        signal = light * self._vignette
        signal *= self._gain
        self._adapt(float(signal[::8, ::8].mean()), until_next_s)
        start = self._generator.integers(len(self._noise) - signal.size)
        noise = np.sqrt(_READ_VARIANCE + _SHOT_VARIANCE * signal)
        noise *= self._noise[start : start + signal.size].reshape(signal.shape)
        signal += noise
        return np.clip(np.rint(signal, out=signal), 0, 255, out=signal).astype(np.uint8)

    def _adapt(self, mean_grey: float, step_s: float) -> None:
        kept = np.exp(-step_s / _HUNTING_S)
        self._hunting = kept * self._hunting + np.sqrt(1 - kept**2) * self._generator.normal()
        wanted = _TARGET_GREY * np.exp(_HUNTING_SHARE * self._hunting) / max(mean_grey, 1.0)
        self._gain = float(np.clip(self._gain * wanted ** min(step_s / _SETTLING_S, 1), *_GAINS))


class DepthSensor:
    """A structured-light sensor, registered to the first camera.

    `rays` (h, w, 4) are each pixel's direction and angle; `valid` marks the pixels that have one.
    """

    def __init__(self, rays: Array, valid: Array, seed: int) -> None:
        self._generator = np.random.default_rng([seed, 3])
        self._forwards = rays[..., 2] * valid
        self._max_step = 2 * _MAX_SLANT * rays[..., 3]

    def read_out(self, grey: Array, distances_m: Array) -> Array:
        """16-bit depths along the optical axis, with 0 for a hole."""
        depths_m = distances_m * self._forwards
        # The distance changes fast across a slanted surface, and jumps at an outline.
        cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        steps_m = cv2.morphologyEx(distances_m, cv2.MORPH_GRADIENT, cross)
        measured = (steps_m < self._max_step * distances_m) & (grey >= _DARKEST_GREY)

        height, width = depths_m.shape
        windows = (height // _WINDOW_PX + 1, width // _WINDOW_PX + 1)
        noise = cv2.resize(
            self._generator.standard_normal(windows, np.float32),
            (width, height),
            interpolation=cv2.INTER_CUBIC,
        )
        inverse = 1 / np.maximum(depths_m, RANGE_M[0] / 2) + _NOISE_PER_M * noise
        depths_m = 1 / (np.maximum(np.rint(inverse / _STEP_PER_M), 1) * _STEP_PER_M)
        measured &= (depths_m >= RANGE_M[0]) & (depths_m <= RANGE_M[1])
        return np.rint(depths_m * measured * UNITS_PER_M).astype(np.uint16)
