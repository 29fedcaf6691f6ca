"""Shi-Tomasi corner detection, and ORB descriptors for place recognition."""

import math
from itertools import repeat

import cv2
import numpy as np

from slam_core import work
from slam_core.arrays import Array, Whole, kernel
from slam_core.lanes import LANES, Lanes, exceeds, larger, load, root, splat, store, total
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.sensors.lens import encode_shapes
from slam_device.tracking.patches import RADIUS_PX, TEMPLATE_SIDE, cut_templates, write_block

BORDER_PX = RADIUS_PX + 4
_MIN_RESPONSE = 2000.0  # about that of a corner five grey levels deep
_PIXELS_PER_PEAK = 12  # even pure noise has fewer peaks
_MARGIN = 5  # cells
_ORB_RADIUS_PX = 15
_ORB_SIDE = 2 * _ORB_RADIUS_PX + 1
# The offsets of the pixels in ORB's disc and zero outside it, in blocks that are `LANES` wide.
_OFFSETS = np.indices((_ORB_SIDE, _ORB_SIDE + 1)) - _ORB_RADIUS_PX
_OFFSETS *= np.hypot(*_OFFSETS) <= _ORB_RADIUS_PX + 0.5
_DISC_DOWN, _DISC_ACROSS = np.stack(np.split(_OFFSETS, 4, axis=2), axis=1).astype(np.float32, "C")
# Two vectors cover a template's row. This weighs what they share only once.
_SHARED = 2 * LANES - (TEMPLATE_SIDE - 2)
_ONCE = (np.arange(2 * LANES) >= _SHARED).astype(np.float32)
# Image noise alone would weigh a direction by the square root of its gradient energy; errors that
# are alike in all directions, such as the calibration's, soften that.
_SHAPE_EXPONENT = 0.35


