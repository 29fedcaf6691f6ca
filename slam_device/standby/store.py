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

_KEPT_SHARE = 0.6  # of a full store; each thinning costs a new global map
_NEWEST_KEPT = 10
_VIEW_WEIGHT = 0.5  # of a difference in direction, against a distance over the scene's


class PlaceStore:
    """Once it is full, the keyframes that repeat another's view go."""

    def __init__(self, export: "MapExport", most_keyframes: int) -> None:
        self.thinnings = 0
        self._most_keyframes = most_keyframes
        self._export = export
        self._entries: dict[int, tuple[bytes, float, float]] = {}  # features, scale and depth then
        self._last_seen = -1

    def ids(self) -> list[int]:
        """Rising."""
        return list(self._entries)

    def collect(self, with_last: bool = False) -> None:
        """Take in the keyframes made since the last call."""
        export = self._export
        new = sorted(
            each for each in chain(*export.keyframes_by_map().values()) if each > self._last_seen
        )
        for keyframe_id in new if with_last else new[:-1]:  # the newest has few landmarks yet
            self._last_seen = keyframe_id
            self._put(export.features(keyframe_id))
        if len(self._entries) > self._most_keyframes:
            self._thin()

    def message(self, keyframe_id: int, known: Array) -> KeyframeMessage:
        """A stored keyframe as it stands now, anchored on one of the `known` ones."""
        payload, scale, _ = self._entries[keyframe_id]
        growth = self._export.scale_of(keyframe_id) / scale
        features = self._export.updated(payloads.decode_keyframe(payload), growth)
        message = self._export.beside(features, known)
        return replace(message, anchor_landmarks=_own_ids(message.anchor_landmarks))

    def _put(self, features: KeyframeMessage) -> None:
        located = features.distances[features.distances > 0]
        payload = payloads.encode_keyframe(
            replace(features, landmarks=_own_ids(features.landmarks))
        )
        scale = self._export.scale_of(features.keyframe_id)
        self._entries[features.keyframe_id] = (
            payload,
            scale,
            np.median(located) if len(located) else 1.0,
        )

    def _thin(self) -> None:
        """Of the two keyframes that are most alike, drop the newer, and so on."""
        export, ids = self._export, self.ids()[:-_NEWEST_KEPT]
        poses = np.array([export.pose_of(each) for each in ids])
        maps = np.array([export.map_of(each) for each in ids])
        depths = [
            export.scale_of(each) / self._entries[each][1] * self._entries[each][2] for each in ids
        ]
        apart = _distances(poses[:, :3, 3]) / np.array(depths)
        apart += _VIEW_WEIGHT * _distances(poses[:, :3, 2])
        apart[maps[:, None] != maps] = 1e9
        apart[np.triu_indices(len(ids))] = np.inf  # so each row is compared with the older ones
        for _ in range(len(self._entries) - int(_KEPT_SHARE * self._most_keyframes)):
            newer = int(apart.argmin()) // len(ids)
            apart[newer], apart[:, newer] = np.inf, np.inf
            del self._entries[ids[newer]]
        self.thinnings += 1


def _distances(points: Array) -> Array:
    return np.asarray(np.linalg.norm(points[:, None] - points, axis=2))


def _own_ids(ids: Array) -> Array:
    """Foreign ids move below `FIRST_FOREIGN_ID`, but above any that the tracker will reach."""
    half = FIRST_FOREIGN_ID // 2
    return np.where(ids >= FIRST_FOREIGN_ID, half + ids % half, ids)
