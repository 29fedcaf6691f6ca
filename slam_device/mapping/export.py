"""The device's map as an uplink sees it: keyframes, IMU samples and requests for the edge."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol.payloads import KeyframeMessage
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS
from slam_core.sensors.lens import INVERSE_DEPTH
from slam_core.sensors.refinement import remeasure
from slam_core.work import count
from slam_device.mapping.local_mapper import LocalMapper
from slam_device.mapping.remote_landmarks import SubmapRequester

_IMU_BATCH = 900  # samples a record: about 29 kB
_MAX_HALF_FLOAT = 65000.0


class Evicted(NamedTuple):
    """A keyframe that has left the map."""

    keyframe_id: int
    features: KeyframeMessage | None  # None if it was sent


class MapExport:
    """For the mapping thread. Only `mark_sent` makes a keyframe count as sent."""

    def __init__(self, mapper: LocalMapper) -> None:
        self.rig = mapper.rig
        self.graph = mapper.graph
        self.requests = SubmapRequester(mapper.slam_map)
        self.imu_taken_s = -np.inf  # the time of the last sample handed on
        self.on_eviction: Callable[[KeyframeMessage], None] | None = None  # sent or not
        self._mapper = mapper
        self._slam_map = mapper.slam_map
        self._evicted: list[Evicted] = []
        self._presumed = np.zeros(0, dtype=np.int64)  # on a restarted edge, until it has said

    def keyframes_by_map(self) -> dict[int, list[int]]:
        """The resident keyframes that may be uploaded or have been, rising, for each map."""
        keyframes = self._slam_map.resident_keyframes()
        keyframes = keyframes[keyframes != self._mapper.redundant]
        maps = self._slam_map.map_ids[keyframes]
        return {each: keyframes[maps == each].tolist() for each in sorted(set(maps.tolist()))}

    def map_of(self, keyframe_id: int) -> int:
        return int(self._slam_map.map_ids[keyframe_id])

    def pose_of(self, keyframe_id: int) -> Array:
        return np.array(self._slam_map.poses[keyframe_id])

    def scale_of(self, keyframe_id: int) -> float:
        """How much the map around a keyframe has grown since it was made."""
        return float(self._slam_map.scale_changes[keyframe_id])

    def is_sent(self, keyframe_id: int) -> bool:
        return bool(self._slam_map.sent[keyframe_id])

    def mark_sent(self, keyframe_id: int) -> None:
        """Note that a keyframe is on its way, so that it may anchor later ones."""
        self._slam_map.sent[keyframe_id] = True

    def features(self, keyframe_id: int) -> KeyframeMessage:
        """A resident keyframe with all its features, the best first, and with no anchor."""
        count("packed_keyframe")
        slam_map, (seen, views) = self._slam_map, self._best_first(keyframe_id)
        landmarks = slam_map.observed[seen]
        distances = np.where(slam_map.located[landmarks], slam_map.distances(seen), 0.0)
        measurements = slam_map.measurements.take(seen, axis=0)
        if self.rig.right is not None:  # stereo depths travel as the given calibration has them
            measurements = remeasure(measurements, self._mapper.rig, self.rig)
        depths = measurements[:, INVERSE_DEPTH].clip(-_MAX_HALF_FLOAT, _MAX_HALF_FLOAT)
        return KeyframeMessage(
            keyframe_id=keyframe_id,
            time_s=float(slam_map.times_s[keyframe_id]),
            map_id=self.map_of(keyframe_id),
            gravity_aligned=self.map_of(keyframe_id) in slam_map.gravity_aligned_maps,
            pose=slam_map.poses[keyframe_id].copy(),
            motion=slam_map.motions[keyframe_id].copy(),
            anchor_id=-1,
            anchor_pose=np.eye(4),
            anchor_landmarks=np.zeros(REFERENCE_DEPTHS, dtype=np.int64),
            anchor_distances=np.zeros(REFERENCE_DEPTHS),
            landmarks=slam_map.edge_ids[landmarks],
            pixels=slam_map.pixel_steps.take(seen, axis=0),
            shapes=slam_map.shapes[seen],
            distances=np.minimum(distances, _MAX_HALF_FLOAT),
            descriptors=slam_map.descriptors.take(seen, axis=0),
            inverse_depths=depths if self.rig.measures_depth else None,
            views=views,
        )

    def anchored(self, features: KeyframeMessage) -> KeyframeMessage:
        """A keyframe ready to send: where it stands now, beside the nearest one that was sent."""
        slam_map, keyframe = self._slam_map, features.keyframe_id
        if not slam_map.resident[keyframe]:
            features = self.updated(features, slam_map.growth_since_eviction(keyframe))
        is_known = slam_map.sent.copy()
        is_known[self._presumed] = True
        return self.beside(features, is_known.nonzero()[0])

    def updated(self, features: KeyframeMessage, growth: Array | float) -> KeyframeMessage:
        """Features taken earlier, where their keyframe stands now, in a map that has so grown."""
        slam_map, keyframe = self._slam_map, features.keyframe_id
        return replace(
            features,
            map_id=self.map_of(keyframe),
            gravity_aligned=self.map_of(keyframe) in slam_map.gravity_aligned_maps,
            pose=slam_map.poses[keyframe].copy(),
            motion=slam_map.motions[keyframe].copy(),
            distances=np.minimum(features.distances.astype(float) * growth, _MAX_HALF_FLOAT),
        )

    def beside(self, features: KeyframeMessage, known: Array) -> KeyframeMessage:
        """A keyframe anchored on the nearest in time of the `known` ones in its map, which rise."""
        slam_map = self._slam_map
        others = known[
            (slam_map.map_ids[known] == features.map_id) & (known != features.keyframe_id)
        ]
        if not len(others):
            return features
        anchor = int(others[np.abs(slam_map.times_s[others] - features.time_s).argmin()])
        landmarks, distances = slam_map.reference_depths(anchor)
        return replace(
            features,
            anchor_id=anchor,
            anchor_pose=slam_map.poses[anchor].copy(),
            anchor_landmarks=landmarks.astype(np.int64),
            anchor_distances=distances.astype(float),
        )

    def before_eviction(self, keyframes: Array) -> None:
        """Call before these keyframes are evicted, to keep the features of the unsent ones."""
        for each in keyframes.tolist():
            is_sent = self.is_sent(each)
            features = self.features(each) if self.on_eviction or not is_sent else None
            if self.on_eviction and features:
                self.on_eviction(features)
            self._evicted.append(Evicted(each, None if is_sent else features))
            self.requests.note_eviction()

    def take_evicted(self) -> list[Evicted]:
        """The keyframes evicted since the last call. The caller removes them from the graph."""
        evicted, self._evicted = self._evicted, []
        return evicted

    def take_imu(self) -> Array | None:
        """The next samples that the edge has not been given, if there are any."""
        if not len(samples := self.imu_after(self.imu_taken_s)):
            return None
        self.imu_taken_s = samples[-1, 0]
        return samples

    def imu_after(self, time_s: float) -> Array:
        """A record's worth of the samples that the device still has."""
        samples = self._mapper.imu.samples
        first = bisect_right(samples[:, 0], time_s)
        return samples[first : first + _IMU_BATCH]

    def forget_edge(self) -> None:
        """The edge has restarted. What was sent and then evicted is lost, unless it saved it.

        Most likely it did, so keyframes are anchored on what it had until `confirm_edge`.
        """
        returned = self._slam_map.returned[: self._slam_map.keyframe_count]
        self._presumed = np.union1d(self._presumed, np.flatnonzero(returned))
        self._slam_map.sent[:] = self._slam_map.returned[:] = False
        self.imu_taken_s = -np.inf
        self.requests.forget_edge()

    def confirm_edge(self) -> None:
        """The restarted edge has named the keyframes that it has, and those are marked as sent."""
        self._presumed = self._presumed[:0]

    def _best_first(self, keyframe: int) -> tuple[Array, Array]:
        """A keyframe's observations, one for each id, and how many keyframes see their landmarks.
        Remote landmarks come first, and then the most seen."""
        slam_map = self._slam_map
        seen = slam_map.seen_by(keyframe, located=False)
        landmarks = slam_map.observed[seen]
        views = slam_map.view_counts(landmarks)
        order = np.argsort(-views * (1 + slam_map.located[landmarks]), kind="stable")
        order = order[np.argsort(~slam_map.remote[landmarks[order]], kind="stable")]
        _, first = np.unique(slam_map.edge_ids[landmarks[order]], return_index=True)
        order = order[np.sort(first)]
        return seen[order], views[order]
