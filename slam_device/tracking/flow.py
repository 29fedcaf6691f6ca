"""Pyramidal Lucas-Kanade optical flow, invariant to gain and offset.

For a patch T of the first image and I of the second, each less its mean, it seeks the shift that
minimises the sum of (g I - T)^2 with g = |T| / |I|, by inverse compositional Gauss-Newton steps.

A patch lies in one flat row of the scratch array, with a fixed stride and a mask for the columns
that are not part of it. So each sum is a single loop, which runs on vectors.
"""

import math

import cv2
import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel

_COARSEST_PX = 28  # the short side of the top of the pyramid is at least this
_MAX_STEPS = 8
_SIDE = 8
_STRIDE = _SIDE + 3  # one more pixel all round for the gradient, and one to interpolate
_LENGTH, _FRAMED = _SIDE * _STRIDE, 112
_MASK = (np.arange(_LENGTH) % _STRIDE < _SIDE).astype(np.float32)
_GRADIENT_X, _GRADIENT_Y, _TEMPLATE = (_FRAMED + row * _LENGTH for row in range(3))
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
        errors_px = np.sort(np.abs(found - guesses[sample]).max(axis=1))
        error_px = errors_px[int(_SAMPLE_QUANTILE * len(errors_px))]
        levels = 1 + max(int(np.searchsorted(2 ** np.arange(levels), error_px)), _MIN_START_LEVEL)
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


@kernel
def _fetch(image: Array, left: float, top: float, block: Array) -> tuple[np.float32, np.float32]:
    """Copy the pixels around a square, and return the fractions of a pixel by which it lies
    beyond them. Outside itself the image repeats its edge."""
    height, width = image.shape
    left = min(left, width) if left > -_STRIDE else -_STRIDE
    top = min(top, height) if top > -_STRIDE else -_STRIDE
    column, row = math.floor(left), math.floor(top)
    inside = column >= 0 and column + _STRIDE <= width
    for i in range(_STRIDE):
        y = np.uint64(min(max(row + i, 0), height - 1))
        if inside:
            for j in range(_STRIDE):
                block[i * _STRIDE + j] = image[y, np.uint64(column + j)]
        else:
            for j in range(_STRIDE):
                block[i * _STRIDE + j] = image[y, np.uint64(min(max(column + j, 0), width - 1))]
    return np.float32(left - column), np.float32(top - row)


@kernel
def _blend(block: Array, k: int, u: np.float32, v: np.float32) -> np.float32:
    a, b = np.float32(block[k]), np.float32(block[k + 1])
    c, d = np.float32(block[k + _STRIDE]), np.float32(block[k + _STRIDE + 1])
    upper, lower = a + u * (b - a), c + u * (d - c)
    return upper + v * (lower - upper)


@kernel
def _prepare(scratch: Array) -> tuple[float, float]:
    """From the framed patch, write its gradients and itself, less their means, and make the
    gradients blind to gain. Returns the patch's mean and its length."""
    half, middle = np.float32(0.5), _STRIDE + 1
    sum_x = sum_y = total = np.float32(0.0)
    for k in range(_LENGTH):
        x = half * (scratch[k + middle + 1] - scratch[k + middle - 1])
        y = half * (scratch[k + middle + _STRIDE] - scratch[k + 1])
        scratch[_GRADIENT_X + k], scratch[_GRADIENT_Y + k] = x, y
        sum_x, sum_y = sum_x + _MASK[k] * x, sum_y + _MASK[k] * y
        total += _MASK[k] * scratch[k + middle]
    share = np.float32(1 / _SIDE**2)
    along_x = along_y = energy = np.float32(0.0)
    for k in range(_LENGTH):
        value = scratch[_TEMPLATE + k] = _MASK[k] * (scratch[k + middle] - share * total)
        along_x = along_x + value * scratch[_GRADIENT_X + k]
        along_y = along_y + value * scratch[_GRADIENT_Y + k]
        energy += value * value
    energy = max(energy, np.float32(_MIN_ENERGY))
    along_x, along_y = along_x / energy, along_y / energy
    for k in range(_LENGTH):
        value = scratch[_TEMPLATE + k]
        scratch[_GRADIENT_X + k] = _MASK[k] * (
            scratch[_GRADIENT_X + k] - share * sum_x - along_x * value
        )
        scratch[_GRADIENT_Y + k] = _MASK[k] * (
            scratch[_GRADIENT_Y + k] - share * sum_y - along_y * value
        )
    return float(share * total), math.sqrt(energy)


@kernel
def _hessian(scratch: Array) -> tuple[float, float, float]:
    a = b = c = np.float32(0.0)
    for k in range(_LENGTH):
        x, y = scratch[_GRADIENT_X + k], scratch[_GRADIENT_Y + k]
        a, b, c = a + x * x, b + x * y, c + y * y
    ridge = 0.01 * float(a + c) + 1.0  # on an edge, do not slide along it
    return float(a) + ridge, float(b), float(c) + ridge


@kernel
def _compare(
    block: Array, u: np.float32, v: np.float32, scratch: Array, mean: float
) -> tuple[float, float, float]:
    """The products of the fetched patch, at unit length, with the template and its gradients."""
    total = energy = correlation = along_x = along_y = np.float32(0.0)
    for k in range(_LENGTH):
        value = _MASK[k] * (_blend(block, k, u, v) - np.float32(mean))
        total, energy = total + value, energy + value * value
        correlation += value * scratch[_TEMPLATE + k]
        along_x += value * scratch[_GRADIENT_X + k]
        along_y += value * scratch[_GRADIENT_Y + k]
    length = math.sqrt(max(float(energy) - float(total) ** 2 / _SIDE**2, _MIN_ENERGY))
    return float(correlation) / length, float(along_x) / length, float(along_y) / length


@kernel
def _flow_level(before: Array, after: Array, pixels: Array, found: Array, scale: float) -> Array:
    block = np.zeros(_FRAMED + _STRIDE + 1, dtype=np.uint8)
    scratch, scores = np.zeros(_TEMPLATE + _LENGTH, dtype=np.float32), np.zeros(len(pixels))
    radius = 0.5 * (_SIDE - 1)
    for point in range(len(pixels)):
        x, y = pixels[point, 0] * scale, pixels[point, 1] * scale
        u, v = _fetch(before, x - radius - 1, y - radius - 1, block)
        for k in range(_FRAMED):
            scratch[k] = _blend(block, k, u, v)
        mean, length = _prepare(scratch)
        a, b, c = _hessian(scratch)
        gain = length / (a * c - b * b)
        x, y = found[point, 0] * scale, found[point, 1] * scale
        for _ in range(_MAX_STEPS):
            u, v = _fetch(after, x - radius, y - radius, block)
            correlation, along_x, along_y = _compare(block, u, v, scratch, mean)
            dx, dy = gain * (c * along_x - b * along_y), gain * (a * along_y - b * along_x)
            x, y, score = x - dx, y - dy, correlation / length
            if score > max(scores[point], _MIN_SCORE):
                scores[point], found[point, 0], found[point, 1] = score, x / scale, y / scale
            if dx * dx + dy * dy < (0.01 if scale < 1 else 0.001):
                break
    return scores
