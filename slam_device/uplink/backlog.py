"""The keyframes that have not been sent, and the choice of those that go next."""

import math
from collections import deque
from typing import TYPE_CHECKING

from slam_core.protocol import wire
from slam_device.uplink.records import KeyframeRecord
from slam_device.uplink.slots import Slots
from slam_device.uplink.stream import Stream

if TYPE_CHECKING:
    from slam_core.selection import Selector
    from slam_device.slam import DeviceSlam

# With `upload_fraction`, the right to send accrues over this many keyframes. Granted one at a
# time, it would be spent before the selector had anything to choose between.
FRACTION_BATCH_KEYFRAMES = 10

# The budget in keyframes comes from the mean size of this many of the last sent.
_SIZES_KEPT = 8

# A selector that allows it has keyframes thinned so that the backlog fits in this many windows.
_THINNING_WINDOWS = 4


class Backlog:
    """Holds keyframes back until there is budget, so that the selector chooses late."""

    def __init__(
        self,
        slam: "DeviceSlam",
        selector: "Selector",
        keyframe_bytes: int,
        upload_fraction: float,
        reading: str = "newest",
        slot_s: float = 1.0,
    ) -> None:
        self.records: dict[int, KeyframeRecord] = {}
        self._slam = slam
        self._least_detail = selector.least_detail
        batch = FRACTION_BATCH_KEYFRAMES if upload_fraction < 1 else 1
        self._slots = Slots(
            slam, self.records, selector, reading=reading, slot_s=slot_s, least_keyframes=batch
        )
        self._keyframe_bytes = keyframe_bytes
        self._upload_fraction = upload_fraction
        self._sent: set[int] = set()
        self._sizes: deque[int] = deque(maxlen=_SIZES_KEPT)
        self._offered_bytes = 0
        self._sequence_ended = False

    @property
    def narrowed_selections(self) -> int:
        """How many global selections left candidates out of their search."""
        return self._slots.narrowed_selections

    def add(self, keyframe_id: int, time_s: float, now_s: float) -> None:
        """Note a keyframe that has entered the device's map."""
        size = self._slam.keyframe_size(keyframe_id) + wire.RECORD_HEADER_BYTES
        size = max(size, self._keyframe_bytes)
        self.records[keyframe_id] = KeyframeRecord(time_s, now_s, size)
        self._offered_bytes += size

    def take_offered_bytes(self) -> int:
        """The size of the keyframes and IMU samples that have come up since the last call."""
        offered, self._offered_bytes = self._offered_bytes, 0
        return offered

    def waiting(self) -> int:
        """How many keyframes of the map have not been sent. Sent ones are never culled."""
        return sum(map(len, self._slam.keyframes_by_map().values())) - len(self._sent)

    def allowance(self, sequence_ended: bool) -> int:
        """How many more keyframes `upload_fraction` lets go."""
        created = len(self.records)
        if self._upload_fraction < 1 and not sequence_ended:
            created -= created % FRACTION_BATCH_KEYFRAMES
        return math.floor(self._upload_fraction * created + 1e-9) - len(self._sent)

    def fill(self, stream: Stream, room_bytes: int, now_s: float, sequence_ended: bool) -> int:
        """Append to the stream until `room_bytes` are waiting; returns how many keyframes.

        The last keyframe may run over, and its tail opens the next window.
        """
        imu_bytes = 0
        while stream.waiting_bytes < room_bytes and (samples := self._slam.take_imu()):
            stream.append(wire.encode_record(wire.RecordKind.IMU, samples))
            imu_bytes += len(samples)
        self._offered_bytes += imu_bytes
        self._slots.open_window(now_s, room_bytes - imu_bytes)
        if sequence_ended and not self._sequence_ended:
            self._sequence_ended = True
            self._slots.end_slot()  # the last keyframes get their turn while there is time
        sent_before, detail = len(self._sent), self._detail(room_bytes)
        while (left_bytes := room_bytes - stream.waiting_bytes) > 0:
            budget = self._budget(left_bytes)
            chosen = self._slots.next_keyframes(self._sent, budget) if budget > 0 else []
            if not chosen:
                break
            for keyframe_id in chosen:
                if stream.waiting_bytes < room_bytes:
                    self._append(stream, keyframe_id, detail, now_s)
        return len(self._sent) - sent_before

    def forget_edge(self) -> None:
        """Count nothing as sent any more."""
        self._slam.forget_edge()
        for keyframe_id in self._sent:
            record = self.records[keyframe_id]
            record.sent_s = record.arrived_edge_clock_s = None
        self._sent.clear()
        self._slots.end_slot()

    def _detail(self, room_bytes: int) -> float:
        """The share of their size that keyframes keep. Padded ones gain nothing by thinning."""
        least = self._least_detail
        if least >= 1 or self._keyframe_bytes or not (waiting := self.waiting()):
            return 1.0
        whole_bytes = self._slam.keyframe_size(next(reversed(self.records)))
        return min(max(_THINNING_WINDOWS * room_bytes / (waiting * whole_bytes), least), 1.0)

    def _budget(self, left_bytes: int) -> int:
        """The paper's D / d for a slot that starts now; at least what fills this window."""
        allowance = self.allowance(self._sequence_ended)
        if allowance <= 0:
            return 0
        sizes = self._sizes or [next(reversed(self.records.values())).bytes]
        usual_bytes = sum(sizes) / len(sizes)
        in_slot = math.floor(self._slots.room_bytes / usual_bytes)
        return min(allowance, max(in_slot, math.ceil(left_bytes / usual_bytes)))

    def _append(self, stream: Stream, keyframe_id: int, detail: float, now_s: float) -> None:
        payload = self._slam.encode_keyframe(keyframe_id, detail)
        encoded = wire.encode_record(wire.RecordKind.KEYFRAME, payload, self._keyframe_bytes)
        stream.append(encoded, keyframe_id)
        self._sent.add(keyframe_id)
        self._slots.note_upload()
        self._sizes.append(len(encoded))
        record = self.records[keyframe_id]
        record.bytes, record.payload_bytes, record.sent_s = len(encoded), len(payload), now_s
