"""Affine template alignment, which locates a tracked corner to a fraction of a pixel.

Flow alone drifts. So each point keeps its first patch, and every frame is aligned to that with an
affine warp and a free gain and offset.

For a template T and an image I, each less its mean over the patch, `align` seeks the pixel p and
the 2x2 warp A that minimise

    sum over x of (g I(p + A x) - T(x))^2 + s |change of A|^2,     g = |T| / |I|

by inverse compositional Gauss-Newton steps, so that the Hessian is the template's and is inverted
once. The prior weight s holds the warp where the patch says little. With D the template's six
derivatives by p and A, taking out offset and gain turns any product D'V into

    D'V - (D'1) (1'V) / n - (D'T) (T'V) / |T|^2

A patch lies in one flat row of the scratch array, padded to whole vectors.
"""

import math

import numpy as np

from slam_core import work
from slam_core.arrays import Array, Whole, kernel
from slam_core.lanes import (
    LANES,
    between,
    inlined,
    larger,
    load,
    smaller,
    splat,
    store,
    total,
    whole,
)

RADIUS_PX = 6
_SIDE = 2 * RADIUS_PX + 1
_AREA, _PADDED = _SIDE * _SIDE, 176
_PADDING = ((0, 0), (0, _PADDED - _AREA))
_DOWN, _ACROSS = np.pad(np.indices((_SIDE, _SIDE)).reshape(2, -1) - RADIUS_PX, _PADDING).astype(
    np.float32
)
_MASK = (np.arange(_PADDED) < _AREA).astype(np.float32)
_RAMP = np.arange(LANES, dtype=np.float32)
_GRADIENT_X, _GRADIENT_Y, _TEMPLATE = range(0, 3 * _PADDED, _PADDED)
_INVERSE = 6 * LANES  # where it follows the Hessian's rows
_IDENTITY = np.eye(6, LANES, dtype=np.float32)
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
    _cut(np.ascontiguousarray(image), np.ascontiguousarray(pixels, dtype=float), templates)
    return templates


def align(
    image: Array, templates: Array, pixels: Array, warps: Array
) -> tuple[Array, Array, Array]:
    """Pixels and 2x2 warps at which the templates fit best, and the correlation there."""
    pixels, warps = np.array(pixels, order="C"), np.array(warps, order="C")
    work.count("aligned_patch", len(pixels))
    scores = np.empty(len(pixels))
    _align(np.ascontiguousarray(image), np.ascontiguousarray(templates), pixels, warps, scores)
    return pixels, warps, scores


@inlined
def interpolate(image: Array, origin: Whole, points: Array, offsets: Array, count: Whole) -> None:
    """Replace the first row of `points` (2, n) by the image at those x and y >= 0 from the pixel
    with the index `origin`. `offsets` is scratch, and `count` is of whole vectors' lanes."""
    width, second = image.shape[1], points.shape[1]
    for k in range(0, count, LANES):  # a pass of its own, so that no load waits for its address
        x, y = load(points, k), load(points, second + k)
        store(offsets, k, whole(y) * width + whole(x))
        store(points, k, x - whole(x))
        store(points, second + k, y - whole(y))
    for k in range(0, count, LANES):
        upper = between(image, origin, offsets, k, load(points, k))
        lower = between(image, origin + width, offsets, k, load(points, k))
        store(points, k, upper + (lower - upper) * load(points, second + k))


@kernel
def _write_block_at_edge(
    image: Array, left: float, top: float, rows: Whole, out: Array, at: Whole
) -> None:
    """Beyond its edge the image repeats the edge."""
    height, width = image.shape
    x = smaller(larger(load(_RAMP, 0) + left, splat(0.0)), splat(width - 1.01))
    offsets = np.empty(LANES, dtype=np.uint32)
    store(offsets, 0, x)
    top = min(top, height) if top > -rows else -float(rows)
    row, upper = math.floor(top), splat(0.0)
    for i in range(rows + 1):
        lower = between(image, min(max(row + i, 0), height - 1) * width, offsets, 0, x - whole(x))
        if i:
            store(out, at + (i - 1) * LANES, upper + (lower - upper) * (top - row))
        upper = lower


