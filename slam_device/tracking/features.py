"""Shi-Tomasi corner detection, and ORB descriptors for place recognition."""

import math

import cv2
import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.sensors.lens import encode_shapes
from slam_device.tracking.patches import RADIUS_PX, cut_templates

BORDER_PX = RADIUS_PX + 4
_MIN_RESPONSE = 2000.0  # about that of a corner five grey levels deep
_PIXELS_PER_PEAK = 12  # even pure noise has fewer peaks
_ORB_RADIUS_PX = 15
# Image noise alone would weigh a direction by the square root of its gradient energy; errors that
# are alike in all directions, such as the calibration's, soften that.
_SHAPE_EXPONENT = 0.35


def detect_corners(image: Array, taken: Array, spacing_px: float, count: int) -> Array:
    """Up to `count` corners, the strongest first, apart from each other and from `taken`."""
    work.count("detection_pixel", image.size)
    peaks = np.empty((image.size // _PIXELS_PER_PEAK, 3), dtype=np.float32)
    peaks = peaks[: _find_peaks(image, peaks)].astype(float)
    pixels = peaks.take(np.argsort(-peaks[:, 2]), axis=0)[:, :2]
    return pixels[spread_out(pixels, taken, image.shape, spacing_px, count)]


def spread_out(
    pixels: Array, taken: Array, shape: tuple[int, ...], spacing_px: float, count: int
) -> Array:
    """Indices of the first `count` pixels that keep their distance from `taken` and each other."""
    cell_px = spacing_px / 4
    blocked = np.zeros((int(shape[0] / cell_px) + 11, int(shape[1] / cell_px) + 11), dtype=bool)
    cells = (np.concatenate([taken, pixels]) / cell_px).astype(np.int64) + 5
    chosen = np.empty(max(count, 0), dtype=np.int64)
    return chosen[: _suppress_neighbours(cells, len(taken), blocked, chosen)]


def shapes_of(image: Array, pixels: Array) -> Array:
    """How edge-like the patch around each pixel is, as `slam_core.sensors.lens` encodes it."""
    squares = cut_templates(image, pixels).astype(np.float32)
    dx = squares[:, 1:-1, 2:] - squares[:, 1:-1, :-2]
    dy = squares[:, 2:, 1:-1] - squares[:, :-2, 1:-1]
    xx, xy, yy = (np.einsum("nij,nij->n", *pair) for pair in ((dx, dx), (dx, dy), (dy, dy)))
    mean, spread = (xx + yy) / 2 + 1, np.hypot((xx - yy) / 2, xy)
    ratio = np.maximum(mean - spread, 0) / (mean + spread)
    return encode_shapes(np.arctan2(2 * xy, xx - yy) / 2 + np.pi / 2, ratio**_SHAPE_EXPONENT)


def describe(image: Array, pixels: Array) -> Array:
    """The ORB descriptor of each pixel."""
    work.count("descriptor", len(pixels))
    angles = np.empty(len(pixels))
    _write_angles(image, np.ascontiguousarray(pixels), angles)
    size = 2.0 * _ORB_RADIUS_PX + 1
    points = [
        cv2.KeyPoint(x, y, size, angle, 0.0, 0, index)
        for index, ((x, y), angle) in enumerate(zip(pixels.tolist(), angles.tolist(), strict=True))
    ]
    descriptors = np.zeros((len(pixels), DESCRIPTOR_BYTES), dtype=np.uint8)
    kept, rows = cv2.ORB.create(nlevels=1, edgeThreshold=0).compute(image, points)
    if kept:
        descriptors[[point.class_id for point in kept]] = rows
    return descriptors


def describe_at_many_scales(image: Array) -> tuple[Array, Array]:
    """Pixels and descriptors of many corners, for finding a place seen from another distance."""
    work.count("orb_pixel", image.size)
    orb = cv2.ORB.create(1500, nlevels=4, edgeThreshold=19, fastThreshold=10)
    points, descriptors = orb.detectAndCompute(image, None)
    if not points:
        return np.zeros((0, 2)), np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
    return np.array([point.pt for point in points]), descriptors


@kernel
def _write_products(image: Array, y: int, out: Array) -> None:
    """The three products of one row's Sobel gradients; entry x is that of column x + 1."""
    above, here, below = image[y - 1], image[y], image[y + 1]
    for x in range(len(here) - 2):
        left = np.int32(above[x]) + 2 * np.int32(here[x]) + np.int32(below[x])
        right = np.int32(above[x + 2]) + 2 * np.int32(here[x + 2]) + np.int32(below[x + 2])
        top = np.int32(above[x]) + 2 * np.int32(above[x + 1]) + np.int32(above[x + 2])
        bottom = np.int32(below[x]) + 2 * np.int32(below[x + 1]) + np.int32(below[x + 2])
        dx, dy = np.float32(np.int32(right - left)), np.float32(np.int32(bottom - top))
        out[0, x], out[1, x], out[2, x] = dx * dx, dx * dy, dy * dy


@kernel
def _write_response(products: Array, columns: Array, sums: Array, out: Array) -> None:
    """Twice the smaller eigenvalue over 5x5 pixels, from five rows of products; entry x is that
    of column x + 3."""
    for k in range(3):
        a, b, c, d = products[0, k], products[1, k], products[2, k], products[3, k]
        e, total = products[4, k], sums[k]
        for x in range(len(out)):
            columns[x] = a[x] + b[x] + c[x] + d[x] + e[x]
        for x in range(len(out) - 4):
            total[x] = (
                columns[x] + columns[x + 1] + columns[x + 2] + columns[x + 3] + columns[x + 4]
            )
    for x in range(len(out)):
        difference, twice = sums[0, x] - sums[2, x], sums[1, x] + sums[1, x]
        out[x] = sums[0, x] + sums[2, x] - np.sqrt(difference * difference + twice * twice)


@kernel
def _find_peaks(image: Array, out: Array) -> int:
    """Shi-Tomasi corners, in one pass that keeps a few rows. OpenCV's whole-image passes take
    several times as long."""
    height, width = image.shape
    products, responses = np.zeros((5, 3, width), np.float32), np.zeros((3, width), np.float32)
    columns, sums, count = np.zeros(width, np.float32), np.zeros((3, width), np.float32), 0
    for y in range(BORDER_PX - 3, height - BORDER_PX + 3):
        _write_products(image, y, products[y % 5])
        _write_response(products, columns, sums, responses[y % 3])
        if y < BORDER_PX + 3:
            continue
        above, here, below = responses[(y + 1) % 3], responses[(y + 2) % 3], responses[y % 3]
        for x in range(width - 2):  # what the response at x + 1 has to beat
            upper = max(max(above[x], above[x + 1]), max(above[x + 2], here[x]))
            lower = max(max(below[x], below[x + 1]), max(below[x + 2], here[x + 2]))
            columns[x] = max(max(upper, lower), np.float32(_MIN_RESPONSE))
        for x in range(BORDER_PX - 4, width - BORDER_PX - 4):
            if here[x + 1] > columns[x] and count < len(out):
                out[count, 0], out[count, 1], out[count, 2] = x + 4, y - 3, here[x + 1]
                count += 1
    return count


@kernel
def _suppress_neighbours(cells: Array, taken: int, blocked: Array, chosen: Array) -> int:
    count = 0
    for i in range(len(cells)):
        x, y = cells[i, 0], cells[i, 1]
        if count == len(chosen):
            break
        if i >= taken:
            if blocked[y, x]:
                continue
            chosen[count] = i - taken
            count += 1
        for dy in range(-4, 5):
            for dx in range(-4, 5):
                if dx * dx + dy * dy < 16:
                    blocked[y + dy, x + dx] = True
    return count


@kernel
def _write_angles(image: Array, pixels: Array, out: Array) -> None:
    """ORB's orientation of each pixel, by the intensity centroid, in degrees."""
    height, width = image.shape
    for point in range(len(pixels)):
        x, y, along, down = int(pixels[point, 0] + 0.5), int(pixels[point, 1] + 0.5), 0, 0
        for dy in range(-_ORB_RADIUS_PX, _ORB_RADIUS_PX + 1):
            reach = int(math.sqrt((_ORB_RADIUS_PX + 0.5) ** 2 - dy * dy))
            row = np.uint64(min(max(y + dy, 0), height - 1))
            for dx in range(-reach, reach + 1):
                value = int(np.int64(image[row, np.uint64(min(max(x + dx, 0), width - 1))]))
                along, down = along + dx * value, down + dy * value
        out[point] = math.degrees(math.atan2(down, along)) % 360.0
