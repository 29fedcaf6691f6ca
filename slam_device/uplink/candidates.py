"""The keyframes that a selector is told of: those of the map, and unsent ones that have left it."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

from slam_core.protocol.payloads import KeyframeMessage
from slam_device.uplink.evicted import EvictedKeyframes
from slam_device.uplink.records import KeyframeRecord

if TYPE_CHECKING:
    from slam_core.selection import Selector
    from slam_device.slam import DeviceSlam

EVICTED_BYTES = 6 * 2**20  # about 500 keyframes
_STRETCH = 16  # of shelved keyframes, of which the selector keeps half when the shelf is full


class UploadCandidates:
    """Nothing here outgrows the map and the shelf, however long the run or an outage is.

    Of the sent keyframes that have left the map, it keeps those next to an unsent one, so that a
    selector still sees where the gaps in the edge's map end.
    """

    def __init__(
        self,
        slam: "DeviceSlam",
        records: Mapping[int, KeyframeRecord],
        selector: "Selector",
    ) -> None:
        self.graph = slam.graph
        self.evicted = EvictedKeyframes(slam.rig)
        self.sent: set[int] = set()  # among those in stock
        self.dropped_keyframes = 0
        self._slam, self._records, self._selector = slam, records, selector
        self._posts: set[int] = set()  # sent, and gone from the map
        self._spared: set[int] = set()  # in the map, and never to be sent

    def by_map(self) -> dict[int, list[int]]:
        """Sent and unsent keyframes, rising, for each separate map."""
        maps = defaultdict(list)
        for map_id, keyframes in self._slam.keyframes_by_map().items():
            maps[map_id] = [each for each in keyframes if each not in self._spared]
        for keyframe_id in (*self.evicted.ids(), *self._posts):
            maps[self._slam.map_of(keyframe_id)].append(keyframe_id)
        return {map_id: sorted(keyframes) for map_id, keyframes in maps.items() if keyframes}

    def unsent(self) -> list[int]:
        """Rising."""
        held = (each for ids in self._slam.keyframes_by_map().values() for each in ids)
        waiting = (each for each in held if each not in self.sent and each not in self._spared)
        return sorted([*self.evicted.ids(), *waiting])

    def take(self, keyframe_id: int) -> KeyframeMessage:
        """An unsent keyframe, whole and as the map places it now. It then counts as sent."""
        self.sent.add(keyframe_id)
        if keyframe_id not in self.evicted:
            return self._slam.keyframe_message(keyframe_id)
        self._posts.add(keyframe_id)
        return self._slam.place_forgotten(self.evicted.take(keyframe_id))

    def peek(self, keyframe_id: int) -> KeyframeMessage:
        """The features of an unsent keyframe, which stays unsent."""
        if keyframe_id in self.evicted:
            return self.evicted.peek(keyframe_id)
        return self._slam.keyframe_features(keyframe_id)

    def spare(self, keyframe_id: int) -> None:
        """Give up an unsent keyframe that the edge has no need of."""
        if keyframe_id in self.evicted:
            self._drop(keyframe_id)
        else:
            self._spared.add(keyframe_id)

    def restock(self) -> None:
        """Take over the keyframes that the map has forgotten."""
        forgotten = self._slam.take_forgotten()
        for keyframe_id, _, message in forgotten:
            if keyframe_id in self.sent:
                self._posts.add(keyframe_id)
            elif message is None or keyframe_id in self._spared:
                self._spared.discard(keyframe_id)
                self.graph.remove(keyframe_id)
            else:
                self.evicted.put(message)
        while self.evicted.bytes > EVICTED_BYTES:
            self._make_room()
        if forgotten:
            self._clear_posts()

    def forget_edge(self) -> set[int]:
        """Count nothing as sent that can be sent again, and return those keyframes."""
        self.restock()
        again = self.sent - self._posts
        self.sent -= again
        self._spared.clear()
        return again

    def _drop(self, keyframe_id: int) -> None:
        self.evicted.drop(keyframe_id)
        self.graph.remove(keyframe_id)

    def _make_room(self) -> None:
        """Halve the stretch that spans the least time, so that a long outage is thinned evenly."""
        ids = self.evicted.ids()
        times_s, size = [self._records[each].time_s for each in ids], min(_STRETCH, len(ids))
        first = min(range(len(ids) - size + 1), key=lambda i: times_s[i + size - 1] - times_s[i])
        stretch, keep = ids[first : first + size], size // 2
        chosen = self._selector.select_global(self.graph, [], stretch, keep).selected[:keep]
        unchosen = [each for each in stretch if each not in chosen]
        # A selector may leave its budget unspent. The rest of it goes to every other keyframe.
        for keyframe_id in (unchosen[::2] + unchosen[1::2])[: size - keep]:
            self._drop(keyframe_id)
            self.dropped_keyframes += 1

    def _clear_posts(self) -> None:
        needed = set()
        for keyframes in self.by_map().values():
            for place, keyframe_id in enumerate(keyframes):
                if keyframe_id not in self.sent:
                    needed.update(keyframes[max(place - 1, 0) : place + 2])
        for keyframe_id in sorted(self._posts - needed):
            self._posts.remove(keyframe_id)
            self.sent.remove(keyframe_id)
            self.graph.remove(keyframe_id)
