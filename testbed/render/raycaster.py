"""Ray casting through a camera model, with mipmapped textures, anti-aliasing and motion blur."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.sensors.camera import Camera
from testbed.render.room import LEVELS, Room
from testbed.render.textures import TEXEL_M

_TILE = 8  # pixels that share one list of the boxes in their way, and one sample of the flow
# Where faces meet within a pixel it is sampled at these places, no two in a row or column.
_SUBPIXELS = (np.column_stack([np.arange(8), [4, 1, 7, 3, 5, 0, 2, 6]]) - 3.5) / 8
_MAX_REPROJECTION_PX = 0.01  # beyond the valid range of a distortion model, no ray fits a pixel

_MAX_TAPS = 4  # texture samples along a slanted pixel's footprint
_TAPS_PER_PIXEL = 0.6  # along the blur; the image is smooth over more than a pixel
_MAX_BLUR_TAPS = 16
_FADE = (1.2, 1.8)  # footprints, in texels, over which one level gives way to the next
_TINY = 1e-12

_Vector = tuple[float, float, float]


class Raycaster:
    """Casts one ray through each pixel of the camera's own model, so no image is ever warped."""

    def __init__(self, camera: Camera, room: Room) -> None:
        self.camera, self.room = camera, room
        self._shape = (camera.height, camera.width)
        rows, columns = np.indices(self._shape)
        pixels = np.column_stack([columns.ravel(), rows.ravel()])
        rays = camera.unproject(pixels)
        misses = np.linalg.norm(camera.project(rays) - pixels, axis=1)
        self.valid = (misses < _MAX_REPROJECTION_PX).reshape(self._shape)
        rays[~self.valid.ravel()] = (0, 0, 1)
        down, across = (np.gradient(rays.reshape(*self._shape, 3), axis=axis) for axis in (0, 1))
        angles = np.sqrt(np.linalg.norm(np.cross(across, down), axis=-1))
        self._rays = np.column_stack([rays, angles.ravel()]).astype(np.float32)
        self.rays = self._rays.reshape(*self._shape, 4)
        self._slopes = np.zeros((len(rays), 2, 4), np.float32)
        self._slopes[:, :, :3] = np.stack([across, down], axis=2).reshape(-1, 2, 3)

        self._tiles = (camera.height // _TILE + 1, camera.width // _TILE + 1)
        tile_row = rows * self._tiles[0] // camera.height
        tiles = tile_row * self._tiles[1] + columns * self._tiles[1] // camera.width
        self._places = np.column_stack([rows.ravel(), tiles.ravel()]).astype(np.int32)
        centres = [
            ((np.arange(count) + 0.5) * size / count).astype(int)
            for count, size in zip(self._tiles, self._shape, strict=True)
        ]
        self._tile_pixels = (centres[0][:, None] * camera.width + centres[1]).ravel()
        self._tile_rays = rays[self._tile_pixels]
        self._tile_angle = _TILE * 1.2 * float(np.percentile(angles[self.valid], 99))

    def sharp(self, poses: Array, smooth_outlines: bool = True) -> tuple[Array, Array]:
        """Grey levels, and distances along the rays in metres, for an instant's exposure.

        `poses` is one `world_from_camera`, or with a rolling shutter one for each row.
        """
        poses = np.ascontiguousarray(poses).reshape(-1, 4, 4)
        candidates = self._candidates(poses)

        def cast(rays: Array, places: Array) -> Array:
            hits = np.empty((3, len(rays)), np.float32)
            cast_rays(rays, places, poses, candidates, self.room, hits)
            return hits

        grey, distances, faces = cast(self._rays, self._places)
        if smooth_outlines:
            faces = faces.reshape(self._shape).astype(np.uint16)
            borders = cv2.morphologyEx(faces, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
            edges = np.flatnonzero(borders > 0)
            rays = self._rays[edges, None] + _SUBPIXELS.astype(np.float32) @ self._slopes[edges]
            count = len(_SUBPIXELS)
            samples = cast(rays.reshape(-1, 4), self._places[edges].repeat(count, axis=0))
            grey[edges] = samples[0].reshape(-1, count).mean(axis=1)
        return grey.reshape(self._shape), distances.reshape(self._shape)

    def exposed(
        self, opening: Array, middle: Array, closing: Array, rows: Array | None = None
    ) -> Array:
        """A motion-blurred image, from the poses at the exposure's start, middle and end.

        With a rolling shutter those are the central row's, and `rows` has each row's middle pose.
        """
        grey, distances = self.sharp(middle if rows is None else rows)
        points = self._tile_rays * distances.ravel()[self._tile_pixels, None]
        first, last = (
            self.camera.project(points @ change[:3, :3].T + change[:3, 3])
            for change in np.linalg.inv([opening, closing]) @ middle
        )
        flow = np.nan_to_num(last - first).reshape(*self._tiles, 2).astype(np.float32)
        blurred = np.empty_like(grey)
        motion_blur(grey.ravel(), cv2.resize(flow, self._shape[::-1]), blurred)
        return blurred

    def _candidates(self, poses: Array) -> "TileCandidates":
        """For each tile, the boxes that its ray meets once they are grown by a tile."""
        centre = poses[len(poses) // 2, :3, 3]
        travel_m = np.linalg.norm(poses[:, :3, 3] - centre, axis=1).max()
        corners = self.room.boxes - centre
        least_m = np.linalg.norm(np.clip(0, corners[:, 0], corners[:, 1]), axis=1) - travel_m
        margins = self._tile_angle * np.linalg.norm(np.abs(corners).max(axis=1), axis=1) + travel_m
        grown = (corners + margins[:, None, None] * [[-1], [1]]).astype(np.float32)
        rows = np.minimum(self._places[self._tile_pixels, 0], len(poses) - 1)
        directions = np.einsum("nij,nj->in", poses[rows, :3, :3], self._tile_rays)
        lists = np.empty((len(rows), len(corners)), np.uint16)
        counts = np.empty(len(rows), np.uint16)
        nearest_first = 1 + np.argsort(least_m[1:])
        list_boxes(directions.astype(np.float32, order="C"), grown, nearest_first, lists, counts)
        return TileCandidates(lists, counts, least_m)


class TileCandidates(NamedTuple):
    """For each tile of pixels, the boxes that its rays may hit, the nearest first."""

    lists: Array  # (tiles, boxes)
    counts: Array  # (tiles,): how much of each list is filled
    least_m: Array  # (boxes,): no ray meets the box at a shorter distance


@kernel
def list_boxes(
    directions: Array, grown: Array, nearest_first: Array, lists: Array, counts: Array
) -> None:
    """For each direction (3, n) from the origin, lists the boxes of `grown` that its ray meets."""
    inverse = 1 / (directions + np.float32(_TINY))
    meets = np.empty(len(counts), np.bool_)
    counts[:] = 0
    for box in nearest_first:
        for tile in range(len(counts)):  # apart from the next loop, this one is vectorised
            x = _slab(grown[box, 0, 0], grown[box, 1, 0], inverse[0, tile])
            y = _slab(grown[box, 0, 1], grown[box, 1, 1], inverse[1, tile])
            z = _slab(grown[box, 0, 2], grown[box, 1, 2], inverse[2, tile])
            leave = min(x[1], y[1], z[1])
            meets[tile] = (leave > max(x[0], y[0], z[0])) & (leave > 0)
        for tile in range(len(counts)):
            if meets[tile]:
                lists[tile, counts[tile]] = box
                counts[tile] += 1


@kernel
def cast_rays(
    rays: Array, places: Array, poses: Array, candidates: TileCandidates, room: Room, hits: Array
) -> None:
    """Fills `hits` (3, n) with the grey level, the distance and the face that each ray meets.

    `rays` (n, 4) are unit directions in the camera's frame and the angle that each one covers.
    `places` (n, 2) are each ray's row and tile. `poses` has `world_from_camera` for each row, or
    one for all.
    """
    boxes, texels, layout = room
    lists, counts, least_m = candidates
    for index in range(len(rays)):
        row, tile = min(places[index, 0], len(poses) - 1), places[index, 1]
        origin = (poses[row, 0, 3], poses[row, 1, 3], poses[row, 2, 3])
        x, y, z = rays[index, 0], rays[index, 1], rays[index, 2]
        ray = (
            poses[row, 0, 0] * x + poses[row, 0, 1] * y + poses[row, 0, 2] * z + _TINY,
            poses[row, 1, 0] * x + poses[row, 1, 1] * y + poses[row, 1, 2] * z + _TINY,
            poses[row, 2, 0] * x + poses[row, 2, 1] * y + poses[row, 2, 2] * z + _TINY,
        )
        inverse = (1 / ray[0], 1 / ray[1], 1 / ray[2])
        distance, axis = _exit(origin, inverse, boxes)
        box = 0
        for place in range(counts[tile]):
            other = lists[tile, place]
            if least_m[other] > distance:
                break
            enter, across = _entry(origin, inverse, boxes, other)
            if 0 < enter < distance:
                distance, box, axis = enter, other, across
        inwards, ray_u, ray_v = _from_axis(ray, axis)
        _, origin_u, origin_v = _from_axis(origin, axis)
        _, low_u, low_v = _from_axis((boxes[box, 0, 0], boxes[box, 0, 1], boxes[box, 0, 2]), axis)
        face = 6 * box + 2 * axis + ((inwards > 0) == (box == 0))
        u = (origin_u + distance * ray_u - low_u) / TEXEL_M
        v = (origin_v + distance * ray_v - low_v) / TEXEL_M

        # On a slanted face the footprint is longer than wide, along the ray's shadow on the face.
        width = distance * rays[index, 3] / TEXEL_M
        anisotropy = 1 / max(abs(inwards), 0.02)
        taps = min(int(anisotropy + 0.3), _MAX_TAPS)
        spacing = width * anisotropy / taps
        level, scale, blend = _level(0.5 * (width + spacing))
        total = 0.0
        for tap in range(taps):
            along = (tap - 0.5 * (taps - 1)) * spacing
            tap_u, tap_v = u + along * ray_u, v + along * ray_v
            tap_u, tap_v = tap_u * scale, tap_v * scale
            if blend < 1:
                total += (1 - blend) * _texel(texels, layout, face, level, tap_u, tap_v)
            if blend > 0:
                total += blend * _texel(texels, layout, face, level + 1, tap_u / 2, tap_v / 2)
        hits[0, index], hits[1, index], hits[2, index] = total / taps, distance, face


@kernel
def _from_axis(vector: _Vector, axis: int) -> _Vector:
    x, y, z = vector
    return (x, y, z) if axis == 0 else (y, z, x) if axis == 1 else (z, x, y)


@kernel
def _exit(origin: _Vector, inverse: _Vector, boxes: Array) -> tuple[float, int]:
    """The distance at which a ray leaves the first box, and the axis across that face."""
    x, y, z = _slabs(origin, inverse, boxes, 0)[1]
    leave = min(x, y, z)
    return leave, 0 if x == leave else 1 if y == leave else 2


@kernel
def _entry(origin: _Vector, inverse: _Vector, boxes: Array, box: int) -> tuple[float, int]:
    """The distance at which a ray enters a box, negative if it does not, and that face's axis."""
    (x, y, z), leave = _slabs(origin, inverse, boxes, box)
    enter = max(x, y, z)
    axis = 0 if x == enter else 1 if y == enter else 2
    return enter if enter < min(leave[0], leave[1], leave[2]) else -1.0, axis


@kernel
def _slabs(origin: _Vector, inverse: _Vector, boxes: Array, box: int) -> tuple[_Vector, _Vector]:
    """The distances at which a ray enters and leaves a box's extent along each axis."""
    x = _slab(boxes[box, 0, 0] - origin[0], boxes[box, 1, 0] - origin[0], inverse[0])
    y = _slab(boxes[box, 0, 1] - origin[1], boxes[box, 1, 1] - origin[1], inverse[1])
    z = _slab(boxes[box, 0, 2] - origin[2], boxes[box, 1, 2] - origin[2], inverse[2])
    return (x[0], y[0], z[0]), (x[1], y[1], z[1])


@kernel
def _slab(low: float, high: float, inverse: float) -> tuple[float, float]:
    to_low, to_high = low * inverse, high * inverse
    return min(to_low, to_high), max(to_low, to_high)


@kernel
def _level(texels: float) -> tuple[int, float, float]:
    """For a footprint of this many texels: a mipmap level, its scale, and the next one's share."""
    level, scale = 0, 1.0
    while texels * scale >= 2 and level < LEVELS - 2:
        scale *= 0.5
        level += 1
    return level, scale, min(max((texels * scale - _FADE[0]) / (_FADE[1] - _FADE[0]), 0.0), 1.0)


@kernel
def _texel(texels: Array, layout: Array, face: int, level: int, u: float, v: float) -> float:
    start, width, height = layout[face, level, 0], layout[face, level, 1], layout[face, level, 2]
    return _bilinear(texels, start, width, height, u - 0.5, v - 0.5)


@kernel
def _bilinear(flat: Array, start: int, width: int, height: int, x: float, y: float) -> float:
    x, y = min(max(x, 0.0), width - 1.001), min(max(y, 0.0), height - 1.001)
    column, row = int(x), int(y)
    right, down = x - column, y - row
    # Unsigned indices spare the test for counting from the end.
    top, bottom = start + row * width + column, start + (row + 1) * width + column
    upper = flat[np.uint64(top)] * (1 - right) + flat[np.uint64(top + 1)] * right
    lower = flat[np.uint64(bottom)] * (1 - right) + flat[np.uint64(bottom + 1)] * right
    return upper + (lower - upper) * down


@kernel
def motion_blur(flat: Array, flow: Array, blurred: Array) -> None:
    """Averages each pixel along its `flow` (h, w, 2) during the exposure, centred on the pixel."""
    height, width = blurred.shape
    for row in range(height):
        for column in range(width):
            across, down = flow[row, column, 0], flow[row, column, 1]
            taps = min(
                int(math.sqrt(across * across + down * down) * _TAPS_PER_PIXEL + 1.4),
                _MAX_BLUR_TAPS,
            )
            if taps == 1:
                blurred[row, column] = flat[row * width + column]
                continue
            total, step = 0.0, 1 / taps
            for tap in range(taps):
                moment = (tap + 0.5) * step - 0.5
                x, y = column + moment * across, row + moment * down
                total += _bilinear(flat, 0, width, height, x, y)
            blurred[row, column] = total * step
