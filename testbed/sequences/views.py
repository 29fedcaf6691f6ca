"""Images made from other images: the halves of a stereo picture, and registered depth."""

import re
import threading
from collections.abc import Iterable
from functools import cached_property
from typing import TypeVar

import cv2
import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.sensors.camera import Camera, Optics, pixel_of
from testbed.sequences.images import Images, Size

SAME_VIEW = 0.02  # of the image's size; a RealSense's colour and depth cameras differ by over 0.1
_SAME_PLACE_M = 0.003
_SAME_DIRECTION = 0.003  # radians; a pixel or two
_ALIGNED = re.compile(r"(?<!un)(?<!not_)(align|regist)|depth_?(to|2)_?(colou?r|rgb)", re.IGNORECASE)
_OVERSAMPLING = 1.1  # depth pixels for each registered one, along each axis, so none stays empty
_VIEW_MARGIN = 1.1

T = TypeVar("T")


def is_aligned(name: object) -> bool:
    """Whether the name of a topic, folder or file says that its depth is registered."""
    return bool(_ALIGNED.search(getattr(name, "name", str(name))))


def prefer_aligned(candidates: Iterable[T]) -> list[T]:
    """Of the sources of depth, those that are named as registered, or else all."""
    candidates = list(candidates)
    return list(filter(is_aligned, candidates)) or candidates


def view_difference(first: Camera, second: Camera) -> float:
    """The largest difference of focal length and principal point, as a share of the size."""

    def shares(camera: Camera, other: Camera) -> Array:
        sized = camera if camera.width else other
        size = sized.width or 2 * first.cx, sized.height or 2 * first.cy
        return np.array([camera.fx, camera.fy, camera.cx, camera.cy]) / (*size, *size)

    return float(np.abs(shares(first, second) - shares(second, first)).max())


class _Derived(Images):
    def __init__(self, stored: Images) -> None:
        self._stored = stored

    def __len__(self) -> int:
        return len(self._stored)

    def name(self, index: int) -> str:
        return self._stored.name(index)

    def sample(self) -> range:
        return self._stored.sample()


class Half(_Derived):
    """The left or right half of each picture. The two halves decode a picture once."""

    def __init__(self, stored: Images, left: "Half | None" = None) -> None:
        """With `left`, this is the right half that goes with it."""
        super().__init__(stored)
        self._left = left
        self._lock = threading.Lock()
        self._last: tuple[int, Array | None] = -1, None

    def size(self, index: int) -> Size | None:
        size = self._stored.size(index)
        return size and (size[0] // 2, size[1])

    def decode(self, index: int, grey: bool) -> Array | None:
        if (whole := (self._left or self)._whole(index)) is None:
            return None
        width = whole.shape[1] // 2
        return (whole[:, -width:] if self._left else whole[:, :width]).copy()

    def _whole(self, index: int) -> Array | None:
        with self._lock:
            if self._last[0] != index:  # a video would start over to give a frame twice
                self._last = index, self._stored.decode(index, grey=True)
            return self._last[1]


class RegisteredDepth(_Derived):
    """A depth camera's images as another camera would see them, in their stored type and unit."""

    def __init__(
        self, stored: Images, own: Camera, camera: Camera, camera_from_own: Array, scale: float
    ) -> None:
        """`scale` is the units in a metre of whole-numbered depth. `camera` must have a size."""
        super().__init__(stored)
        self._own, self._camera, self._pose, self._scale = own, camera, camera_from_own, scale

    @property
    def is_same_view(self) -> bool:
        """Whether the depth is registered already, so that at most its size differs."""
        near = np.linalg.norm(self._pose[:3, 3]) < _SAME_PLACE_M
        parallel = np.abs(self._pose[:3, :3] - np.eye(3)).max() < _SAME_DIRECTION
        return bool(near and parallel and view_difference(self._own, self._camera) < SAME_VIEW)

    def size(self, index: int) -> Size | None:
        return self._stored.size(index) and (self._camera.width, self._camera.height)

    def decode(self, index: int, grey: bool) -> Array | None:
        stored = self._stored.decode(index, grey=False)
        if stored is None or stored.ndim != 2 or stored.itemsize < 2:
            return stored  # refused later, with its cause
        if stored.shape != (self._own.height, self._own.width):
            return None
        seen = stored if self.is_same_view else self._reproject(stored)
        size = self._camera.width, self._camera.height
        return cv2.resize(seen, size, interpolation=cv2.INTER_NEAREST_EXACT)

    def _reproject(self, stored: Array) -> Array:
        """The nearest surface in each cell of a grid that is a little coarser than the depth."""
        whole, (indices, rays) = stored.dtype.kind != "f", self._rays
        farthest = float(np.iinfo(stored.dtype).max) if whole else np.inf  # stands for "too far"
        shift = self._pose[:3, 3] * (self._scale if whole else 1.0)
        size = np.array([self._camera.width, self._camera.height])
        shrink = min(self._own.fx / self._camera.fx / _OVERSAMPLING, 1.0)
        grid = np.zeros(np.round(size[::-1] * shrink).astype(int))
        depths = stored.ravel()[indices].astype(float)
        _keep_nearest(
            grid, grid.shape[::-1] / size, self._camera.optics, rays, depths, shift, farthest
        )
        return (grid.round() if whole else grid).astype(stored.dtype)

    @cached_property
    def _rays(self) -> tuple[Array, Array]:
        """The depth pixels near the camera's view, and their points at unit depth in its axes.

        Far outside the view, a distortion's polynomial would fold points back into the image.
        """
        own, camera = self._own, self._camera
        rays = own.unproject(np.indices((own.height, own.width))[::-1].reshape(2, -1).T)
        rays = rays / rays[:, 2:] @ self._pose[:3, :3].T
        corners = [(x, y) for x in (0, camera.width) for y in (0, camera.height)]
        widest = _VIEW_MARGIN * np.arccos(camera.unproject(np.array(corners))[:, 2].min())
        indices = np.flatnonzero(rays[:, 2] > np.cos(widest) * np.linalg.norm(rays, axis=1))
        return indices, rays[indices]


@kernel
def _keep_nearest(
    grid: Array,
    cells_a_pixel: Array,
    optics: Optics,
    rays: Array,
    depths: Array,
    shift: Array,
    farthest: float,
) -> None:
    for i in range(len(depths)):
        depth = depths[i]
        z = rays[i, 2] * depth + shift[2]
        if 0 < depth < farthest and 0 < z < farthest:
            u, v = pixel_of(optics, rays[i, 0] * depth + shift[0], rays[i, 1] * depth + shift[1], z)
            x, y = (u + 0.5) * cells_a_pixel[0], (v + 0.5) * cells_a_pixel[1]
            inside = 0 <= x < grid.shape[1] and 0 <= y < grid.shape[0]
            if inside and not 0 < grid[int(y), int(x)] < z:
                grid[int(y), int(x)] = z
