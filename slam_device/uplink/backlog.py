"""The keyframes that have not been sent. It asks the policy, and holds it to the budgets."""

import math
from typing import TYPE_CHECKING

import numpy as np

from slam_core.plugins import PluginError
from slam_core.protocol import wire
from slam_core.protocol.advice import Advice
from slam_device.uplink.candidates import UploadCandidates
from slam_device.uplink.checked_policy import CheckedPolicy
from slam_device.uplink.packing import Packer
from slam_device.uplink.policy import Conditions, Drop, Policy, Send, Sleep, WindowState
from slam_device.uplink.records import KeyframeRecord
from slam_device.uplink.stream import Stream

if TYPE_CHECKING:
    from slam_device.mapping.export import MapExport
    from slam_device.slam import Inserted

# With `upload_fraction`, the right to send accrues over this many keyframes. Granted one at a
# time, it would be spent before the policy had anything to choose between.
FRACTION_BATCH_KEYFRAMES = 10


class Backlog:
    """Defers keyframes until the policy sends them, so that it chooses late."""

    def __init__(
        self,
        export: "MapExport",
        policy: Policy,
        keyframe_bytes: int = 0,
        upload_fraction: float = 1.0,
        *,
        packer: Packer | None = None,
        seed: int = 0,
    ) -> None:
        self.records: dict[int, KeyframeRecord] = {}
        self.export = export
        self.policy = policy
        self.packer = packer or Packer()
        self.random = np.random.default_rng(seed)
        self._checked = CheckedPolicy(policy)
        self.candidates = UploadCandidates(export, self.records, self._checked.keep)
        # Of the latest `fill`:
        self.last_chosen: list[KeyframeRecord] = []
        self.left_bytes = self.last_compact = 0
        self.is_asleep = False
        self._keyframe_bytes = keyframe_bytes
        self._upload_fraction = upload_fraction
        self._sent = self._offered_bytes = 0
        self._new: list[int] = []
        self._advice: list[Advice] = []
        self._sequence_ended = False
        self._awaits_edge = False  # it has restarted, and has not yet said what it kept
        self._sent_earlier: dict[int, tuple[float | None, float | None]] = {}  # and arrived

    def add(self, keyframe: "Inserted", now_s: float) -> None:
        """Note a keyframe that has entered the device's map."""
        whole_bytes = self.packer.expected_bytes(keyframe.plain_bytes)
        size = max(whole_bytes + wire.RECORD_HEADER_BYTES, self._keyframe_bytes)
        self.records[keyframe.keyframe_id] = KeyframeRecord(
            keyframe.time_s, now_s, size, plain_bytes=keyframe.plain_bytes
        )
        self._offered_bytes += size
        self._new.append(keyframe.keyframe_id)

    def take_advice(self, advice: Advice) -> None:
        """Keep the edge's advice for the next window, without keyframes that were never made."""
        self._advice.append(Advice(*([k for k in ids if k in self.records] for ids in advice)))

    def take_offered_bytes(self) -> int:
        """The size of the keyframes and IMU samples that have come up since the last call."""
        offered, self._offered_bytes = self._offered_bytes, 0
        return offered

    def waiting(self) -> int:
        """How many keyframes could be sent."""
        return len(self.candidates.unsent())

    @property
    def allowance(self) -> int:
        """How many more keyframes `upload_fraction` lets go."""
        created = len(self.records)
        if self._upload_fraction < 1 and not self._sequence_ended:
            created -= created % FRACTION_BATCH_KEYFRAMES
        return math.floor(self._upload_fraction * created + 1e-9) - self._sent

    def fill(self, stream: Stream, room_bytes: int, now_s: float, conditions: Conditions) -> None:
        """Append IMU samples and then the policy's choice, until `room_bytes` are waiting.

        The last keyframe may run over, and its tail opens the next window.
        """
        self.candidates.collect_evicted()
        self.last_chosen, self.is_asleep, self._sequence_ended = [], False, conditions.ended
        self.last_compact = 0
        imu_bytes = self._append_imu(stream, room_bytes)
        self.left_bytes = max(room_bytes - stream.waiting_bytes, 0)
        state = WindowState(
            self,
            conditions,
            now_s=now_s,
            window_bytes=room_bytes,
            imu_bytes=imu_bytes,
            new=self._new,
            advice=self._advice,
        )
        self._new, self._advice = [], []
        for action in self._checked.decide(state):
            if isinstance(action, Sleep):
                self.is_asleep = not conditions.ended
            elif not self.candidates.is_unsent(action.id):
                raise self._not_waiting(action)
            elif isinstance(action, Drop):
                self.candidates.spare(action.id)
                self.records[action.id].is_spared = True
            elif self.allowance > 0 and (self.left_bytes or action.queue):
                self._append(stream, action, now_s)
                self.left_bytes = max(room_bytes - stream.waiting_bytes, 0)
            if self.is_asleep and self.last_chosen:
                raise self._checked.fault("answered both Sleep and Send in one window")

    def forget_edge(self) -> None:
        """The edge has restarted: return the resident keyframes to the backlog."""
        self._awaits_edge = True
        for keyframe_id in self.candidates.forget_edge():
            record = self.records[keyframe_id]
            self._sent_earlier[keyframe_id] = record.sent_s, record.arrived_edge_clock_s
            record.sent_s = record.arrived_edge_clock_s = None
            self._sent -= 1
        self.packer.restart()
        self._advice.clear()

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

    def _not_waiting(self, action: Send | Drop) -> PluginError:
        record = self.records.get(action.id)
        cause = "was never made" if record is None else "is no longer waiting"
        cause = "was already sent" if record and record.sent_s is not None else cause
        return self._checked.fault(
            f"answered {type(action).__name__} for keyframe {action.id}, which {cause}; "
            "choose among state.waiting"
        )

    def _append_imu(self, stream: Stream, room_bytes: int) -> int:
        total_bytes = 0
        while stream.waiting_bytes < room_bytes and (samples := self.export.take_imu()) is not None:
            kind, payload = self.packer.encoding.encode_imu(samples)
            stream.append(wire.encode_record(kind, payload))
            total_bytes += len(payload)
        self._offered_bytes += total_bytes
        return total_bytes

    def _append(self, stream: Stream, send: Send, now_s: float) -> None:
        message = self.export.anchored(self.candidates.features(send.id))
        self.candidates.mark_sent(send.id)
        pack = self.packer.plain if send.plain else self.packer.keyframe
        kind, payload = pack(message, send.detail, np.array(send.landmarks, int))
        encoded = wire.encode_record(kind, payload, self._keyframe_bytes)
        stream.append(encoded, send.id)
        self._sent += 1
        self.last_compact += kind == wire.RecordKind.COMPACT_KEYFRAME
        record = self.records[send.id]
        record.bytes = len(encoded)
        record.payload_bytes = len(payload)
        record.sent_s = now_s
        self.last_chosen.append(record)
