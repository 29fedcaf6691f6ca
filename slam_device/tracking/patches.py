"""Follows image patches: from frame to frame by optical flow, then exactly against a template.

Flow alone drifts. So each point keeps the patch that it was first seen with, and every frame is
aligned to that patch with an affine warp and a free gain and offset.

For a template T and an image I, each less its mean over the patch, `align` seeks the pixel p and
the 2x2 warp A that minimise

    sum over x of (g I(p + A x) - T(x))^2 + s |change of A|^2,     g = |T| / |I|

by inverse compositional Gauss-Newton steps, so that the Hessian is the template's and is factored
once. The stiffness s holds the warp where the patch says little. `flow` does the same for p alone.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from slam_core.arrays import Array, Whole, kernel
from slam_core.optimise.dense import factor_in_place, solve_in_place

RADIUS_PX = 6
_SIDE = 2 * RADIUS_PX + 1
_AREA = _SIDE * _SIDE
_DOWN, _ACROSS = np.indices((_SIDE, _SIDE), dtype=np.float32).reshape(2, -1) - RADIUS_PX
TEMPLATE_SIDE = _SIDE + 2  # one more pixel all round, for the gradient
_FLOW_SIDE = 8
_COARSEST_PX = 28  # the short side of the top of the pyramid is at least this
_MAX_STEPS = 8
_SETTLED_PX = 0.05  # after a step this small, the next would be lost in the noise
_PATIENCE, _HOPELESS = 2, 0.55  # an alignment still below this correlation by then is given up
# Holds the warp near its last value where the patch says little about it, as a share of the
# patch's own gradient energy.
_WARP_STIFFNESS = 0.5


class _Scratch(NamedTuple):
    """Room for sampling one warped patch."""

    fractions: Array  # (2, area) of a pixel, across and down
    indices: Array  # (area,) of the upper left neighbours
    corners: Array  # (4, area) the four neighbours' values


def build_pyramid(image: Array) -> list[Array]:
    """The image and its halvings."""
    levels = [np.ascontiguousarray(image)]
    while min(levels[-1].shape) >= 2 * _COARSEST_PX:
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


def flow(before: list[Array], after: list[Array], pixels: Array, guesses: Array) -> Array:
    """Where pixels went, coarse to fine from the guesses, to about half a pixel."""
    found = np.array(guesses, dtype=float, order="C")
    for level in range(len(before) - 1, 0, -1):
        _flow_level(before[level], after[level], pixels, found, 0.5**level)
    return found


def whole_image_shift(before: list[Array], after: list[Array]) -> Array:
    """How far the image went, up to a third of its size, to some tens of pixels."""
    height, width = before[-1].shape
    top, left = height // 3, width // 3
    small = [each[-1].astype(np.float32) for each in (before, after)]
    first, second = (each - cv2.blur(each, (7, 7)) for each in small)
    padded = cv2.copyMakeBorder(second, top, top, left, left, cv2.BORDER_CONSTANT)
    x, y = cv2.minMaxLoc(cv2.matchTemplate(padded, first, cv2.TM_CCORR_NORMED))[3]
    return np.array([x - left, y - top]) * 2.0 ** (len(before) - 1)


def refine_flow(before: Array, after: Array, pixels: Array, guesses: Array) -> tuple[Array, Array]:
    """Flow at full resolution, and the correlation of each pair of patches."""
    found = np.array(guesses, dtype=float, order="C")
    return found, _flow_level(before, after, pixels, found, 1.0)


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
def _dot(rows: Array, i: Whole, j: Whole) -> float:
    total = np.float32(0.0)
    for k in range(rows.shape[1]):
        total += rows[i, k] * rows[j, k]
    return float(total)


@kernel
def _centre(rows: Array, i: Whole) -> float:
    """Take a row's mean off it; return its length."""
    total = np.float32(0.0)
    for k in range(rows.shape[1]):
        total += rows[i, k]
    mean = total / np.float32(rows.shape[1])
    for k in range(rows.shape[1]):
        rows[i, k] -= mean
    return math.sqrt(_dot(rows, i, i)) + 1e-3


