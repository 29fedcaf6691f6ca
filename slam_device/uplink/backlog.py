"""The keyframes that have not been sent, and the choice of those that go next."""

import math
from collections import deque
from typing import TYPE_CHECKING

from slam_core.arrays import Array
from slam_core.protocol import wire
from slam_device.uplink.candidates import UploadCandidates
from slam_device.uplink.guidance import Guidance
from slam_device.uplink.packing import NO_IDS, Packer, PlainPacker
from slam_device.uplink.records import KeyframeRecord
from slam_device.uplink.revisits import Revisits
from slam_device.uplink.slots import Slots
from slam_device.uplink.stream import Stream

if TYPE_CHECKING:
    from slam_core.selection import Selector
    from slam_device.mapping.export import MapExport
    from slam_device.slam import Inserted

# With `upload_fraction`, the right to send accrues over this many keyframes. Granted one at a
# time, it would be spent before the selector had anything to choose between.
FRACTION_BATCH_KEYFRAMES = 10

# The budget in keyframes comes from the mean size of this many of the last sent.
_SIZES_KEPT = 8

# A selector that allows it has keyframes thinned so that the backlog fits in this many windows.
_THINNING_WINDOWS = 4
# They stay somewhat larger than the link can carry on average. So the selector has a choice, and
# some keyframes are left to show a revisit.
_OVERBOOKING = 1.3
_LOADS_KEPT = 40  # windows

# Keyframes that the edge asks for take at most this share of all bytes, as many lead to no loop.
_REQUESTED_SHARE = 0.1
# Those that show a revisit take at most this share. What they leave is saved, but no more than
# a few windows carry: a larger outlay would keep the newest keyframes waiting.
_EVIDENCE_SHARE, _EVIDENCE_WINDOWS = 0.5, 8


