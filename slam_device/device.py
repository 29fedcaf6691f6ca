"""A device's mapping and its conversation with the edge. It does no I/O and reads no clock."""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

from slam_core.errors import MessageError
from slam_core.protocol import wire
from slam_device.uplink.windows import Uplink

if TYPE_CHECKING:
    from slam_device.slam import DeviceSlam

# After its last upload a device waits for the edge's final correction: this long at most,
FINAL_WAIT_S = 120.0
# and no longer than this without any answer.
SILENCE_S = 15.0


class Device:
    """Everything but tracking. All methods are for one thread, and take the run's time.

    `stopwatch` only times work for the records; no decision depends on it.
    """

    def __init__(self, slam: "DeviceSlam", uplink: Uplink, stopwatch: Callable[[], float]) -> None:
        self.slam = slam
        self.uplink = uplink
        self.corrections_applied = 0
        self.has_final_correction = False
        self.narrowed_local_selections = 0
        self.refused_messages: Counter[str] = Counter()
        self.refusal: str | None = None  # why the edge will not serve this device
        self._stopwatch = stopwatch
        self._heard_s = 0.0

    def map(self, now_s: float) -> bool:
        """Take the tracker's waiting keyframes into the map; False if there were none."""
        inserted = self.slam.insert_next()
        if not inserted:
            return False
        for keyframe in inserted:
            self.uplink.backlog.add(keyframe.keyframe_id, keyframe.time_s, now_s)
        started_s = self._stopwatch()
        selection = self.slam.optimise_local()
        record = self.uplink.backlog.records[inserted[-1].keyframe_id]
        record.local_mapping_s = self._stopwatch() - started_s
        record.local_keyframes = len(selection.selected)
        record.fixed_keyframes = len(selection.fixed)
        self.narrowed_local_selections += bool(selection.narrowed)
        return True

    def receive(self, data: bytes, now_s: float) -> None:
        """Take in a message from the edge. A bad one is counted and changes nothing."""
        self.uplink.count_received(len(data))
        try:
            match wire.decode(data, wire.MAX_DOWNLINK_MESSAGE_BYTES):
                case wire.Acknowledgement() as acknowledgement:
                    self.uplink.acknowledge(acknowledgement, now_s)
                case wire.Correction() as correction:
                    self._correct(correction, now_s)
                case wire.Refusal(reason):
                    self.refusal = reason
                case _:
                    raise MessageError("only a device sends pieces")
            self._heard_s = now_s
        except MessageError as error:
            self.refused_messages[wire.cause_of(error)] += 1

    def send(self, now_s: float) -> list[bytes]:
        """The messages to send now: none, unless a window is due."""
        return self.uplink.open_window(now_s) if now_s >= self.uplink.next_window_s else []

    def end_sequence(self, now_s: float) -> None:
        """Start the grace period. Call once the last keyframe has been mapped."""
        if self.uplink.sequence_ended_s is None:
            self.uplink.sequence_ended_s = now_s

    def is_finished(self, now_s: float) -> bool:
        """Whether the last correction has come, or is no longer worth waiting for."""
        closed_s = self.uplink.closed_s
        return closed_s is not None and (
            self.has_final_correction
            or self.refusal is not None
            or now_s >= min(closed_s + FINAL_WAIT_S, max(closed_s, self._heard_s) + SILENCE_S)
        )

    def _correct(self, correction: wire.Correction, now_s: float) -> None:
        uplink = self.uplink
        if correction.epoch != uplink.epoch or correction.number != uplink.corrections:
            return  # a repeat, or after a gap that the next acknowledgement brings to light
        uplink.corrections += 1
        self.has_final_correction = correction.final
        if not correction.payload:
            return
        corrected = self.slam.apply_correction(correction.payload)
        self.corrections_applied += 1
        for keyframe_id in corrected:
            record = uplink.backlog.records.get(keyframe_id)
            if record is not None and record.corrected_s is None:
                record.corrected_s, record.edge_work_s = now_s, correction.work_s
