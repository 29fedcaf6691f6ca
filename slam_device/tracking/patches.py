"""Affine template alignment, which locates a tracked corner to a fraction of a pixel.

Flow alone drifts. So each point keeps its first patch, and every frame is aligned to that with an
affine warp and a free gain and offset.

For a template T and an image I, each less its mean over the patch, `align` seeks the pixel p and
the 2x2 warp A that minimise

    sum over x of (g I(p + A x) - T(x))^2 + s |change of A|^2,     g = |T| / |I|

by inverse compositional Gauss-Newton steps, so that the Hessian is the template's and is factored
once. The prior weight s holds the warp where the patch says little. With D the template's six
derivatives by p and A, taking out offset and gain turns any product D'V into

    D'V - (D'1) (1'V) / n - (D'T) (T'V) / |T|^2

A patch lies in one flat row of the scratch array, padded to whole vectors.
"""

import math

import numpy as np

from slam_core import work
from slam_core.arrays import Array, Whole, kernel
from slam_core.optimise.dense import factor_in_place, solve_in_place

RADIUS_PX = 6
_SIDE = 2 * RADIUS_PX + 1
_AREA, _PADDED = _SIDE * _SIDE, 176
_PADDING = ((0, 0), (0, _PADDED - _AREA))
_DOWN, _ACROSS = np.pad(np.indices((_SIDE, _SIDE)).reshape(2, -1) - RADIUS_PX, _PADDING).astype(
    np.float32
)
_MASK = (np.arange(_PADDED) < _AREA).astype(np.float32)
_GRADIENT_X, _GRADIENT_Y, _TEMPLATE, _IMAGE, _RIGHTWARDS, _DOWNWARDS = range(
    0, 6 * _PADDED, _PADDED
)
# Of each derivative: the gradient in it, and its factor among 1, across and down.
_GRADIENT_OF, _FACTOR_OF = (0, 1, 0, 0, 1, 1), (0, 0, 1, 2, 1, 2)
_PRODUCT_OF = ((0, 1, 2), (1, 3, 4), (2, 4, 5))  # of two factors, among `_moments`
TEMPLATE_SIDE = _SIDE + 2  # one more pixel all round, for the gradient
_MIN_ENERGY = 16.0  # of a patch; less is lost in the rounding of its sums
_MAX_STEPS = 8
_CONVERGED_PX = 0.05  # after a step this small, the next would be lost in the noise
_ABORT_ITERATION, _ABORT_CORRELATION = 2, 0.55  # give up if still below this by then
# Holds the warp near its last value where the patch says little about it, as a share of the
# patch's own gradient energy.
_WARP_PRIOR = 0.5


def cut_templates(image: Array, pixels: Array) -> Array:
    """The patch around each pixel."""
    templates = np.empty((len(pixels), TEMPLATE_SIDE, TEMPLATE_SIDE), dtype=np.uint8)
    _cut(image, np.ascontiguousarray(pixels, dtype=float), templates)
    return templates


def align(
    image: Array, templates: Array, pixels: Array, warps: Array
) -> tuple[Array, Array, Array]:
    """Pixels and 2x2 warps at which the templates fit best, and the correlation there."""
    pixels, warps = np.array(pixels, order="C"), np.array(warps, order="C")
    work.count("aligned_patch", len(pixels))
    scores = np.empty(len(pixels))
    _align(image, templates, pixels, warps, scores)
    return pixels, warps, scores


@kernel
def _bilinear(image: Array, x: float, y: float) -> float:
    """The image at a point that is inside it."""
    column, row = np.uint32(x), np.uint32(y)
    right, below = column + np.uint32(1), row + np.uint32(1)
    u, v = np.float32(x) - np.float32(column), np.float32(y) - np.float32(row)
    a, b = np.float32(image[row, column]), np.float32(image[row, right])
    c, d = np.float32(image[below, column]), np.float32(image[below, right])
    top, bottom = a + u * (b - a), c + u * (d - c)
    return top + v * (bottom - top)  # type: ignore[return-value]


@kernel
def _sample_square(image: Array, x: float, y: float, side: Whole, out: Array) -> None:
    """A square centred on (x, y), row by row; beyond its edge the image repeats the edge."""
    left, top = x - 0.5 * (side - 1), y - 0.5 * (side - 1)
    height, width = image.shape
    if left >= 0 and top >= 0 and left + side < width and top + side < height:
        column, row = int(left), int(top)
        u, v = np.float32(left - column), np.float32(top - row)
        for i in range(side):
            upper, lower = np.uint64(row + i), np.uint64(row + i + 1)
            for j in range(side):
                here, right = np.uint64(column + j), np.uint64(column + j + 1)
                a, b = np.float32(image[upper, here]), np.float32(image[upper, right])
                c, d = np.float32(image[lower, here]), np.float32(image[lower, right])
                a, c = a + u * (b - a), c + u * (d - c)
                out[np.uint64(i * side + j)] = a + v * (c - a)
        return
    for i in range(side):
        for j in range(side):
            out[i * side + j] = _bilinear(
                image, min(max(left + j, 0.0), width - 1.01), min(max(top + i, 0.0), height - 1.01)
            )


