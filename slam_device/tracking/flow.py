"""Pyramidal Lucas-Kanade optical flow, invariant to gain and offset.

For a patch T of the first image and I of the second, each less its mean, it seeks the shift that
minimises the sum of (g I - T)^2 with g = |T| / |I|, by inverse compositional Gauss-Newton steps.

Each row of a patch is one vector.
"""

import math

import cv2
import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.lanes import LANES, inlined, load, splat, store, total
from slam_device.tracking.patches import write_block

_COARSEST_PX = 28  # the short side of the top of the pyramid is at least this
_MAX_STEPS = 8
_CONVERGED_PX = 0.03, 0.1  # on the full image, and on coarser levels
_SIDE, _AREA = LANES, LANES * LANES
# In the scratch array. The template has one more row above and below, for its gradient.
_GRADIENT_X, _GRADIENT_Y, _IMAGE, _TEMPLATE = 0, _AREA, 2 * _AREA, 3 * _AREA + _SIDE
_MIN_ENERGY = 4.0  # of a patch; less is lost in the rounding of its sums
_MIN_SCORE = 0.6  # a level that stays below this leaves the guess alone
_SAMPLES = 30
_SAMPLE_QUANTILE = 0.85  # of their prediction errors; some are lost on any level
_MIN_START_LEVEL = 2  # a level that still reaches a point whose own guess is 10 px off


def build_pyramid(image: Array) -> list[Array]:
    """The image and its halvings."""
    work.count("pyramid_pixel", image.size)
    levels = [np.ascontiguousarray(image)]
    while min(levels[-1].shape) >= 2 * _COARSEST_PX:
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