class Backlog:
    """Defers keyframes until there is budget, so that the selector chooses late."""

    def __init__(
        self,
        export: "MapExport",
        selector: "Selector",
        keyframe_bytes: int,
        upload_fraction: float,
        reading: str = "newest",
        slot_s: float = 1.0,
        *,
        packer: Packer | None = None,
    ) -> None:
        self.records: dict[int, KeyframeRecord] = {}
        self.last_chosen: list[KeyframeRecord] = []  # by the latest `fill`
        self.packer = packer or PlainPacker()
        self.candidates = UploadCandidates(export, self.records, selector)
        self.guidance = Guidance(self.candidates, self.records)
        self.requested_keyframes = 0
        self._revisits = Revisits(self.candidates, self.records, export.rig)
        self._export = export
        self._selector = selector
        batch = FRACTION_BATCH_KEYFRAMES if upload_fraction < 1 else 1
        self._slots = Slots(
            self.candidates,
            self.records,
            selector,
            reading=reading,
            slot_s=slot_s,
            least_keyframes=batch,
        )
        self._keyframe_bytes = keyframe_bytes
        self._upload_fraction = upload_fraction
        self._sizes: deque[int] = deque(maxlen=_SIZES_KEPT)
        self._created = self._sent = 0
        self._whole_bytes = 0  # of the newest keyframe
        self._offered_bytes = self._made_bytes = 0
        self._loads: deque[tuple[int, int]] = deque(maxlen=_LOADS_KEPT)  # room and bytes made
        self._request_credit_bytes = self._evidence_credit_bytes = 0.0
        self._sequence_ended = False
        self._awaits_edge = False  # it has restarted, and has not yet said what it kept
        self._sent_earlier: dict[int, tuple[float | None, float | None]] = {}  # and arrived

    @property
    def narrowed_selections(self) -> int:
        """How many global selections left candidates out of their search."""
        return self._slots.narrowed_selections

    def add(self, keyframe: "Inserted", now_s: float) -> None:
        """Note a keyframe that has entered the device's map."""
        self._whole_bytes = self.packer.expected_bytes(keyframe.plain_bytes)
        size = max(self._whole_bytes + wire.RECORD_HEADER_BYTES, self._keyframe_bytes)
        self.records[keyframe.keyframe_id] = KeyframeRecord(keyframe.time_s, now_s, size)
        self._offered_bytes += size
        self._made_bytes += size
        self._created += 1

    def take_offered_bytes(self) -> int:
        """The size of the keyframes and IMU samples that have come up since the last call."""
        offered, self._offered_bytes = self._offered_bytes, 0
        return offered

    def waiting(self) -> int:
        """How many keyframes could be sent."""
        return sum(each <= self.guidance.deferred_after for each in self.candidates.unsent())

    def allowance(self, sequence_ended: bool) -> int:
        """How many more keyframes `upload_fraction` lets go."""
        created = self._created
        if self._upload_fraction < 1 and not sequence_ended:
            created -= created % FRACTION_BATCH_KEYFRAMES
        return math.floor(self._upload_fraction * created + 1e-9) - self._sent

    def fill(self, stream: Stream, room_bytes: int, now_s: float, sequence_ended: bool) -> int:
        """Append to the stream until `room_bytes` are waiting; returns how many keyframes.

        The last keyframe may run over, and its tail opens the next window.
        """
        self.candidates.collect_evicted()
        self.last_chosen = []
        imu_bytes = 0
        while (
            stream.waiting_bytes < room_bytes and (samples := self._export.take_imu()) is not None
        ):
            kind, payload = self.packer.encoding.encode_imu(samples)
            stream.append(wire.encode_record(kind, payload))
            imu_bytes += len(payload)
        self._offered_bytes += imu_bytes
        self._slots.open_window(now_s, room_bytes - imu_bytes)
        self._loads.append((max(room_bytes - imu_bytes, 0), self._made_bytes))
        self._made_bytes = 0
        if sequence_ended and not self._sequence_ended:
            self._sequence_ended = True
            self._slots.end_slot()  # the last keyframes get their turn while there is time
        sent_before = self._sent
        if self._selector.takes_requests and self.records:
            self._send_revisit(stream, now_s)
        if stream.waiting_bytes >= room_bytes:
            return self._sent - sent_before
        detail = self._detail(room_bytes)
        self._follow_advice(stream, now_s)
        while (left_bytes := room_bytes - stream.waiting_bytes) > 0:
            budget, deferred_after = self._budget(left_bytes), self.guidance.deferred_after
            chosen = self._slots.next_keyframes(budget, deferred_after) if budget > 0 else []
            if not chosen:
                break
            for keyframe_id in chosen:
                if stream.waiting_bytes < room_bytes:
                    self._append(stream, keyframe_id, detail, now_s)
        return self._sent - sent_before

    def forget_edge(self) -> None:
        """The edge has restarted: return the resident keyframes to the backlog."""
        self._awaits_edge = True
        for keyframe_id in self.candidates.forget_edge():
            record = self.records[keyframe_id]
            self._sent_earlier[keyframe_id] = record.sent_s, record.arrived_edge_clock_s
            record.sent_s = record.arrived_edge_clock_s = None
            self._sent -= 1
        self.packer.restart()
        self.guidance.restart()
        self._slots.end_slot()

    def note_correction(self, keyframe_ids: list[int]) -> None:
        """A restarted edge's first correction names all that it kept, which need not go again."""
        if not self._awaits_edge:
            return
        for keyframe_id in self.candidates.confirm_edge(keyframe_ids):
            if earlier := self._sent_earlier.get(keyframe_id):
                record = self.records[keyframe_id]
                record.sent_s, record.arrived_edge_clock_s = earlier
                self._sent += 1
        self._awaits_edge = False
        self._sent_earlier.clear()
        self._slots.end_slot()

    def _send_revisit(self, stream: Stream, now_s: float) -> None:
        """Send the keyframes that show a revisit, if one is found and there is credit for it."""
        is_wanted = self._evidence_credit_bytes > 0 and self.guidance.deferred_after == math.inf
        evidence = self._revisits.search(next(reversed(self.records)), is_wanted)
        if len(evidence) <= self.allowance(self._sequence_ended):
            for keyframe_id, loop_landmarks in evidence.items():
                self._append(
                    stream, keyframe_id, self._selector.least_detail, now_s, loop_landmarks
                )
                self._evidence_credit_bytes -= self._sizes.pop()

    def _follow_advice(self, stream: Stream, now_s: float) -> None:
        """Send the scouts and the requested keyframes, which do not wait for the selector."""
        scout = self.guidance.scout(self.candidates.unsent(), self._sequence_ended)
        if scout is not None and self.allowance(self._sequence_ended) > 0:
            self._append(stream, scout, self.packer.scout_detail, now_s)
        if self._selector.takes_requests and self._request_credit_bytes > 0:
            for keyframe_id in self.guidance.requested(self.candidates.unsent()):
                if self.allowance(self._sequence_ended) > 0:
                    self._append(stream, keyframe_id, self.packer.requested_detail, now_s)
                    self._request_credit_bytes -= self._sizes.pop()
                    self.requested_keyframes += 1

    def _detail(self, room_bytes: int) -> float:
        """The share of their size that keyframes keep. Padded ones gain nothing by thinning."""
        least = self._selector.least_detail
        if least >= 1 or self._keyframe_bytes or not (waiting := self.waiting()):
            return 1.0
        fitting = _THINNING_WINDOWS * room_bytes / (waiting * self._whole_bytes)
        usual_bytes, made_bytes = self._mean_load()
        return min(max(fitting, _OVERBOOKING * usual_bytes / max(made_bytes, 1), least), 1.0)

    def _mean_load(self) -> tuple[float, float]:
        """The recent means of a window's room for keyframes and of the keyframes made, in bytes."""
        rooms, made = zip(*self._loads, strict=True)
        return sum(rooms) / len(rooms), sum(made) / len(made)

    def _budget(self, left_bytes: int) -> int:
        """The keyframes that a slot may select: the paper's D / d, and at least this window's."""
        allowance = self.allowance(self._sequence_ended)
        if allowance <= 0:
            return 0
        sizes = self._sizes or [next(reversed(self.records.values())).bytes]
        usual_bytes = sum(sizes) / len(sizes)
        in_slot = math.floor(self._slots.room_bytes / usual_bytes)
        return min(allowance, max(in_slot, math.ceil(left_bytes / usual_bytes)))

    def _append(
        self,
        stream: Stream,
        keyframe_id: int,
        detail: float,
        now_s: float,
        loop_landmarks: Array = NO_IDS,
    ) -> None:
        message = self._export.anchored(self.candidates.features(keyframe_id))
        self.candidates.mark_sent(keyframe_id)
        kind, payload = self.packer.keyframe(message, detail, loop_landmarks)
        encoded = wire.encode_record(kind, payload, self._keyframe_bytes)
        stream.append(encoded, keyframe_id)
        self._sent += 1
        self._request_credit_bytes += _REQUESTED_SHARE * len(encoded)
        earned_bytes = self._evidence_credit_bytes + _EVIDENCE_SHARE * len(encoded)
        self._evidence_credit_bytes = min(earned_bytes, _EVIDENCE_WINDOWS * self._mean_load()[0])
        self._slots.note_upload()
        self._sizes.append(len(encoded))
        record = self.records[keyframe_id]
        record.bytes = len(encoded)
        record.payload_bytes = len(payload)
        record.sent_s = now_s
        self.last_chosen.append(record)