@kernel
def _ignore_lighting(rows: Array, count: Whole) -> float:
    """Make the first `count` rows blind to gain and offset of the template, which is the next
    row; return the template's length."""
    length = _centre(rows, count)
    for i in range(count):
        _centre(rows, i)
        share = np.float32(_dot(rows, i, count) / (length * length))
        for k in range(rows.shape[1]):
            rows[i, k] -= share * rows[count, k]
    return length


@kernel
def _flow_level(before: Array, after: Array, pixels: Array, found: Array, scale: float) -> Array:
    side, wide = np.int64(_FLOW_SIDE), np.int64(_FLOW_SIDE + 2)
    framed = np.empty(wide * wide, dtype=np.float32)
    rows = np.empty((4, side * side), dtype=np.float32)  # gradients x and y, template, image
    template, current = np.int64(2), np.int64(3)
    sampled, scores = rows[3], np.zeros(len(pixels))
    for point in range(len(pixels)):
        _sample_square(before, pixels[point, 0] * scale, pixels[point, 1] * scale, wide, framed)
        for i in range(_FLOW_SIDE):
            for j in range(_FLOW_SIDE):
                at, k = (i + 1) * (_FLOW_SIDE + 2) + j + 1, i * _FLOW_SIDE + j
                rows[0, k] = np.float32(0.5) * (framed[at + 1] - framed[at - 1])
                rows[1, k] = np.float32(0.5) * (framed[at + wide] - framed[at - wide])
                rows[2, k] = framed[at]
        length = _ignore_lighting(rows, template)
        along, down = np.int64(0), np.int64(1)
        a, b, c = _dot(rows, along, along), _dot(rows, along, down), _dot(rows, down, down)
        ridge = 0.01 * (a + c) + 1.0  # on an edge, do not slide along it
        a, c = a + ridge, c + ridge
        x, y = found[point, 0] * scale, found[point, 1] * scale
        for _ in range(_MAX_STEPS):
            _sample_square(after, x, y, side, sampled)
            gain = length / _centre(rows, current)
            score = gain * _dot(rows, template, current) / (length * length)
            u, v = gain * _dot(rows, along, current), gain * _dot(rows, down, current)
            dx, dy = (c * u - b * v) / (a * c - b * b), (a * v - b * u) / (a * c - b * b)
            x, y = x - dx, y - dy
            if score > max(scores[point], 0.6):  # a level that fails leaves the guess alone
                scores[point], found[point, 0], found[point, 1] = score, x / scale, y / scale
            if dx * dx + dy * dy < (0.01 if scale < 1 else 0.001):
                break
    return scores


@kernel
def _prepare(templates: Array, point: int, rows: Array, hessian: Array) -> tuple[float, float]:
    """Fill the six derivative rows, the template row and the Hessian; return the template's
    length and the stiffness of the warp."""
    for i in range(_SIDE):
        for j in range(_SIDE):
            k, row, column = np.uint64(i * _SIDE + j), np.uint64(i + 1), np.uint64(j + 1)
            one = np.uint64(1)
            right, left = templates[point, row, column + one], templates[point, row, column - one]
            below, above = templates[point, row + one, column], templates[point, row - one, column]
            rows[0, k] = np.float32(0.5) * (np.float32(right) - np.float32(left))
            rows[1, k] = np.float32(0.5) * (np.float32(below) - np.float32(above))
            rows[6, k] = templates[point, row, column]
    for n in range(_AREA):
        rows[2, n], rows[3, n] = rows[0, n] * _ACROSS[n], rows[0, n] * _DOWN[n]
        rows[4, n], rows[5, n] = rows[1, n] * _ACROSS[n], rows[1, n] * _DOWN[n]
    length = _ignore_lighting(rows, len(hessian))
    for i in range(6):
        for j in range(i + 1):
            hessian[i, j] = _dot(rows, i, j)
    stiffness = _WARP_STIFFNESS * (hessian[0, 0] + hessian[1, 1])
    for i in range(2, 6):
        hessian[i, i] += stiffness
    return length, stiffness


