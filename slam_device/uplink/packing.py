"""Turns whole keyframes into records, in either encoding, and thins them when asked to."""

from collections import deque
from dataclasses import replace

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol import payloads
from slam_core.protocol.compact import keyframes
from slam_core.protocol.encodings import CompactEncoding, PlainEncoding, Record
from slam_core.protocol.payloads import FIRST_FOREIGN_ID, KeyframeMessage
from slam_core.protocol.wire import RecordKind
from slam_core.sensors.rig import Rig

NO_IDS = np.zeros(0, dtype=np.int64)

_TABLE_SIZE = 2**16  # of the landmarks remembered as sent; one that drops out is just sent again

# A landmark gets its descriptor once it has a position and this many views. One that is lost
# sooner is seldom found again on another pass, so a thinned keyframe asks for one more.
DESCRIBED_VIEWS = 2
# What a compact keyframe's parts take, near enough to plan by.
_HEADER_BYTES, _CARRIED_BYTES, _FRESH_BYTES, _DEPTH_BYTES = 110, 2.5, 6.0, 0.8
LEAST_BYTES = 1000  # a thinner one shares too few landmarks with its neighbours
GEOMETRY_SHARE = 0.95  # of a thinned one; descriptors get the rest
_MOST_PARALLAX = 3.0  # a landmark that is nearer still soon leaves the image
_FIRST_RATIO = 0.2  # of its size to a plain one's, until that is measured


class LandmarkSet:
    """A set of landmark ids in a table of fixed size, where a new id may replace an old one.

    The ids of other devices' landmarks came from the edge, and so always count as members.
    """

    def __init__(self) -> None:
        self._table = np.full(_TABLE_SIZE, -1, dtype=np.int64)

    def add(self, ids: Array) -> None:
        ids = ids[ids < FIRST_FOREIGN_ID]
        self._table[ids % _TABLE_SIZE] = ids

    def has(self, ids: Array) -> Array:
        return np.asarray((self._table[ids % _TABLE_SIZE] == ids) | (ids >= FIRST_FOREIGN_ID))


def with_features(message: KeyframeMessage, rows: Array, described: int) -> KeyframeMessage:
    """The keyframe with only these features, of which the first so many keep their descriptors."""
    depths, views = message.inverse_depths, message.views
    return replace(
        message,
        landmarks=message.landmarks[rows],
        pixels=message.pixels.take(rows, axis=0),
        shapes=message.shapes[rows],
        distances=message.distances[rows],
        descriptors=message.descriptors.take(rows[:described], axis=0),
        inverse_depths=None if depths is None else depths[rows],
        views=None if views is None else views[rows],
    )


def _sent_part(
    message: KeyframeMessage, rows: Array, described: Array, loop_landmarks: Array
) -> KeyframeMessage:
    is_bare = np.ones(len(message.landmarks), dtype=bool)
    is_bare[described] = False
    if len(loop_landmarks):
        in_loop = np.flatnonzero(np.isin(message.landmarks, loop_landmarks) & is_bare)
        described, is_bare[in_loop] = np.concatenate([described, in_loop]), False
    rows = np.concatenate([described, rows[is_bare[rows]]])
    return with_features(message, rows, len(described))


def _parallaxes(message: KeyframeMessage) -> Array:
    """How far a step moves each landmark in the image, against the median one; zero if unknown.

    Far landmarks are seen for longest, but only near ones pass the scale on.
    """
    distances, parallaxes = message.distances.astype(float), np.zeros(len(message.distances))
    if (located := distances > 0).any():
        parallaxes[located] = np.median(distances[located]) / distances[located]
    return np.minimum(parallaxes, _MOST_PARALLAX)


