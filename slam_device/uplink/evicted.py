"""Unsent keyframes that have left the device's map, in a small form."""

from dataclasses import replace

import numpy as np

from slam_core.protocol.compact.keyframes import KeyframeDecoder, KeyframeEncoder
from slam_core.protocol.payloads import KeyframeMessage
from slam_core.sensors.rig import Rig
from slam_device.uplink.packing import with_features


class EvictedKeyframes:
    """Each is compact and stands alone, so any can be sent or dropped. It keeps only the features
    whose landmarks have a position, since no other can get one now."""

    def __init__(self, rig: Rig) -> None:
        self.bytes = 0
        self._rig = rig
        self._entries: dict[int, tuple[bytes, bytes]] = {}  # features, and their views by id

    def __contains__(self, keyframe_id: int) -> bool:
        return keyframe_id in self._entries

    def ids(self) -> list[int]:
        return sorted(self._entries)

    def put(self, message: KeyframeMessage) -> None:
        rows = np.flatnonzero(message.distances > 0)
        rows = rows[np.argsort(message.landmarks[rows])]
        kept = with_features(message, rows, len(rows))
        # The map gives it its pose and its anchor when it is sent.
        kept = replace(kept, pose=np.eye(4), motion=np.zeros(9), anchor_id=-1)
        views = np.ones(len(rows)) if kept.views is None else np.minimum(kept.views, 255)
        entry = KeyframeEncoder(self._rig).encode(kept), views.astype(np.uint8).tobytes()
        self._entries[message.keyframe_id] = entry
        self.bytes += sum(map(len, entry))

    def drop(self, keyframe_id: int) -> None:
        self.bytes -= sum(map(len, self._entries.pop(keyframe_id)))

    def take(self, keyframe_id: int) -> KeyframeMessage:
        message = self.peek(keyframe_id)
        self.drop(keyframe_id)
        return message

    def peek(self, keyframe_id: int) -> KeyframeMessage:
        """Its features, best first."""
        features, counts = self._entries[keyframe_id]
        views = np.frombuffer(counts, np.uint8).astype(np.int64)
        message = replace(KeyframeDecoder(self._rig).decode(features), views=views)
        return with_features(message, np.argsort(-views, kind="stable"), len(views))
