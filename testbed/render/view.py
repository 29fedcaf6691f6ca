"""What a calibrated camera sees of a room: exact in geometry, anti-aliased, and free of noise."""

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.render.kernels import cast_rays, smear
from testbed.render.room import Room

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
        self._slopes = np.zeros((len(rays), 2, 4), np.float32)
        self._slopes[:, :, :3] = np.stack([across, down], axis=2).reshape(-1, 2, 3)

        self._tiles = (camera.height // _TILE + 1, camera.width // _TILE + 1)
        tile_row = rows * self._tiles[0] // camera.height
        self._tile_of = (
            tile_row * self._tiles[1] + columns * self._tiles[1] // camera.width
        ).ravel()
        centres = [
            ((np.arange(count) + 0.5) * size / count).astype(int)
            for count, size in zip(self._tiles, self._shape, strict=True)
        ]
        self._tile_pixels = (centres[0][:, None] * camera.width + centres[1]).ravel()
        self._tile_rays = rays[self._tile_pixels]
        self._tile_angle = _TILE * 1.2 * float(np.percentile(angles[self.valid], 99))

    def sharp(self, world_from_camera: Array) -> tuple[Array, Array]:
        """Grey levels, and distances along the rays in metres, for an instant's exposure."""
        visible = self._visible_boxes(world_from_camera).take(self._tile_of)
        grey, distances, faces = self._cast(self._rays, visible, world_from_camera)
        faces = faces.reshape(self._shape).astype(np.uint8)
        borders = cv2.morphologyEx(faces, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
        edges = np.flatnonzero(borders > 0)
        rays = self._rays[edges, None] + _SUBPIXELS.astype(np.float32) @ self._slopes[edges]
        count = len(_SUBPIXELS)
        samples = self._cast(rays.reshape(-1, 4), visible[edges].repeat(count), world_from_camera)
        grey[edges] = samples[0].reshape(-1, count).mean(axis=1)
        return grey.reshape(self._shape), distances.reshape(self._shape)

    def exposed(self, opening: Array, middle: Array, closing: Array) -> Array:
        """Grey levels for a camera that passes through three poses while its shutter is open."""
        grey, distances = self.sharp(middle)
        points = self._tile_rays * distances.ravel()[self._tile_pixels, None]
        first, last = (
            self.camera.project(points @ change[:3, :3].T + change[:3, 3])
            for change in np.linalg.inv([opening, closing]) @ middle
        )
        flow = np.nan_to_num(last - first).reshape(*self._tiles, 2).astype(np.float32)
        blurred = np.empty_like(grey)
        smear(grey.ravel(), cv2.resize(flow, self._shape[::-1]), blurred)
        return blurred

    def _cast(self, rays: Array, visible: Array, pose: Array) -> Array:
        hits = np.empty((3, len(rays)), np.float32)
        room = self.room
        pose = np.ascontiguousarray(pose)
        cast_rays(rays, visible, pose, room.boxes, room.texels, room.layout, hits)
        return hits

    def _visible_boxes(self, pose: Array) -> Array:
        """For each tile, a bit for each box that its ray hits once the box is grown by a tile."""
        corners = self.room.boxes - pose[:3, 3]
        margins = self._tile_angle * np.linalg.norm(np.abs(corners).max(axis=1), axis=1)
        grown = (corners + margins[:, None, None] * [[-1], [1]]).astype(np.float32)
        inverse = 1 / (pose[:3, :3] @ self._tile_rays.T + 1e-12).astype(np.float32)
        low, high = grown[:, 0, :, None] * inverse, grown[:, 1, :, None] * inverse
        enter, leave = np.minimum(low, high).max(axis=1), np.maximum(low, high).min(axis=1)
        bits = 1 << np.arange(len(corners), dtype=np.int32)
        return ((leave > np.maximum(enter, 0)) * bits[:, None]).sum(axis=0, dtype=np.int32)
