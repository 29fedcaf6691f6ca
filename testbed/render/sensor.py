"""An image sensor with vignetting, noise and automatic exposure."""

import numpy as np

from slam_core.arrays import Array

_GAINS = (0.5, 2.0)  # the exposure's range, as multiples of the usual one
_TARGET_GREY = 115.0
_SETTLING_S = 0.5
# Automatic exposure hunts, and lights flicker: a slow random factor on the target.
_HUNTING_SHARE, _HUNTING_S = 0.15, 2.0
_READ_VARIANCE, _SHOT_VARIANCE = 1.0, 0.025  # together 2 grey levels of noise at mid-grey
_CORNER_BRIGHTNESS = 0.7
_NOISE_FRAMES = 8  # each frame takes its noise from a random place in a store of this many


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
