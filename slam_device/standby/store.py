"""The device's own store of places: its keyframes, whether they were sent or not."""

from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol import payloads
from slam_core.protocol.payloads import FIRST_FOREIGN_ID, KeyframeMessage

if TYPE_CHECKING:
    from slam_device.mapping.export import MapExport

_KEPT_SHARE = 0.5  # of a full store; each thinning costs a new global map
_VIEW_WEIGHT = 0.5  # of a difference in direction, against a distance over the scene's


class PlaceStore:
    """The resident keyframes, and up to `most_evicted` others.

    Once it is full, the evicted ones that repeat another's view go.
    """

    def __init__(self, export: "MapExport", most_evicted: int) -> None:
        self.thinnings = 0
        self._most_evicted = most_evicted
        self._export = export
        self._entries: dict[int, tuple[bytes, float, float]] = {}  # features, scale and depth then
        export.on_eviction = self._put

    def ids(self) -> list[int]:
        """Rising."""
        return sorted(chain(self._entries, *self._export.keyframes_by_map().values()))

    def message(self, keyframe_id: int, known: Array) -> KeyframeMessage:
        """A keyframe as it stands now, anchored on one of the `known` ones."""
        if keyframe_id in self._entries:
            payload, scale, _ = self._entries[keyframe_id]
            growth = self._export.scale_of(keyframe_id) / scale
            features = self._export.updated(payloads.decode_keyframe(payload), growth)
        else:
            features = self._export.features(keyframe_id)
        return _with_own_ids(self._export.beside(features, known))

    def _put(self, features: KeyframeMessage) -> None:
        if len(self._entries) >= self._most_evicted:
            self._thin()
        located = features.distances[features.distances > 0]
        self._entries[features.keyframe_id] = (
            payloads.encode_keyframe(_with_own_ids(features)),
            self._export.scale_of(features.keyframe_id),
            np.median(located) if len(located) else 1.0,
        )

    def _thin(self) -> None:
        """Of the two keyframes that are most alike, drop the newer, and so on."""
        export, ids = self._export, sorted(self._entries)
        poses = np.array([export.pose_of(each) for each in ids])
        maps = np.array([export.map_of(each) for each in ids])
        depths = [
            export.scale_of(each) / self._entries[each][1] * self._entries[each][2] for each in ids
        ]
        apart = _distances(poses[:, :3, 3]) / np.array(depths)
        apart += _VIEW_WEIGHT * _distances(poses[:, :3, 2])
        apart[maps[:, None] != maps] = 1e9
        apart[np.triu_indices(len(ids))] = np.inf  # so each row is compared with the older ones
        for _ in range(len(self._entries) - int(_KEPT_SHARE * self._most_evicted)):
            newer = int(apart.argmin()) // len(ids)
            apart[newer], apart[:, newer] = np.inf, np.inf
            del self._entries[ids[newer]]
        self.thinnings += 1


def _distances(points: Array) -> Array:
    return np.asarray(np.linalg.norm(points[:, None] - points, axis=2))


def _with_own_ids(message: KeyframeMessage) -> KeyframeMessage:
    """Foreign ids move below `FIRST_FOREIGN_ID`, but above any that the tracker will reach."""
    half = FIRST_FOREIGN_ID // 2
    own, anchors = (
        np.where(ids >= FIRST_FOREIGN_ID, half + ids % half, ids)
        for ids in (message.landmarks, message.anchor_landmarks)
    )
    return replace(message, landmarks=own, anchor_landmarks=anchors)