class Packer:
    """Packs the plain keyframes of one stream. They come whole, with their best features first."""

    name = "plain"
    encoding = PlainEncoding()

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Begin a new stream, to an edge that may know nothing."""
        self._described = LandmarkSet()

    def keyframe(
        self, message: KeyframeMessage, detail: float, loop_landmarks: Array = NO_IDS
    ) -> Record:
        """The record of a keyframe, thinned to the share `detail` of its whole size.

        The `loop_landmarks` go with their descriptors in any case.
        """
        return self.plain(message, detail, loop_landmarks)

    def plain(
        self, message: KeyframeMessage, detail: float, loop_landmarks: Array = NO_IDS
    ) -> Record:
        """Thin by leaving out the descriptors that the edge has, and then the last features."""
        each_bytes = payloads.FEATURE_BYTES
        each_bytes += payloads.DEPTH_BYTES * (message.inverse_depths is not None)
        room_bytes = int(detail * len(message.landmarks) * (each_bytes + DESCRIPTOR_BYTES))
        known = self._described.has(message.landmarks)
        fitting = np.flatnonzero(np.cumsum(each_bytes + DESCRIPTOR_BYTES * ~known) <= room_bytes)
        rows = fitting[np.argsort(known[fitting], kind="stable")]
        described = rows[: (room_bytes - each_bytes * len(rows)) // DESCRIPTOR_BYTES]
        thinned = _sent_part(message, rows, described, loop_landmarks)
        self._described.add(thinned.landmarks)
        return RecordKind.KEYFRAME, payloads.encode_keyframe(thinned)

    def expected_bytes(self, plain_bytes: int) -> int:
        """The size of a whole keyframe that has this size when plain."""
        return plain_bytes


class CompactPacker(Packer):
    """Packs compact records, or a plain one for a keyframe that the encoding cannot hold."""

    name = "compact"

    def __init__(self, rig: Rig) -> None:
        self.encoding = CompactEncoding(rig)
        self._rig = rig
        self._ratios = deque([_FIRST_RATIO], maxlen=32)  # of whole keyframes that were sent in turn
        self._last_id = -1
        super().__init__()

    def restart(self) -> None:
        super().restart()
        self._encoder = keyframes.KeyframeEncoder(self._rig)
        self._located = LandmarkSet()

    def expected_bytes(self, plain_bytes: int) -> int:
        return round(plain_bytes * sum(self._ratios) / len(self._ratios))

    def keyframe(
        self, message: KeyframeMessage, detail: float, loop_landmarks: Array = NO_IDS
    ) -> Record:
        if not keyframes.can_encode(message):
            return RecordKind.KEYFRAME, payloads.encode_keyframe(message)
        ids = message.landmarks
        plain_bytes = payloads.keyframe_bytes(len(ids), self._rig.measures_depth)
        least_views = DESCRIBED_VIEWS + (detail < 1)
        views = np.full(len(ids), least_views) if message.views is None else message.views
        lacking = (message.distances > 0) & (views >= least_views) & ~self._described.has(ids)
        rows, described = np.arange(len(ids)), np.flatnonzero(lacking)
        if detail < 1:
            room_bytes = max(detail * self.expected_bytes(plain_bytes), LEAST_BYTES)
            rows, described = self._thinned(message, views, lacking, room_bytes)
        is_located = self._located.has(message.anchor_landmarks.astype(np.int64))
        message = replace(message, anchor_distances=message.anchor_distances * is_located)
        sent = _sent_part(message, rows, described, loop_landmarks)
        work.count("compact_encoding")
        payload = self._encoder.encode(sent)
        self._described.add(sent.landmarks[: len(sent.descriptors)])
        self._located.add(sent.landmarks[sent.distances > 0])
        if detail >= 1 and message.anchor_id == self._last_id == message.keyframe_id - 1 >= 0:
            self._ratios.append(len(payload) / plain_bytes)
        self._last_id = message.keyframe_id
        return RecordKind.COMPACT_KEYFRAME, payload

    def plain(
        self, message: KeyframeMessage, detail: float, loop_landmarks: Array = NO_IDS
    ) -> Record:
        self._located.add(message.landmarks[message.distances > 0])
        return super().plain(message, detail, loop_landmarks)

    def _thinned(
        self, message: KeyframeMessage, views: Array, lacking: Array, room_bytes: float
    ) -> tuple[Array, Array]:
        """The features with the most gain a byte, and those of them that get a descriptor."""
        carried = np.isin(message.landmarks, self._encoder.reference(message))
        costs = np.where(carried, _CARRIED_BYTES, _FRESH_BYTES)
        costs += _DEPTH_BYTES * self._rig.measures_depth
        gains = views * _parallaxes(message) * (1 + self._located.has(message.landmarks))
        order = np.argsort(-gains / costs, kind="stable")[: np.count_nonzero(gains)]
        room_bytes -= _HEADER_BYTES
        spent = np.cumsum(costs[order] + DESCRIPTOR_BYTES * lacking[order])
        fitting = (spent <= room_bytes) | (np.cumsum(costs[order]) <= GEOMETRY_SHARE * room_bytes)
        rows = order[fitting]
        count = int(room_bytes - costs[rows].sum()) // DESCRIPTOR_BYTES
        return rows, rows[lacking[rows]][:count]