@kernel
def _cut(image: Array, pixels: Array, templates: Array) -> None:
    side = templates.shape[1]
    square = np.empty(side * side, dtype=np.float32)
    for point in range(len(pixels)):
        _sample_square(image, pixels[point, 0], pixels[point, 1], side, square)
        for i in range(side):
            for j in range(side):
                templates[point, i, j] = np.uint8(square[i * side + j] + 0.5)


@kernel
def _moments(scratch: Array, first: Whole, second: Whole) -> tuple[np.float32, ...]:
    """The sums of two rows' product times 1, x, y, xx, xy and yy."""
    one = x = y = xx = xy = yy = np.float32(0.0)
    for k in range(_PADDED):
        value = scratch[np.uint64(first + k)] * scratch[np.uint64(second + k)]
        across, down = value * _ACROSS[k], value * _DOWN[k]
        one, x, y = one + value, x + across, y + down
        xx, xy, yy = xx + across * _ACROSS[k], xy + across * _DOWN[k], yy + down * _DOWN[k]
    return one, x, y, xx, xy, yy


@kernel
def _products(scratch: Array, row: Whole) -> tuple[np.float32, ...]:
    """A row V against the six derivatives, then 1'V, V'V and T'V."""
    a = b = c = d = e = f = total = energy = correlation = np.float32(0.0)
    for k in range(_PADDED):
        value = scratch[np.uint64(row + k)]
        x, y = value * scratch[_GRADIENT_X + k], value * scratch[_GRADIENT_Y + k]
        a, c, d = a + x, c + x * _ACROSS[k], d + x * _DOWN[k]
        b, e, f = b + y, e + y * _ACROSS[k], f + y * _DOWN[k]
        total, energy = total + value, energy + value * value
        correlation += value * scratch[_TEMPLATE + k]
    return a, b, c, d, e, f, total, energy, correlation


@kernel
def _unpack(templates: Array, point: int, scratch: Array) -> np.float32:
    """Write the template less its mean, and its gradients; return the mean."""
    for i in range(TEMPLATE_SIDE):
        for j in range(TEMPLATE_SIDE):
            scratch[_IMAGE + i * TEMPLATE_SIDE + j] = templates[point, i, j]
    half, total = np.float32(0.5), np.float32(0.0)
    for i in range(_SIDE):
        for j in range(_SIDE):
            k, at = i * _SIDE + j, _IMAGE + (i + 1) * TEMPLATE_SIDE + j + 1
            scratch[_GRADIENT_X + k] = half * (scratch[at + 1] - scratch[at - 1])
            scratch[_GRADIENT_Y + k] = half * (
                scratch[at + TEMPLATE_SIDE] - scratch[at - TEMPLATE_SIDE]
            )
            scratch[_TEMPLATE + k] = scratch[at]
    for k in range(_PADDED):
        total += scratch[_TEMPLATE + k]
    mean = total / np.float32(_AREA)
    for k in range(_PADDED):
        scratch[_TEMPLATE + k] -= _MASK[k] * mean
    return mean


@kernel
def _prepare(scratch: Array, photometric: Array, hessian: Array) -> tuple[float, float]:
    """Write D'1 / n and D'T / |T|^2, and the Hessian; return |T| and the warp prior's weight."""
    for k in range(_PADDED):
        scratch[_IMAGE + k] = _MASK[k]
    with_one = _products(scratch, np.int64(_IMAGE))
    with_template = _products(scratch, np.int64(_TEMPLATE))
    energy = max(float(with_template[7]), _MIN_ENERGY)
    x, y = np.int64(_GRADIENT_X), np.int64(_GRADIENT_Y)
    moments = _moments(scratch, x, x), _moments(scratch, x, y), _moments(scratch, y, y)
    for i in range(6):
        photometric[0, i], photometric[1, i] = with_one[i] / _AREA, with_template[i] / energy
        for j in range(i + 1):
            whole = moments[_GRADIENT_OF[i] + _GRADIENT_OF[j]]
            hessian[i, j] = whole[_PRODUCT_OF[_FACTOR_OF[i]][_FACTOR_OF[j]]]
            hessian[i, j] -= photometric[0, i] * with_one[j] + photometric[1, i] * with_template[j]
    prior_weight = _WARP_PRIOR * (hessian[0, 0] + hessian[1, 1])
    for i in range(2, 6):
        hessian[i, i] += prior_weight
    return math.sqrt(energy), prior_weight