@inlined
def write_block(image: Array, left: float, top: float, rows: Whole, out: Array, at: Whole) -> None:
    """Write rows of `LANES` pixels from a corner on, one after the other from the index `at`."""
    height, width = image.shape
    if (left >= 0) & (left < width - LANES) & (top >= 0) & (top < height - rows):
        index, u, v = int(top) * width + int(left), left - int(left), top - int(top)
        upper = splat(0.0)
        for i in range(rows + 1):
            lower = load(image, index + i * width)
            lower = lower + (load(image, index + i * width + 1) - lower) * u
            if i:
                store(out, at + (i - 1) * LANES, upper + (lower - upper) * v)
            upper = lower
    else:
        _write_block_at_edge(image, left, top, rows, out, at)


@kernel
def _cut(image: Array, pixels: Array, templates: Array) -> None:
    block, side = np.empty(TEMPLATE_SIDE * LANES, dtype=np.float32), np.int64(TEMPLATE_SIDE)
    for point in range(len(pixels)):
        left, top = pixels[point, 0] - RADIUS_PX - 1, pixels[point, 1] - RADIUS_PX - 1
        for j in (0, TEMPLATE_SIDE - LANES):
            write_block(image, left + j, top, side, block, np.int64(0))
            for i in range(side):
                store(templates, (point * side + i) * side + j, load(block, i * LANES) + 0.5)


@kernel
def _moments(scratch: Array, first: Whole, second: Whole) -> tuple[float, ...]:
    """The sums of two rows' product times 1, x, y, xx, xy and yy."""
    one = x = y = xx = xy = yy = splat(0.0)
    for k in range(0, _PADDED, LANES):
        value = load(scratch, first + k) * load(scratch, second + k)
        i, j = load(_DOWN, k), load(_ACROSS, k)
        across, down = value * j, value * i
        one, x, y = one + value, x + across, y + down
        xx, xy, yy = xx + across * j, xy + across * i, yy + down * i
    return total(one), total(x), total(y), total(xx), total(xy), total(yy)


@kernel
def _products(scratch: Array, values: Array, row: Whole) -> tuple[float, ...]:
    """A row V against the six derivatives, then 1'V, V'V and T'V."""
    a = b = c = d = e = f = plain = energy = correlation = splat(0.0)
    for k in range(0, _PADDED, LANES):
        value, across, down = load(values, row + k), load(_ACROSS, k), load(_DOWN, k)
        x, y = value * load(scratch, _GRADIENT_X + k), value * load(scratch, _GRADIENT_Y + k)
        a, c, d = a + x, c + x * across, d + x * down
        b, e, f = b + y, e + y * across, f + y * down
        plain, energy = plain + value, energy + value * value
        correlation = correlation + value * load(scratch, _TEMPLATE + k)
    derivatives = total(a), total(b), total(c), total(d), total(e), total(f)
    return derivatives + (total(plain), total(energy), total(correlation))  # noqa: RUF005


@kernel
def _unpack(templates: Array, point: int, scratch: Array) -> float:
    """Write the template less its mean, and its gradients; return the mean."""
    for i in range(_SIDE):
        for j in (0, _SIDE - LANES):
            k, at = i * _SIDE + j, (point * TEMPLATE_SIDE + i + 1) * TEMPLATE_SIDE + j + 1
            x = load(templates, at + 1) - load(templates, at - 1)
            y = load(templates, at + TEMPLATE_SIDE) - load(templates, at - TEMPLATE_SIDE)
            store(scratch, _GRADIENT_X + k, x * 0.5)
            store(scratch, _GRADIENT_Y + k, y * 0.5)
            store(scratch, _TEMPLATE + k, load(templates, at))
    plain = splat(0.0)
    for k in range(0, _PADDED, LANES):
        plain = plain + load(scratch, _TEMPLATE + k)
    mean = total(plain) / _AREA
    for k in range(0, _PADDED, LANES):
        store(scratch, _TEMPLATE + k, load(scratch, _TEMPLATE + k) - load(_MASK, k) * mean)
    return mean


@kernel
def _prepare(scratch: Array, photometric: Array, system: Array) -> tuple[float, float]:
    """Write D'1 / n and D'T / |T|^2, and the Hessian; return |T| and the warp prior's weight."""
    with_one = _products(scratch, _MASK, np.int64(0))
    with_template = _products(scratch, scratch, np.int64(_TEMPLATE))
    energy = max(with_template[7], _MIN_ENERGY)
    x, y = np.int64(_GRADIENT_X), np.int64(_GRADIENT_Y)
    moments = _moments(scratch, x, x), _moments(scratch, x, y), _moments(scratch, y, y)
    for i in range(6):
        photometric[0, i], photometric[1, i] = with_one[i] / _AREA, with_template[i] / energy
        for j in range(6):
            whole = moments[_GRADIENT_OF[i] + _GRADIENT_OF[j]]
            system[i, j] = whole[_PRODUCT_OF[_FACTOR_OF[i]][_FACTOR_OF[j]]] - (
                with_one[i] / _AREA * with_one[j] + with_template[i] / energy * with_template[j]
            )
    prior_weight = _WARP_PRIOR * float(system[0, 0] + system[1, 1])
    for i in range(2, 6):
        system[i, i] += prior_weight
    return math.sqrt(energy), prior_weight


