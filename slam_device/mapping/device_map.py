"""The device's map: the state of every keyframe, and the observations of the resident ones.

A keyframe is resident until it is culled or evicted. Its pose stays and follows the edge's
corrections, which is what lets a loop correct the frames of the whole trajectory.
"""

import math

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.geometry import scale_of
from slam_core.map import Map
from slam_core.optimise.map_bundle import refine_landmarks
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS, take_reference_depths
from slam_core.sensors.lens import Lens, lens_of, rays_of
from slam_core.sensors.refinement import remeasure
from slam_core.sensors.rig import Rig
from slam_device.tracking.patches import TEMPLATE_SIDE, cut_templates

# Compacting takes a pass over the whole map, so this share of the bound is evicted at a time.
_EVICTED_SHARE = 1 / 8
_NEWEST_KEPT = 4  # keyframes that are never evicted, since mapping is still at work on them
_PIXEL_STEPS = np.array([[[0.0, 0.0]], [[1.0, 0.0]], [[0.0, 1.0]]])  # none, across and down


class DeviceMap(Map):
    """A keyframe's row is its id. Landmarks change rows at each eviction, so they have ids too."""

    _OF_KEYFRAMES = (
        *Map._OF_KEYFRAMES,
        *("scale_changes", "last_used", "culled", "sent", "returned"),
        *("_scale_changes_at_eviction", "_evicted_landmarks", "evicted_distances"),
    )
    _OF_OBSERVATIONS = (*Map._OF_OBSERVATIONS, "pixel_steps", "shapes")
    _OF_LANDMARKS = (
        *Map._OF_LANDMARKS,
        *("landmark_ids", "edge_ids", "remote", "stale"),
        *("templates", "template_hosts", "_template_axes"),
    )

    def __init__(self, lens: Lens) -> None:
        super().__init__()
        self.lens = lens
        self.stored_keyframes = 0  # the resident ones, and those culled since the last eviction
        self.next_landmark_id = 0

        self.scale_changes = np.zeros(0)  # how much the map around it has grown since its insertion
        self.last_used = np.zeros(0, dtype=np.int32)  # the newest keyframe when the tracker had it
        self.culled = np.zeros(0, dtype=bool)
        self.sent = np.zeros(0, dtype=bool)  # to the present edge
        self.returned = np.zeros(0, dtype=bool)  # the edge has corrected its pose
        # An evicted keyframe's scale change and reference depths, as they were at its eviction.
        self._scale_changes_at_eviction = np.zeros(0, dtype=np.float32)
        self._evicted_landmarks = np.zeros((0, REFERENCE_DEPTHS), dtype=np.uint32)
        self.evicted_distances = np.zeros((0, REFERENCE_DEPTHS), dtype=np.float32)

        self.pixel_steps = np.zeros((0, 2), dtype=np.uint16)
        self.shapes = np.zeros(0, dtype=np.uint8)

        self.landmark_ids = np.zeros(0, dtype=np.int64)  # the tracker's
        self.edge_ids = np.zeros(0, dtype=np.int64)  # the same, unless a submap gave another
        self.remote = np.zeros(0, dtype=bool)  # its position is a submap's, and stays fixed
        self.stale = np.zeros(0, dtype=bool)  # moved by a correction, and not refitted since
        self.templates = np.zeros((0, TEMPLATE_SIDE, TEMPLATE_SIDE), dtype=np.uint8)
        self.template_hosts = np.zeros(0, dtype=np.int32)  # the keyframe that it was cut from
        self._template_axes = np.zeros((0, 2, 3), dtype=np.float32)  # a pixel's turn of the ray

    @property
    def newest(self) -> int:
        """The last keyframe inserted; -1 in an empty map."""
        return self.keyframe_count - 1

    def add(self, time_s: float, pose: Array, map_id: int, ids: Array, measured: Array) -> Array:
        """Add the next keyframe, which sees the landmarks `ids`; return which of those are new."""
        landmarks = self.landmark_rows(ids)
        new = landmarks < 0
        landmarks[new] = self.landmark_count + ids[new].argsort().argsort()
        keyframe = self.add_keyframe(time_s, pose, map_id, landmarks, measured)
        self.last_used[keyframe] = keyframe
        self.scale_changes[keyframe] = 1.0
        self.stored_keyframes += 1
        self.landmark_ids[landmarks[new]] = self.edge_ids[landmarks[new]] = ids[new]
        self.next_landmark_id = max(self.next_landmark_id, int(ids.max(initial=-1)) + 1)
        return new

    def landmark_rows(self, ids: Array) -> Array:
        """The row of each of the tracker's landmark ids; -1 if the map does not have it."""
        return indices_in(self.landmark_ids[: self.landmark_count], ids)

    def rows_of_edge_ids(self, ids: Array) -> Array:
        """The row of each of the edge's landmark ids; -1 if the map does not have it."""
        rows = indices_in(self.edge_ids[: self.landmark_count], ids)
        return np.where(rows >= 0, rows, self.landmark_rows(ids))

    def move(self, keyframes: Array, similarities: Array) -> Array:
        self.scale_changes[keyframes] *= scale_of(similarities)
        return super().move(keyframes, similarities)

    def refit(self, landmarks: Array) -> None:
        """Fit the stale ones of these landmarks to all their observations."""
        stale = landmarks[self.stale[landmarks]]
        self.stale[stale] = False
        if len(stale := stale[~self.remote[stale]]):
            refine_landmarks(self, stale, iterations=1)  # a second gains nothing

    def recalibrate(self, before: Rig, after: Rig) -> None:
        """Give every observation the measurement of another calibration."""
        measurements = self.measurements[: self.observation_count]
        measurements[:] = remeasure(measurements, before, after)
        self.lens = lens_of(after.camera)

    def round_motions(self, keyframes: Array | slice) -> None:
        """Round velocities and biases to single precision, in which the edge knows them."""
        self.motions[keyframes] = self.motions[keyframes].astype(np.float32)

    def keyframes_to_evict(self, bound: int) -> Array:
        """Keyframes from the half that the tracker has used least lately, the sent ones first."""
        resident = self.resident_keyframes()
        count = max(len(resident) - bound + max(int(_EVICTED_SHARE * bound), 1), 0)
        older = resident[:-_NEWEST_KEPT]
        stale = older[np.argsort(self.last_used[older], kind="stable")][: len(resident) // 2]
        return np.sort(stale[np.argsort(~self.sent[stale], kind="stable")][:count])

    def evict(self, keyframes: Array) -> None:
        """Free the observations of these keyframes, and of the culled ones."""
        for keyframe in keyframes.tolist():
            landmarks, distances = self.reference_depths(keyframe)
            self._evicted_landmarks[keyframe] = landmarks
            self.evicted_distances[keyframe] = distances
        self._scale_changes_at_eviction[keyframes] = self.scale_changes[keyframes]
        self.round_motions(keyframes)
        self.resident[keyframes] = False
        self.compact()
        self.stored_keyframes = len(self.resident_keyframes())

    def growth_since_eviction(self, keyframes: Array | int) -> Array:
        """The factors by which the map around evicted keyframes has grown since."""
        return self.scale_changes[keyframes] / self._scale_changes_at_eviction[keyframes]

    def reference_depths(self, keyframe: int) -> tuple[Array, Array]:
        """The edge's ids of a keyframe's reference landmarks, and their present distances."""
        if not self.resident[keyframe]:
            growth = self.growth_since_eviction(keyframe)
            return self._evicted_landmarks[keyframe], self.evicted_distances[keyframe] * growth
        landmarks, distances = take_reference_depths(self, keyframe)
        landmarks[distances > 0] = self.edge_ids[landmarks[distances > 0]]
        return landmarks, distances

    def record_templates(
        self, keyframe: int, image: Array, landmarks: Array, pixels: Array
    ) -> None:
        """Give landmarks new templates, cut from a keyframe's image around these pixels."""
        self.templates[landmarks] = cut_templates(image, pixels)
        self.template_hosts[landmarks] = keyframe
        around = pixels + _PIXEL_STEPS
        rays = rays_of(self.lens.measure(around.reshape(-1, 2))).reshape(3, -1, 3)
        turns = rays[1:] - rays[0]
        turns[np.isnan(turns)] = 0.0
        self._template_axes[landmarks] = turns.swapaxes(0, 1)

    def template_axes(self, landmarks: Array) -> Array:
        """The world vectors of one template pixel across and down, on a plane facing the host."""
        hosts, turns = self.template_hosts, self._template_axes
        return _axes_in_world(landmarks, self.positions, hosts, turns, self.poses)


@kernel
def _axes_in_world(
    landmarks: Array, positions: Array, hosts: Array, turns: Array, poses: Array
) -> Array:
    axes = np.empty((len(landmarks), 2, 3))
    for i in range(len(landmarks)):
        row, host, square = landmarks[i], hosts[landmarks[i]], 0.0
        for axis in range(3):
            offset = positions[row, axis] - poses[host, axis, 3]
            square += offset * offset
        for side in range(2):
            for axis in range(3):
                turn = 0.0
                for k in range(3):
                    turn += poses[host, axis, k] * turns[row, side, k]
                axes[i, side, axis] = turn * math.sqrt(square)
    return axes


def indices_in(values: Array, sought: Array) -> Array:
    """The index of each sought number among the values (the last, if there are two), or -1."""
    if not sought.size or not (is_possible := values >= sought.min()).any():
        return np.full(sought.shape, -1)
    first = is_possible.argmax()  # mostly that leaves only the newest few
    values = values[first:]
    order = values.argsort(kind="stable")  # quick, since they nearly rise
    indices = order[values.take(order).searchsorted(sought, side="right") - 1]
    return np.where(values[indices] == sought, indices + first, -1)