def detect_corners(image: Array, taken: Array, spacing_px: float, count: int) -> Array:
    """Up to `count` corners, the strongest first, apart from each other and from `taken`."""
    work.count("detection_pixel", image.size)
    blocked = _blocked_cells(taken, image.shape, spacing_px)
    peaks = np.empty((image.size // _PIXELS_PER_PEAK, 3), dtype=np.float32)
    peaks = peaks[: _find_peaks(np.ascontiguousarray(image), blocked, spacing_px / 4, peaks)]
    pixels = peaks.take(np.argsort(-peaks[:, 2]), axis=0)[:, :2].astype(float, "C")
    return pixels.take(_claim_cells(pixels, spacing_px / 4, blocked, max(count, 0), False), 0)


def spread_out(
    pixels: Array, taken: Array, shape: tuple[int, ...], spacing_px: float, count: int
) -> Array:
    """Indices of the first `count` pixels that keep their distance from `taken` and each other."""
    blocked, pixels = _blocked_cells(taken, shape, spacing_px), np.ascontiguousarray(pixels, float)
    return _claim_cells(pixels, spacing_px / 4, blocked, max(count, 0), False)


def _blocked_cells(taken: Array, shape: tuple[int, ...], spacing_px: float) -> Array:
    """A grid of quarter spacings with a margin, which marks the cells near the `taken` pixels."""
    cell_px = spacing_px / 4
    blocked = np.zeros([int(side / cell_px) + 2 * _MARGIN + 1 for side in shape], dtype=bool)
    _claim_cells(np.ascontiguousarray(taken, float), cell_px, blocked, len(taken), True)
    return blocked


def shapes_of(image: Array, pixels: Array) -> Array:
    """How edge-like the patch around each pixel is, as `slam_core.sensors.lens` encodes it."""
    xx, xy, yy = _structure_tensors(cut_templates(image, pixels))
    mean, spread = (xx + yy) / 2 + 1, np.hypot((xx - yy) / 2, xy)
    ratio = np.maximum(mean - spread, 0) / (mean + spread)
    return encode_shapes(np.arctan2(2 * xy, xx - yy) / 2 + np.pi / 2, ratio**_SHAPE_EXPONENT)


def describe(image: Array, pixels: Array) -> Array:
    """The ORB descriptor of each pixel."""
    work.count("descriptor", len(pixels))
    angles = _angles(np.ascontiguousarray(image), np.ascontiguousarray(pixels, float)).tolist()
    # OpenCV keeps the points in their order, but would drop any outside the image.
    x, y = np.clip(pixels, 0, (image.shape[1] - 1, image.shape[0] - 1)).T.tolist()
    points = list(map(cv2.KeyPoint, x, y, repeat(_ORB_SIDE), angles))
    if not points:
        return np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
    return cv2.ORB.create(nlevels=1, edgeThreshold=0).compute(image, points)[1]


def describe_at_many_scales(image: Array) -> tuple[Array, Array]:
    """Pixels and descriptors of many corners, for finding a place seen from another distance."""
    work.count("orb_pixel", image.size)
    orb = cv2.ORB.create(1500, nlevels=4, edgeThreshold=19, fastThreshold=10)
    points, descriptors = orb.detectAndCompute(image, None)
    if not points:
        return np.zeros((0, 2)), np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
    return np.array([point.pt for point in points]), descriptors


@kernel
def _five(array: Array, at: Whole, step: Whole) -> Lanes:
    """The sum of five vectors that are `step` apart."""
    first = load(array, at) + load(array, at + step)
    second = load(array, at + 2 * step) + load(array, at + 3 * step)
    return first + second + load(array, at + 4 * step)


@kernel
def _write_products(image: Array, y: int, products: Array) -> None:
    """The three products of one row's Sobel gradients, in turn into one of five sets of rows.
    Entry x is that of column x + 1."""
    width, stride = image.shape[1], products.shape[2]
    for start in range(0, width - 2, LANES):
        x = min(start, width - 2 - LANES)
        at, out = y * width + x, y % 5 * 3 * stride + x
        falling = load(image, at + width + 2) - load(image, at - width)
        rising = load(image, at - width + 2) - load(image, at + width)
        dx = (load(image, at + 2) - load(image, at)) * 2.0 + (falling + rising)
        dy = (load(image, at + width + 1) - load(image, at - width + 1)) * 2.0 + (falling - rising)
        store(products, out, dx * dx)
        store(products, out + stride, dx * dy)
        store(products, out + 2 * stride, dy * dy)


@kernel
def _write_response(products: Array, columns: Array, out: Array, at: int) -> None:
    """Twice the smaller eigenvalue over 5x5 pixels, from five rows of products; entry x is that
    of column x + 3."""
    stride, one = products.shape[2], np.int64(1)
    for x in range(0, 3 * stride, LANES):
        store(columns, x, _five(products, x, 3 * stride))
    for x in range(0, stride - LANES, LANES):
        xx, xy = _five(columns, x, one), _five(columns, stride + x, one)
        yy = _five(columns, 2 * stride + x, one)
        store(out, at + x, xx + yy - root((xx - yy) * (xx - yy) + xy * xy * 4.0))


@kernel
def _find_peaks(image: Array, blocked: Array, cell_px: float, out: Array) -> int:
    """Shi-Tomasi corners outside the blocked cells, in one pass that keeps a few rows. OpenCV's
    whole-image passes take several times as long."""
    height, width = image.shape
    stride, count = (width // LANES + 2) * LANES, 0
    products, responses = np.zeros((5, 3, stride), np.float32), np.zeros(3 * stride, np.float32)
    columns, hits = np.zeros(3 * stride, np.float32), np.zeros(stride, np.int64)
    for y in range(BORDER_PX - 3, height - BORDER_PX + 3 if width > 2 * BORDER_PX else 0):
        above, here, below = (y + 1) % 3 * stride, (y + 2) % 3 * stride, y % 3 * stride
        _write_products(image, y, products)
        _write_response(products, columns, responses, below)
        if y < BORDER_PX + 3:
            continue
        found = 0
        for x in range(BORDER_PX - 4, width - BORDER_PX - 4, LANES):
            rival = larger(load(responses, here + x), load(responses, here + x + 2))
            for k in range(x, x + 3):
                rival = larger(
                    rival, larger(load(responses, above + k), load(responses, below + k))
                )
            rival = larger(rival, splat(_MIN_RESPONSE))  # what the response at x + 1 has to beat
            store(columns, x, rival)
            hits[found] = x
            found += exceeds(load(responses, here + x + 1), rival)
        row = int((y - 3) / cell_px) + _MARGIN
        for hit in range(found):
            for x in range(hits[hit], min(hits[hit] + LANES, width - BORDER_PX - 4)):
                response, column = responses[here + x + 1], int((x + 4) / cell_px) + _MARGIN
                if (response > columns[x]) & ~blocked[row, column] and count < len(out):
                    out[count, 0], out[count, 1], out[count, 2] = x + 4, y - 3, response
                    count += 1
    return count


@kernel
def _claim_cells(pixels: Array, cell_px: float, blocked: Array, most: int, always: bool) -> Array:
    """Block the cells around each pixel whose own is free, or `always`; return those pixels."""
    chosen, count = np.empty(most, dtype=np.int64), 0
    for i in range(len(pixels)):
        x, y = int(pixels[i, 0] / cell_px) + _MARGIN, int(pixels[i, 1] / cell_px) + _MARGIN
        if count == most:
            break
        if blocked[y, x] and not always:
            continue
        chosen[count], count = i, count + 1
        for dy in range(-3, 4):
            for dx in range(-3, 4):
                if dx * dx + dy * dy < 16:
                    blocked[np.uint64(y + dy), np.uint64(x + dx)] = True
    return chosen[:count]


@kernel
def _structure_tensors(templates: Array) -> Array:
    """The sums of xx, xy and yy over each template's gradients, as (3, n)."""
    out, side = np.empty((3, len(templates))), TEMPLATE_SIDE
    for point in range(len(templates)):
        xx = xy = yy = splat(0.0)
        for i in range(1, side - 1):
            for j, weights in ((1, _SHARED), (side - 1 - LANES, 0)):
                at, weight = (point * side + i) * side + j, load(_ONCE, weights)
                x = (load(templates, at + 1) - load(templates, at - 1)) * weight
                y = (load(templates, at + side) - load(templates, at - side)) * weight
                xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
        out[0, point], out[1, point], out[2, point] = total(xx), total(xy), total(yy)
    return out


@kernel
def _angles(image: Array, pixels: Array) -> Array:
    """ORB's orientation of each pixel, by the intensity centroid, in degrees."""
    out, square = np.empty(len(pixels)), np.empty(_DISC_DOWN.size, dtype=np.float32)
    for point in range(len(pixels)):
        left = np.floor(pixels[point, 0] + 0.5) - _ORB_RADIUS_PX
        top = np.floor(pixels[point, 1] + 0.5) - _ORB_RADIUS_PX
        for j in range(0, _ORB_SIDE, LANES):
            write_block(image, left + j, top, np.int64(_ORB_SIDE), square, j * _ORB_SIDE)
        across = down = splat(0.0)
        for k in range(0, len(square), LANES):
            across = across + load(square, k) * load(_DISC_ACROSS, k)
            down = down + load(square, k) * load(_DISC_DOWN, k)
        out[point] = math.degrees(math.atan2(total(down), total(across))) % 360.0
    return out
