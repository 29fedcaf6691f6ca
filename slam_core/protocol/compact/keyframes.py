"""Compact keyframes. Each is coded against its anchor, if that is among the last ones sent.

An encoder and its decoder serve one stream, which delivers every record once and in order. So
both remember the same keyframes, whichever the selector skipped or sent late.
"""

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, transform
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol.compact import fields
from slam_core.protocol.compact.bits import BitReader, BitWriter
from slam_core.protocol.compact.features import NO_FEATURES, FeatureCoder, Features
from slam_core.protocol.layout import MAX_MAGNITUDE
from slam_core.protocol.payloads import MAX_FEATURES, KeyframeMessage
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS, pick_reference_depths
from slam_core.sensors.rig import Rig

REMEMBERED_KEYFRAMES = 32
_MOST_BYTES = 2**20


class _Side:
    def __init__(self, rig: Rig) -> None:
        self._coder = FeatureCoder(rig)
        self._measures_depth = rig.measures_depth
        self._recent: dict[int, Features] = {}  # oldest first

    def _remember(self, keyframe_id: int, features: Features) -> None:
        self._recent.pop(keyframe_id, None)
        self._recent[keyframe_id] = features
        if len(self._recent) > REMEMBERED_KEYFRAMES:
            del self._recent[next(iter(self._recent))]


def _shared(features: Features, reference: Features) -> Array:
    """The features that both keyframes locate. If enough, they serve as reference depths."""
    located = reference.landmarks[reference.levels > 0]
    return np.flatnonzero((features.levels > 0) & np.isin(features.landmarks, located))


def can_encode(message: KeyframeMessage) -> bool:
    """Whether the decoder would accept a keyframe. A refusal would spoil those that build on it."""
    numbers = (np.array(message.time_s), message.pose, message.anchor_pose, message.motion)
    depths = () if message.inverse_depths is None else (message.inverse_depths,)
    fits = all((np.abs(each) < MAX_MAGNITUDE / 4).all() for each in (*numbers, *depths))
    return fits and len(np.unique(message.landmarks)) == len(message.landmarks) <= MAX_FEATURES


class KeyframeEncoder(_Side):
    def reference(self, message: KeyframeMessage) -> Array:
        """The landmarks that this keyframe can carry over, at a third of the price."""
        return self._recent.get(message.anchor_id, NO_FEATURES).landmarks

    def encode(self, message: KeyframeMessage) -> bytes:
        out, anchored = BitWriter(), message.anchor_id >= 0
        reference = self._recent.get(message.anchor_id, NO_FEATURES)
        out.counts([message.keyframe_id, message.map_id])
        out.flags(np.array([message.gravity_aligned, anchored, reference is not NO_FEATURES]))
        out.raw(message.time_s, "<f8")
        out.raw(fields.pose_vectors(message.pose), "<f4")
        fields.write_motions(out, message.motion[None])
        step = np.zeros(6)
        if anchored:
            step = fields.pose_vectors(invert(message.pose) @ message.anchor_pose)
            out.signed([message.keyframe_id - message.anchor_id])
            out.raw(step, "<f4")
        rounded = self._coder.rounded(message)
        order, features = self._coder.write(out, rounded, reference, fields.poses_of(step))
        if anchored and len(_shared(features, reference)) < REFERENCE_DEPTHS:
            reference_depths = message.anchor_landmarks[None], message.anchor_distances[None]
            fields.write_reference_depths(out, *reference_depths)
        if self._measures_depth:
            depths = message.inverse_depths
            depths = np.zeros(len(order)) if depths is None else depths[order]
            self._coder.write_depths(out, features, depths)
        described = order < len(message.descriptors)
        out.flags(described)
        out.raw(message.descriptors[order[described]], "u1")
        self._remember(message.keyframe_id, features)
        return out.payload()


class KeyframeDecoder(_Side):
    def decode(self, payload: bytes) -> KeyframeMessage:
        """The keyframe in a payload. Raises MessageError, and changes nothing, if it is bad."""
        bits = BitReader("keyframe", payload, _MOST_BYTES)
        keyframe_id, map_id = bits.counts(2).tolist()
        gravity_aligned, anchored, referring = bits.flags(3).tolist()
        time_s = float(bits.raw(1, "<f8")[0])
        pose = fields.poses_of(bits.raw(6, "<f4"))
        motion = fields.read_motions(bits, 1)[0]
        anchor_id, step = -1, np.eye(4)
        if anchored:
            anchor_id = keyframe_id - int(bits.signed(1)[0])
            step = fields.poses_of(bits.raw(6, "<f4"))
            bits.require(anchor_id >= 0, "its anchor's id is negative")
        bits.require(max(keyframe_id, map_id, anchor_id) < fields.ID_LIMIT, "an id is too large")
        bits.require(not referring or anchor_id in self._recent, "it builds on an unknown keyframe")
        reference = self._recent[anchor_id] if referring else NO_FEATURES
        features = self._coder.read(bits, reference, step)
        reference_landmarks = np.zeros(REFERENCE_DEPTHS, dtype=np.int64)
        distances = np.zeros(REFERENCE_DEPTHS)
        if len(shared := _shared(features, reference)) >= REFERENCE_DEPTHS:
            reference_landmarks, distances = self._reference_depths(features.take(shared), step)
        elif anchored:
            (reference_landmarks,), (distances,) = fields.read_reference_depths(bits, 1)
        depths = self._coder.read_depths(bits, features) if self._measures_depth else None
        described = bits.flags(len(features.landmarks))
        descriptors = bits.raw(DESCRIPTOR_BYTES * int(described.sum()), "u1")
        bits.finish()
        self._remember(keyframe_id, features)
        order = np.argsort(~described, kind="stable")
        return KeyframeMessage(
            keyframe_id=keyframe_id,
            time_s=time_s,
            map_id=map_id,
            gravity_aligned=gravity_aligned,
            pose=pose,
            motion=motion,
            anchor_id=anchor_id,
            anchor_pose=pose @ step if anchored else np.eye(4),
            anchor_landmarks=reference_landmarks,
            anchor_distances=distances,
            descriptors=descriptors.reshape(-1, DESCRIPTOR_BYTES),
            inverse_depths=None if depths is None else depths[order],
            **self._coder.plain_columns(features.take(order)),
        )

    def _reference_depths(self, shared: Features, step: Array) -> tuple[Array, Array]:
        points = transform(invert(step), self._coder.rays(shared) * shared.distances[:, None])
        return pick_reference_depths(shared.landmarks, np.linalg.norm(points, axis=1))
