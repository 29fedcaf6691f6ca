"""The keyframes that can be uploaded: the resident ones, and a bounded store of evicted ones."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import filterfalse
from typing import TYPE_CHECKING

import numpy as np

from slam_core.protocol.payloads import KeyframeMessage, decode_keyframe, encode_keyframe
from slam_device.uplink.packing import with_features
from slam_device.uplink.records import KeyframeRecord

if TYPE_CHECKING:
    from slam_core.selection import Graph
    from slam_device.mapping.export import MapExport

EVICTED_BYTES = 9 * 2**20  # about 500 keyframes
_RUN = 16  # consecutive evicted keyframes, of which the policy keeps half when the store is full


class EvictedKeyframes:
    """Unsent evicted keyframes, in the plain encoding.

    Only features whose landmarks have a position are kept, since no other can get one now.
    """

    def __init__(self) -> None:
        self.bytes = 0
        self._entries: dict[int, tuple[bytes, bytes]] = {}  # features, and their views

    def __contains__(self, keyframe_id: int) -> bool:
        return keyframe_id in self._entries

    def ids(self) -> list[int]:
        return sorted(self._entries)

    def put(self, message: KeyframeMessage) -> None:
        rows = np.flatnonzero(message.distances > 0)
        kept = with_features(message, rows, len(rows))
        views = np.ones(len(rows)) if kept.views is None else np.minimum(kept.views, 255)
        entry = encode_keyframe(kept), views.astype(np.uint8).tobytes()
        self._entries[message.keyframe_id] = entry
        self.bytes += sum(map(len, entry))

    def drop(self, keyframe_id: int) -> None:
        self.bytes -= sum(map(len, self._entries.pop(keyframe_id)))

    def features(self, keyframe_id: int) -> KeyframeMessage:
        """A stored keyframe, with its best features first."""
        features, counts = self._entries[keyframe_id]
        views = np.frombuffer(counts, np.uint8).astype(np.int64)
        return replace(decode_keyframe(features), views=views)


class UploadCandidates:
    """The keyframes that the policy is told of.

    They are the resident ones, the evicted ones that are unsent, and the evicted sent ones next
    to an unsent one, which show a selector where the gaps in the edge's map end. So memory stays
    bounded however long the run or an outage is.
    """

    def __init__(
        self,
        export: "MapExport",
        records: Mapping[int, KeyframeRecord],
        keep: Callable[["Graph", list[int], int], list[int]],
    ) -> None:
        self.graph = export.graph
        self.evicted = EvictedKeyframes()
        self.dropped_keyframes = self.spared_keyframes = 0
        self._export = export
        self._records = records
        self._keep = keep
        self._gap_ends: set[int] = set()  # evicted and sent
        self._spared: set[int] = set()  # resident, and never to be sent
        self._noted_unsent: set[int] | None = None  # the resident ones, within `unchanging_map`

    @contextmanager
    def unchanging_map(self) -> Iterator[None]:
        """Look through the map once, for a block in which it gains and loses no keyframe."""
        self._noted_unsent = self._resident_unsent()
        try:
            yield
        finally:
            self._noted_unsent = None

    def _by_map(self) -> dict[int, list[int]]:
        """Sent and unsent keyframes, rising, for each separate map."""
        maps = defaultdict(list)
        for map_id, keyframes in self._export.keyframes_by_map().items():
            maps[map_id] = [each for each in keyframes if each not in self._spared]
        for keyframe_id in (*self.evicted.ids(), *self._gap_ends):
            maps[self._export.map_of(keyframe_id)].append(keyframe_id)
        return {map_id: sorted(keyframes) for map_id, keyframes in maps.items() if keyframes}

    def sent(self) -> set[int]:
        """The candidates that have been sent."""
        return self._gap_ends.union(filter(self._export.is_sent, self._resident()))

    def unsent(self) -> list[int]:
        """The candidates that may still be sent, rising."""
        return sorted([*self.evicted.ids(), *self._resident_unsent()])

    def is_unsent(self, keyframe_id: int) -> bool:
        """Whether `unsent` holds it."""
        return keyframe_id in self.evicted or keyframe_id in self._resident_unsent()

    def features(self, keyframe_id: int) -> KeyframeMessage:
        """An unsent keyframe with all its features, the best first."""
        if keyframe_id in self.evicted:
            return self.evicted.features(keyframe_id)
        return self._export.features(keyframe_id)

    def mark_sent(self, keyframe_id: int) -> None:
        self._export.mark_sent(keyframe_id)
        self._note_gone(keyframe_id)
        if keyframe_id in self.evicted:
            self.evicted.drop(keyframe_id)
            self._gap_ends.add(keyframe_id)

    def spare(self, keyframe_id: int) -> None:
        """Give up an unsent keyframe that the policy has no need of."""
        self.spared_keyframes += 1
        self._note_gone(keyframe_id)
        if keyframe_id in self.evicted:
            self._drop(keyframe_id)
        else:
            self._spared.add(keyframe_id)

    def collect_evicted(self) -> None:
        """Take over the keyframes that the map has evicted since the last call."""
        evicted = self._export.take_evicted()
        for keyframe_id, features in evicted:
            if features is None:
                self._gap_ends.add(keyframe_id)
            elif keyframe_id in self._spared:
                self._spared.remove(keyframe_id)
                self.graph.remove(keyframe_id)
            else:
                self.evicted.put(features)
        while self.evicted.bytes > EVICTED_BYTES:
            self._make_room()
        if evicted:
            self._prune_gap_ends()

    def forget_edge(self) -> set[int]:
        """The edge has restarted. Return the sent keyframes that can now be sent again."""
        self.collect_evicted()
        again = self.sent() - self._gap_ends
        self._export.forget_edge()
        self._spared.clear()
        return again

    def confirm_edge(self, kept: list[int]) -> list[int]:
        """Mark what the restarted edge still has as sent; return those that were not yet."""
        self.collect_evicted()
        unsent = list(filterfalse(self._export.is_sent, kept))
        for keyframe_id in unsent:
            self._spared.discard(keyframe_id)
            self.mark_sent(keyframe_id)
        self._export.confirm_edge()
        return unsent

    def _resident(self) -> set[int]:
        return set().union(*self._export.keyframes_by_map().values())

    def _resident_unsent(self) -> set[int]:
        if self._noted_unsent is not None:
            return self._noted_unsent
        return set(filterfalse(self._export.is_sent, self._resident() - self._spared))

    def _note_gone(self, keyframe_id: int) -> None:
        if self._noted_unsent is not None:
            self._noted_unsent.discard(keyframe_id)

    def _drop(self, keyframe_id: int) -> None:
        self.evicted.drop(keyframe_id)
        self.graph.remove(keyframe_id)

    def _make_room(self) -> None:
        """Halve the run that spans the least time, so that a long outage is thinned evenly."""
        ids = self.evicted.ids()
        times_s, size = [self._records[each].time_s for each in ids], min(_RUN, len(ids))
        first = min(range(len(ids) - size + 1), key=lambda i: times_s[i + size - 1] - times_s[i])
        run, keep = ids[first : first + size], size // 2
        chosen = self._keep(self.graph, run, keep)
        unchosen = [each for each in run if each not in chosen]
        # A policy may leave its budget unspent. The rest of it goes to every other keyframe.
        for keyframe_id in (unchosen[::2] + unchosen[1::2])[: size - keep]:
            self._drop(keyframe_id)
            self.dropped_keyframes += 1

    def _prune_gap_ends(self) -> None:
        sent, needed = self.sent(), set()
        for keyframes in self._by_map().values():
            for index, keyframe_id in enumerate(keyframes):
                if keyframe_id not in sent:
                    needed.update(keyframes[max(index - 1, 0) : index + 2])
        for keyframe_id in sorted(self._gap_ends - needed):
            self._gap_ends.remove(keyframe_id)
            self.graph.remove(keyframe_id)
