"""The part of the map that the device holds whole."""

import numpy as np

from slam_core.arrays import Array
from slam_core.map import Map
from slam_core.protocol.reference_depths import take_reference_depths
from slam_core.sensors.lens import Lens, rays_of
from slam_device.tracking.patches import TEMPLATE_SIDE, cut_templates


class DeviceMap(Map):
    """Rows change when keyframes are forgotten. The tracker, the selector and the edge use ids."""

    _OF_KEYFRAMES = (*Map._OF_KEYFRAMES, "keyframe_ids", "last_used")
    _OF_OBSERVATIONS = (*Map._OF_OBSERVATIONS, "pixel_steps", "shapes")
    _OF_LANDMARKS = (
        *Map._OF_LANDMARKS,
        *("landmark_ids", "names", "remote"),
        *("templates", "template_hosts", "_template_axes"),
    )

    def __init__(self, lens: Lens) -> None:
        super().__init__()
        self.lens = lens
        self.keyframe_ids = np.zeros(0, dtype=np.int64)  # rising
        self.last_used = np.zeros(0, dtype=np.int64)  # the newest keyframe when the tracker had it
        self.pixel_steps = np.zeros((0, 2), dtype=np.uint16)
        self.shapes = np.zeros(0, dtype=np.uint8)
        self.landmark_ids = np.zeros(0, dtype=np.int64)  # the tracker's
        self.names = np.zeros(0, dtype=np.int64)  # the edge's: the same, unless it gave another
        self.remote = np.zeros(0, dtype=bool)  # whether the position is the edge's, and is held
        self.templates = np.zeros((0, TEMPLATE_SIDE, TEMPLATE_SIDE), dtype=np.uint8)
        self.template_hosts = np.zeros(0, dtype=np.int32)  # the id of the keyframe that it is from
        self._template_axes = np.zeros((0, 2, 3), dtype=np.float32)  # a pixel's turn of the ray
        self.next_landmark_id = 0

    def add(
        self, keyframe_id: int, time_s: float, pose: Array, map_id: int, ids: Array, measured: Array
    ) -> Array:
        """Add a keyframe as the last row; return which of its landmarks are new to the map."""
        landmarks = self.landmark_rows(ids)
        new = landmarks < 0
        landmarks[new] = self.landmark_count + np.argsort(np.argsort(ids[new]))
        row = self.add_keyframe(time_s, pose, map_id, landmarks, measured)
        self.keyframe_ids[row] = self.last_used[row] = keyframe_id
        self.landmark_ids[landmarks[new]] = self.names[landmarks[new]] = ids[new]
        self.next_landmark_id = max(self.next_landmark_id, int(ids.max(initial=-1)) + 1)
        return new

    @property
    def held(self) -> Array:
        """The rows of the keyframes that are not culled."""
        return np.flatnonzero(self.alive[: self.keyframe_count])

    def keyframe_rows(self, ids: Array | list[int]) -> Array:
        """The row of each keyframe; -1 if it is culled or forgotten."""
        rows = places_in(self.keyframe_ids[: self.keyframe_count], np.array(ids, dtype=np.int64))
        return np.where(self.alive[rows], rows, -1) if self.keyframe_count else rows

    def landmark_rows(self, ids: Array) -> Array:
        """The row of each of the tracker's landmarks; -1 if the map does not have it."""
        return places_in(self.landmark_ids[: self.landmark_count], ids)

    def named_rows(self, names: Array) -> Array:
        """The row of each landmark that the edge names; -1 if the map does not have it."""
        rows = places_in(self.names[: self.landmark_count], names)
        return np.where(rows >= 0, rows, self.landmark_rows(names))

    def reference_depths(self, keyframe: int) -> tuple[Array, Array]:
        """A keyframe's reference depths, under the edge's names."""
        landmarks, distances = take_reference_depths(self, keyframe)
        landmarks[distances > 0] = self.names[landmarks[distances > 0]]
        return landmarks, distances

    def record_templates(
        self, keyframe: int, image: Array, landmarks: Array, pixels: Array
    ) -> None:
        self.templates[landmarks] = cut_templates(image, pixels)
        self.template_hosts[landmarks] = self.keyframe_ids[keyframe]
        around = pixels[:, None] + np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        rays = rays_of(self.lens.measure(around.reshape(-1, 2))).reshape(-1, 3, 3)
        self._template_axes[landmarks] = np.nan_to_num(rays[:, 1:] - rays[:, :1])

    def template_axes(self, landmarks: Array, poses_by_id: Array) -> Array:
        """A template's pixel, across and down, in the world, on a surface that faces its host."""
        hosts = poses_by_id[self.template_hosts[landmarks]]
        distances = np.linalg.norm(self.positions[landmarks] - hosts[:, :3, 3], axis=1)
        axes = self._template_axes[landmarks] * distances[:, None, None]
        return axes @ hosts[:, :3, :3].transpose(0, 2, 1)


def places_in(values: Array, sought: Array) -> Array:
    """Where each sought number stands among the values, the last if it does twice; or else -1."""
    if not len(values):
        return np.full(sought.shape, -1)
    order = np.argsort(values, kind="stable")  # quick, since they nearly rise
    places = order[np.searchsorted(values, sought, side="right", sorter=order) - 1]
    return np.where(values[places] == sought, places, -1)