@kernel
def _sample_warped(
    image: Array, warp: tuple[float, ...], mean: np.float32, packed: Array, scratch: Array
) -> bool:
    """Write the image under a template at (x, y) with the warp (a, b, c, d), less `mean`. False
    if that reaches outside the image."""
    x, y, a, b, c, d = warp
    reach_x, reach_y = RADIUS_PX * (abs(a) + abs(b)), RADIUS_PX * (abs(c) + abs(d))
    height, width = image.shape
    if not (reach_x < x < width - 1.01 - reach_x and reach_y < y < height - 1.01 - reach_y):
        return False
    # Three passes, so that all but the fetching of pixels runs on vectors.
    left, top = int(x - reach_x), int(y - reach_y)
    x32, y32 = np.float32(x - left), np.float32(y - top)
    a32, b32, c32, d32 = np.float32(a), np.float32(b), np.float32(c), np.float32(d)
    for k in range(_PADDED):
        u, v = x32 + a32 * _ACROSS[k] + b32 * _DOWN[k], y32 + c32 * _ACROSS[k] + d32 * _DOWN[k]
        column, row = np.int32(u), np.int32(v)
        scratch[_RIGHTWARDS + k], scratch[_DOWNWARDS + k] = (
            u - np.float32(column),
            v - np.float32(row),
        )
        packed[k] = row * width + column
    one, below, start = np.uint64(1), np.uint64(width), np.uint64(top * width + left)
    for k in range(_AREA):  # the four neighbours become the bytes of one number
        at = start + np.uint64(packed[k])
        upper = np.uint16(image.flat[at] | image.flat[at + one] << 8)
        lower = np.uint16(image.flat[at + below] | image.flat[at + below + one] << 8)
        packed[k] = upper | lower << 16
    for k in range(_PADDED):
        four, u, v = packed[k], scratch[_RIGHTWARDS + k], scratch[_DOWNWARDS + k]
        first, second = np.float32(np.uint8(four)), np.float32(np.uint8(four >> 8))
        third, fourth = np.float32(np.uint8(four >> 16)), np.float32(np.uint8(four >> 24))
        first, third = first + u * (second - first), third + u * (fourth - third)
        scratch[_IMAGE + k] = _MASK[k] * (first + v * (third - first) - mean)
    return True


@kernel
def _compose_inverse(pixels: Array, warps: Array, point: int, step: Array) -> None:
    """Compose the warp with the inverse of a small warp of the template."""
    a, b, c, d = 1.0 + step[2], step[3], step[4], 1.0 + step[5]
    determinant = a * d - b * c
    for i in range(2):
        left, right = warps[point, i, 0], warps[point, i, 1]
        left, right = (left * d - right * c) / determinant, (right * a - left * b) / determinant
        warps[point, i, 0], warps[point, i, 1] = left, right
        pixels[point, i] -= left * step[0] + right * step[1]


@kernel
def _align(image: Array, templates: Array, pixels: Array, warps: Array, scores: Array) -> None:
    scratch, packed = np.zeros(6 * _PADDED, dtype=np.float32), np.zeros(_PADDED, dtype=np.uint32)
    hessian, photometric, step, moved = np.zeros((6, 6)), np.zeros((2, 6)), np.zeros(6), np.zeros(6)
    for point in range(len(pixels)):
        scores[point] = 0.0
        mean = _unpack(templates, point, scratch)
        length, prior_weight = _prepare(scratch, photometric, hessian)
        if not factor_in_place(hessian):
            continue
        for iteration in range(_MAX_STEPS):
            x, y, scores[point] = pixels[point, 0], pixels[point, 1], 0.0
            a, b = warps[point, 0, 0], warps[point, 0, 1]
            c, d = warps[point, 1, 0], warps[point, 1, 1]
            if not _sample_warped(image, (x, y, a, b, c, d), mean, packed, scratch):
                break
            products = _products(scratch, np.int64(_IMAGE))
            total, correlation = float(products[6]), float(products[8])
            energy = float(products[7]) - total * total / _AREA
            if energy < _MIN_ENERGY:
                break
            gain = length / math.sqrt(energy)
            scores[point] = gain * correlation / (length * length)
            if iteration >= _ABORT_ITERATION and scores[point] < _ABORT_CORRELATION:
                break
            for i in range(6):
                moved[i] = moved[i] + step[i] if iteration else 0.0
                gradient = products[i] - photometric[0, i] * total - photometric[1, i] * correlation
                step[i] = gain * gradient - (prior_weight * moved[i] if i > 1 else 0.0)
            solve_in_place(hessian, step)
            _compose_inverse(pixels, warps, point, step)
            if step[0] * step[0] + step[1] * step[1] < _CONVERGED_PX**2:
                break