def flow(before: list[Array], after: list[Array], pixels: Array, guesses: Array) -> Array:
    """Track pixels from their predicted positions `guesses`, to about half a pixel.

    A sample goes through all levels and measures the prediction error. All points then start at the
    level where that error is at most a pixel.
    """
    levels = len(before)
    if len(pixels) >= 2 * _SAMPLES:
        sample = slice(None, None, len(pixels) // _SAMPLES)
        found = _coarse_to_fine(before, after, pixels[sample].copy(), guesses[sample])
        errors_px = np.sort(np.maximum(*np.abs(found - guesses[sample]).T))
        error_px = float(errors_px[int(_SAMPLE_QUANTILE * len(errors_px))])
        levels = 1 + max(sum(2**level < error_px for level in range(levels)), _MIN_START_LEVEL)
    return _coarse_to_fine(before[:levels], after[:levels], pixels, guesses)


def _coarse_to_fine(
    before: list[Array], after: list[Array], pixels: Array, guesses: Array
) -> Array:
    found = np.array(guesses, dtype=float, order="C")
    work.count("flow_point", len(pixels) * (len(before) - 1))
    for level in range(len(before) - 1, 0, -1):
        _flow_level(before[level], after[level], pixels, found, 0.5**level)
    return found


def refine_flow(before: Array, after: Array, pixels: Array, guesses: Array) -> tuple[Array, Array]:
    """Flow at full resolution, and the correlation of each pair of patches."""
    found = np.array(guesses, dtype=float, order="C")
    work.count("flow_point", len(pixels))
    return found, _flow_level(before, after, pixels, found, 1.0)


def global_shift(before: list[Array], after: list[Array]) -> Array:
    """The whole image's translation, up to a third of its size, to some tens of pixels."""
    height, width = before[-1].shape
    top, left = height // 3, width // 3
    small = [each[-1].astype(np.float32) for each in (before, after)]
    first, second = (each - cv2.blur(each, (7, 7)) for each in small)
    padded = cv2.copyMakeBorder(second, top, top, left, left, cv2.BORDER_CONSTANT)
    x, y = cv2.minMaxLoc(cv2.matchTemplate(padded, first, cv2.TM_CCORR_NORMED))[3]
    return np.array([x - left, y - top]) * 2.0 ** (len(before) - 1)


@inlined
def _prepare(image: Array, left: float, top: float, scratch: Array) -> tuple[float, ...]:
    """Write the patch and its gradients, less their means, and make the gradients blind to gain.
    Returns the patch's mean and length, and the Hessian's three entries."""
    side = np.int64(_SIDE)
    write_block(image, left, top - 1, side + 2, scratch, np.int64(_TEMPLATE - _SIDE))
    write_block(image, left - 1, top, side, scratch, np.int64(_GRADIENT_X))
    write_block(image, left + 1, top, side, scratch, np.int64(_IMAGE))
    sum_x = sum_y = plain = splat(0.0)
    for k in range(0, _AREA, LANES):
        x = (load(scratch, _IMAGE + k) - load(scratch, _GRADIENT_X + k)) * 0.5
        y = (load(scratch, _TEMPLATE + k + _SIDE) - load(scratch, _TEMPLATE + k - _SIDE)) * 0.5
        store(scratch, _GRADIENT_X + k, x)
        store(scratch, _GRADIENT_Y + k, y)
        sum_x, sum_y, plain = sum_x + x, sum_y + y, plain + load(scratch, _TEMPLATE + k)
    mean_x, mean_y, mean = total(sum_x) / _AREA, total(sum_y) / _AREA, total(plain) / _AREA
    sum_x = sum_y = squares = splat(0.0)
    for k in range(0, _AREA, LANES):
        value = load(scratch, _TEMPLATE + k) - mean
        store(scratch, _TEMPLATE + k, value)
        sum_x = sum_x + value * load(scratch, _GRADIENT_X + k)
        sum_y = sum_y + value * load(scratch, _GRADIENT_Y + k)
        squares = squares + value * value
    energy = max(total(squares), _MIN_ENERGY)
    along_x, along_y = total(sum_x) / energy, total(sum_y) / energy
    xx = xy = yy = splat(0.0)
    for k in range(0, _AREA, LANES):
        value = load(scratch, _TEMPLATE + k)
        x = load(scratch, _GRADIENT_X + k) - mean_x - value * along_x
        y = load(scratch, _GRADIENT_Y + k) - mean_y - value * along_y
        store(scratch, _GRADIENT_X + k, x)
        store(scratch, _GRADIENT_Y + k, y)
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    a, c = total(xx), total(yy)
    ridge = 0.01 * (a + c) + 1.0  # on an edge, do not slide along it
    return mean, math.sqrt(energy), a + ridge, total(xy), c + ridge


@kernel
def _compare(scratch: Array, mean: float) -> tuple[float, float, float]:
    """The products of the image's patch, at unit length, with the template and its gradients."""
    plain = energy = correlation = along_x = along_y = splat(0.0)
    for k in range(0, _AREA, LANES):
        value = load(scratch, _IMAGE + k) - mean
        plain, energy = plain + value, energy + value * value
        correlation = correlation + value * load(scratch, _TEMPLATE + k)
        along_x = along_x + value * load(scratch, _GRADIENT_X + k)
        along_y = along_y + value * load(scratch, _GRADIENT_Y + k)
    length = math.sqrt(max(total(energy) - total(plain) ** 2 / _AREA, _MIN_ENERGY))
    return total(correlation) / length, total(along_x) / length, total(along_y) / length


@kernel
def _flow_level(before: Array, after: Array, pixels: Array, found: Array, scale: float) -> Array:
    scratch, scores = np.zeros(_TEMPLATE + _AREA + _SIDE, np.float32), np.zeros(len(pixels))
    radius, converged_px = 0.5 * (_SIDE - 1), _CONVERGED_PX[int(scale < 1)]
    for point in range(len(pixels)):
        x, y = pixels[point, 0] * scale, pixels[point, 1] * scale
        mean, length, a, b, c = _prepare(before, x - radius, y - radius, scratch)
        gain = length / (a * c - b * b)
        x, y = found[point, 0] * scale, found[point, 1] * scale
        for _ in range(_MAX_STEPS):
            write_block(after, x - radius, y - radius, np.int64(_SIDE), scratch, np.int64(_IMAGE))
            correlation, along_x, along_y = _compare(scratch, mean)
            dx, dy = gain * (c * along_x - b * along_y), gain * (a * along_y - b * along_x)
            x, y, score = x - dx, y - dy, correlation / length
            if score > max(scores[point], _MIN_SCORE):
                scores[point], found[point, 0], found[point, 1] = score, x / scale, y / scale
            if dx * dx + dy * dy < converged_px**2:
                break
    return scores
