"""The edge's map of one device, built from whichever keyframes arrive, in whatever order."""

import numpy as np

from slam_core.arrays import Array, grown
from slam_core.errors import MessageError
from slam_core.geometry import move_poses, rotate, scale_of, similarity_between, transform
from slam_core.map import Map
from slam_core.protocol.payloads import KeyframeMessage, pixel_step_px
from slam_core.protocol.soundings import relative_scale
from slam_core.sensors.depth import with_depths
from slam_core.sensors.lens import lens_of, pixel_errors, rays_of
from slam_core.sensors.rig import Rig

_STALE_PX = 3.0  # a young landmark this far off takes the device's newer depth
_YOUNG_SIGHTINGS = 3


class GlobalMap(Map):
    """A map whose rows are tied to the device's ids."""

    def __init__(self, rig: Rig) -> None:
        super().__init__()
        self.rig, self.lens = rig, lens_of(rig.camera)
        self.rows: dict[int, int] = {}  # of each keyframe id
        self.keyframe_ids = np.zeros(0, dtype=np.int64)
        self.landmark_ids = np.zeros(0, dtype=np.int64)
        self.described = np.zeros(0, dtype=bool)  # whether an observation has a descriptor
        self._landmark_rows: dict[int, int] = {}
        self._fused_into: dict[int, int] = {}

    def receive(self, message: KeyframeMessage) -> int:
        """Place a keyframe beside its anchor; return its row."""
        pixels = message.pixels * pixel_step_px(self.lens.camera)
        measurements = self.lens.measure(pixels, message.shapes)
        if message.inverse_depths is not None:
            if not self.rig.measures_depth:
                raise MessageError("keyframe: it has depths, but the device named no such sensor")
            measurements = with_depths(self.rig, measurements, message.inverse_depths)
        usable = np.isfinite(measurements[:, 0])
        if len(usable) and usable.mean() < 0.5:
            raise MessageError("keyframe: its features lie outside the calibrated image")
        change, map_id = self._placement(message)
        landmarks = self._rows_for(message.landmarks)
        # After a fusion, two of the device's landmarks can be one of ours.
        kept = np.flatnonzero(usable)[np.sort(np.unique(landmarks[usable], return_index=True)[1])]
        landmarks, measurements = landmarks[kept], measurements[kept]
        pose = move_poses(change, message.pose)
        row = self.add_keyframe(message.time_s, pose, map_id, landmarks, measurements)
        self.rows[message.keyframe_id] = row
        self.keyframe_ids = grown(self.keyframe_ids, row + 1)
        self.keyframe_ids[row] = message.keyframe_id
        self.motions[row] = message.motion
        self.motions[row, :3] = rotate(change[:3, :3], message.motion[:3])
        seen = np.arange(self.slots(row).start, self.slots(row).stop)
        described = kept < len(message.descriptors)
        self.described = grown(self.described, self.slots(row).stop)
        self.described[seen] = described
        self.descriptors[seen[described]] = message.descriptors[kept[described]]
        self._inherit_descriptors(seen[~described])
        distances = message.distances[kept] * scale_of(change)
        young = np.diff(self.sightings(landmarks)[1]) <= _YOUNG_SIGHTINGS
        stale = young & (pixel_errors(self.in_observer(seen), measurements) > _STALE_PX)
        placed = (distances > 0) & (stale | ~self.located[landmarks])
        points = rays_of(measurements[placed]) * distances[placed, None]
        self.positions[landmarks[placed]] = transform(pose, points)
        self.located[landmarks[placed]] = True
        return row

    def _inherit_descriptors(self, seen: Array) -> None:
        """Give observations that came without a descriptor that of their landmark's last one."""
        sightings, starts = self.sightings(self.observed[seen])
        again = np.diff(starts) > 1
        heirs, previous = seen[again], sightings[starts[:-1][again] + 1]
        self.descriptors[heirs] = self.descriptors[previous]
        self.described[heirs] = self.described[previous]

    def _placement(self, message: KeyframeMessage) -> tuple[Array, int]:
        """Our world from the device's, near this keyframe, and the map that it joins."""
        anchor = self.rows.get(message.anchor_id)
        if anchor is None:
            if message.upright:
                self.upright_maps.add(message.map_id)
            return np.eye(4), message.map_id
        map_id = int(self.map_ids[anchor])
        sounded = [self._landmark_rows.get(each, -1) for each in message.anchor_landmarks.tolist()]
        rows = np.array([self.survivor(row) for row in sounded])
        scale = 1.0
        if not self.rig.measures_depth:
            scale = relative_scale(self, anchor, rows, message.anchor_distances)
        if message.upright and map_id not in self.upright_maps:
            theirs_from_ours = similarity_between(self.poses[anchor], message.anchor_pose, scale)
            self._turn_upright(map_id, theirs_from_ours, message.motion[3:])
            return np.eye(4), map_id
        return similarity_between(message.anchor_pose, self.poses[anchor], 1 / scale), map_id

    def _turn_upright(self, map_id: int, change: Array, bias: Array) -> None:
        rows = self.keyframes_of(map_id)
        self.move(rows, change)
        self.motions[rows, 3:] = bias
        times_s = self.times_s[rows] - self.times_s[rows[0]]
        if len(rows) > 1 and np.diff(times_s).min() > 0:
            self.motions[rows, :3] = np.gradient(self.poses[rows, :3, 3], times_s, axis=0)
        self.upright_maps.add(map_id)

    def _rows_for(self, ids: Array) -> Array:
        known = self._landmark_rows
        rows = np.array([known.setdefault(each, len(known)) for each in ids.tolist()], dtype=int)
        self.landmark_ids = grown(self.landmark_ids, len(known))
        self.landmark_ids[rows] = ids
        self.landmark_count = len(known)
        return np.array([self.survivor(row) for row in rows.tolist()], dtype=np.int64)

    def survivor(self, landmark: int) -> int:
        """The landmark that stands for this one after all fusions."""
        while landmark in self._fused_into:
            landmark = self._fused_into[landmark]
        return landmark

    def fuse(self, duplicate: int, kept: int) -> None:
        duplicate, kept = self.survivor(duplicate), self.survivor(kept)
        if duplicate != kept:
            super().fuse(duplicate, kept)
            self._fused_into[duplicate] = kept

    def is_upright(self, keyframe: int) -> bool:
        return int(self.map_ids[keyframe]) in self.upright_maps

    def is_in_metres(self, keyframe: int) -> bool:
        return self.rig.measures_depth or self.is_upright(keyframe)

    def described_in(self, keyframes: Array | int, located: bool = True) -> Array:
        """The observations of keyframes that have a descriptor."""
        seen = self.seen_by(keyframes, located)
        return seen[self.described[seen]]