@kernel
def _sample_warped(
    image: Array,
    pixels: Array,
    warps: Array,
    point: int,
    scratch: _Scratch,
    out: Array,
) -> bool:
    """The image under a warped template; False if that reaches outside it."""
    work, indices, corners = scratch
    x, y = pixels[point, 0], pixels[point, 1]
    a, b, c, d = warps[point, 0, 0], warps[point, 0, 1], warps[point, 1, 0], warps[point, 1, 1]
    reach_x, reach_y = RADIUS_PX * (abs(a) + abs(b)), RADIUS_PX * (abs(c) + abs(d))
    height, width = image.shape
    if not (reach_x < x < width - 1.01 - reach_x and reach_y < y < height - 1.01 - reach_y):
        return False
    # Three passes, so that all but the fetching of pixels runs on vectors.
    left, top = int(x - reach_x), int(y - reach_y)
    x32, y32 = np.float32(x - left), np.float32(y - top)
    a32, b32, c32, d32 = np.float32(a), np.float32(b), np.float32(c), np.float32(d)
    for k in range(_AREA):
        u, v = x32 + a32 * _ACROSS[k] + b32 * _DOWN[k], y32 + c32 * _ACROSS[k] + d32 * _DOWN[k]
        column, row = np.int32(u), np.int32(v)
        work[0, k], work[1, k] = u - np.float32(column), v - np.float32(row)
        indices[k] = (row + np.int32(top)) * np.int32(width) + column + np.int32(left)
    flat, one, below = image.reshape(image.size), np.uint64(1), np.uint64(width)
    for k in range(_AREA):
        at = np.uint64(indices[k])
        corners[0, k], corners[1, k] = flat[at], flat[at + one]
        corners[2, k], corners[3, k] = flat[at + below], flat[at + below + one]
    for k in range(_AREA):
        first, third = np.float32(corners[0, k]), np.float32(corners[2, k])
        upper = first + work[0, k] * (np.float32(corners[1, k]) - first)
        lower = third + work[0, k] * (np.float32(corners[3, k]) - third)
        out[k] = upper + work[1, k] * (lower - upper)
    return True


@kernel
def _undo_step(pixels: Array, warps: Array, point: int, step: Array) -> None:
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
    rows = np.empty((8, _AREA), dtype=np.float32)  # six derivatives, template, image
    template, current, sampled = np.int64(6), np.int64(7), rows[7]
    scratch = _Scratch(
        np.empty((2, _AREA), np.float32),
        np.empty(_AREA, np.uint32),
        np.empty((4, _AREA), np.uint8),
    )
    hessian, step, moved = np.zeros((6, 6)), np.zeros(6), np.zeros(6)
    for point in range(len(pixels)):
        scores[point] = 0.0
        length, stiffness = _prepare(templates, point, rows, hessian)
        if not factor_in_place(hessian):
            continue
        for iteration in range(_MAX_STEPS):
            if not _sample_warped(image, pixels, warps, point, scratch, sampled):
                scores[point] = 0.0
                break
            gain = length / _centre(rows, current)
            scores[point] = gain * _dot(rows, template, current) / (length * length)
            if iteration >= _PATIENCE and scores[point] < _HOPELESS:
                break
            for i in range(6):
                moved[i] = moved[i] + step[i] if iteration else 0.0
                step[i] = gain * _dot(rows, i, current) - (stiffness * moved[i] if i > 1 else 0.0)
            solve_in_place(hessian, step)
            _undo_step(pixels, warps, point, step)
            if step[0] * step[0] + step[1] * step[1] < _SETTLED_PX**2:
                break