@kernel
def _invert(system: Array) -> bool:
    """Write the Hessian's inverse by Gauss-Jordan elimination; False unless it is positive."""
    for k in range(0, _INVERSE, LANES):
        store(system, _INVERSE + k, load(_IDENTITY, k))
    for i in range(6):
        if not system[i, i] > 0:
            return False
        scale = np.float32(1) / system[i, i]
        left, right = load(system, i * LANES) * scale, load(system, _INVERSE + i * LANES) * scale
        for j in range(6):
            factor, k = system[j, i], j * LANES
            store(system, k, load(system, k) - left * factor)
            store(system, _INVERSE + k, load(system, _INVERSE + k) - right * factor)
        store(system, i * LANES, left)
        store(system, _INVERSE + i * LANES, right)
    return True


@inlined
def _sample_warped(
    image: Array, warp: tuple[float, ...], mean: float, patch: Array, offsets: Array
) -> bool:
    """Write the image under a template at (x, y) with the warp (a, b, c, d), less `mean`, into
    the patch's first row. False if that reaches outside the image."""
    x, y, a, b, c, d = warp
    reach_x, reach_y = RADIUS_PX * (abs(a) + abs(b)), RADIUS_PX * (abs(c) + abs(d))
    height, width = image.shape
    if not (reach_x < x < width - 1.01 - reach_x and reach_y < y < height - 1.01 - reach_y):
        return False
    left, top = int(x - reach_x), int(y - reach_y)
    for k in range(0, _PADDED, LANES):
        across, down = load(_ACROSS, k), load(_DOWN, k)
        store(patch, k, across * a + (down * b + (x - left)))
        store(patch, _PADDED + k, across * c + (down * d + (y - top)))
    interpolate(image, top * width + left, patch, offsets, np.int64(_PADDED))
    for k in range(0, _PADDED, LANES):
        store(patch, k, load(_MASK, k) * (load(patch, k) - mean))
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
    scratch, system = np.zeros(3 * _PADDED, np.float32), np.zeros((12, LANES), np.float32)
    patch, offsets = np.zeros((2, _PADDED), np.float32), np.zeros(_PADDED, np.uint32)
    photometric, step, moved = np.zeros((2, 6)), np.zeros(LANES, np.float32), np.zeros(6)
    for point in range(len(pixels)):
        scores[point] = 0.0
        mean = _unpack(templates, point, scratch)
        length, prior_weight = _prepare(scratch, photometric, system)
        if not _invert(system):
            continue
        for iteration in range(_MAX_STEPS):
            x, y, scores[point] = pixels[point, 0], pixels[point, 1], 0.0
            a, b = warps[point, 0, 0], warps[point, 0, 1]
            c, d = warps[point, 1, 0], warps[point, 1, 1]
            if not _sample_warped(image, (x, y, a, b, c, d), mean, patch, offsets):
                break
            products = _products(scratch, patch, np.int64(0))
            plain, correlation = products[6], products[8]
            energy = products[7] - plain * plain / _AREA
            if energy < _MIN_ENERGY:
                break
            gain = length / math.sqrt(energy)
            scores[point] = gain * correlation / (length * length)
            if iteration >= _ABORT_ITERATION and scores[point] < _ABORT_CORRELATION:
                break
            solution = splat(0.0)
            for i in range(6):
                moved[i] = moved[i] + step[i] if iteration else 0.0
                gradient = products[i] - photometric[0, i] * plain - photometric[1, i] * correlation
                gradient = gain * gradient - (prior_weight * moved[i] if i > 1 else 0.0)
                solution = solution + load(system, _INVERSE + i * LANES) * gradient
            store(step, 0, solution)
            _compose_inverse(pixels, warps, point, step)
            if step[0] * step[0] + step[1] * step[1] < _CONVERGED_PX**2:
                break
