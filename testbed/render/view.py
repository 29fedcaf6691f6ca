"""What a calibrated camera sees of a room: exact in geometry, anti-aliased, and free of noise."""

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.render.kernels import Sight, cast_rays, list_boxes, smear
from testbed.render.scene.room import Room

_TILE = 8  # pixels that share one list of the boxes in their way, and one sample of the flow
# Where faces meet within a pixel it is sampled at these places, no two in a row or column.
_SUBPIXELS = (np.column_stack([np.arange(8), [4, 1, 7, 3, 5, 0, 2, 6]]) - 3.5) / 8
_MAX_REPROJECTION_PX = 0.01  # beyond the valid range of a distortion model, no ray fits a pixel


class View:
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
        sight = self._sight(poses)

        def cast(rays: Array, places: Array) -> Array:
            hits = np.empty((3, len(rays)), np.float32)
            cast_rays(rays, places, poses, sight, self.room, hits)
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
        """Grey levels for a camera that passes through three poses while its shutter is open.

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
        smear(grey.ravel(), cv2.resize(flow, self._shape[::-1]), blurred)
        return blurred

    def _sight(self, poses: Array) -> Sight:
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
        return Sight(lists, counts, least_m)
