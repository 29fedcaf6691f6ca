"""`--offload auto`: the split, but the device closes loops itself while the edge cannot.

One side at a time corrects the device's map. The other's corrections are collected, and applied
as one when it takes over, so the map never gets a mixture of the two.
"""

import math
from collections import deque
from collections.abc import Callable
from itertools import groupby
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.protocol import payloads, wire
from slam_core.protocol.calibration import decode_calibration
from slam_core.protocol.payloads import MapCorrection
from slam_device.offloading.keyframes import KeyframeDevice
from slam_device.offloading.none import GlobalMapping
from slam_device.standby.corrections import Corrections
from slam_device.standby.mapping import StandbyMapping
from slam_device.uplink.keyframes import KeyframeSender
from slam_device.uplink.policy import Conditions
from slam_device.uplink.records import Route

if TYPE_CHECKING:
    from slam_device.slam import DeviceSlam

# The edge is judged by the share of the keyframes of these ages that it has acknowledged. Its
# corrections would not do: they pause for seconds whenever it adjusts a large map.
_YOUNGEST_S, _OLDEST_S, _FEWEST_JUDGED = 3.0, 9.0, 4
_FAILING_SHARE, _SOUND_SHARE = 0.5, 0.8
_WIDEST_GAP = 3  # consecutive keyframes that a sound edge may lack
# With less than this share of the store's keyframes, the edge's final map is clearly the worse.
_DENSE_SHARE = 0.9
_DWELL_S = 5.0  # for which it must be sound before it takes over again
# A thread gets half of a contested core, so below this load tracking loses nothing to the job.
_MOST_LOAD = 0.5
_SAME_LOOP_S = 5.0  # between the like ends of two loops that count as one
_LOOPS_CHECKED = 50  # the latest


class AutoDevice(KeyframeDevice):
    """`maps_itself` says which side corrects the map."""

    def __init__(
        self,
        slam: "DeviceSlam",
        uplink: KeyframeSender,
        stopwatch: Callable[[], float],
        make_mapping: Callable[[Array], GlobalMapping],
        most_evicted: int,
    ) -> None:
        super().__init__(slam, uplink, stopwatch)
        self.maps_itself = False
        slam.imu_kept_s = math.inf  # the standby needs the samples that were sent, too
        self.standby = StandbyMapping(slam.export, make_mapping, most_evicted)
        self.jobs = [self.standby]
        self._of_edge, self._of_standby = Corrections(), Corrections()
        self._edge_restarts = self._takeovers = 0
        self._loops: list[tuple[int, int]] = []  # that the standby found, and the edge may lack
        self._loop_times_s: list[list[float]] = []
        self._sound_since_s: float | None = None
        self._loads: deque[tuple[float, float]] = deque()  # times, and the CPU's load then
        self._has_caught_up = False  # the standby's map has the newest keyframes
        self._is_ending = False  # the edge has had its last word

    def map(self, now_s: float) -> bool:
        has_results = self._take_results(now_s)
        return super().map(now_s) or has_results

    def send(self, now_s: float) -> list[bytes]:
        messages = super().send(now_s)
        if not self._is_ending and super().is_finished(now_s):
            self._end(now_s)
        if self.standby.worker is not None and self.standby.is_outdated:
            self._start_standby()
        self.standby.feed(is_last=self._is_ending)
        return messages

    def is_finished(self, now_s: float) -> bool:
        return self._is_ending and (self.standby.worker is None or self.standby.finished)

    def statistics(self) -> dict[str, Any]:
        own = {"takeovers": self._takeovers, "maps_itself": self.maps_itself}
        return super().statistics() | own | {"own_loops": self._loop_times_s}

    def _conditions(self, now_s: float) -> Conditions:
        conditions = super()._conditions(now_s)
        if self.uplink.edge_restarts != self._edge_restarts:
            self._edge_restarts, self._of_edge = self.uplink.edge_restarts, Corrections()
        is_tracking = self.uplink.sequence_ended_s is None
        self._loads.append((now_s, conditions.cpu_load))
        while self._loads[0][0] < now_s - _DWELL_S:
            self._loads.popleft()
        mean_load = fmean(load for _, load in self._loads)
        self.standby.may_work = not is_tracking or max(conditions.cpu_load, mean_load) < _MOST_LOAD
        if is_tracking:
            self._steer(now_s)
        self.uplink.windows[-1].maps_itself = self.maps_itself
        return conditions

    def _steer(self, now_s: float) -> None:
        share = self._share_on_edge(now_s)
        if self.standby.worker is None:
            if share < _FAILING_SHARE and self.standby.may_work:
                self._start_standby()
        elif share < _SOUND_SHARE or not (
            self._edge_has_no_gap(now_s - _YOUNGEST_S) and self._edge_has_loops()
        ):
            self._sound_since_s = None
        elif self._sound_since_s is None:
            self._sound_since_s = now_s
        elif now_s >= self._sound_since_s + _DWELL_S:
            self._hand_back()

    def _end(self, now_s: float) -> None:
        """Tracking is over, so any device has the time for a last adjustment of its own."""
        self._is_ending = self.standby.may_work = True
        stored = self.standby.store.ids()
        on_edge = sum(self._of_edge.has(k) or each.is_spared for k, each in self.keyframes.items())
        is_dense = on_edge >= _DENSE_SHARE * len(stored)
        is_whole = self.standby.store.thinnings or self._edge_has_no_gap(now_s)
        if self.has_final_correction and is_dense and is_whole and self._edge_has_loops():
            self._hand_back()
        elif self.standby.worker is None and stored:
            self._start_standby()

    def _share_on_edge(self, now_s: float) -> float:
        judged: list[bool] = []
        for keyframe_id in reversed(self.keyframes):
            record = self.keyframes[keyframe_id]
            if now_s - record.inserted_s > _OLDEST_S and len(judged) >= _FEWEST_JUDGED:
                break
            is_owed = not (self.slam.is_culled(keyframe_id) or record.is_spared)
            if is_owed and now_s - record.inserted_s >= _YOUNGEST_S:
                judged.append(record.arrived_edge_clock_s is not None)
        return float(np.mean(judged)) if len(judged) >= _FEWEST_JUDGED else 1.0

    def _edge_has_no_gap(self, until_s: float) -> bool:
        """Whether it lacks no stretch that it can still get."""
        waiting = set(self.uplink.backlog.candidates.unsent())
        lacks = (
            not self._of_edge.has(keyframe_id)
            for keyframe_id, record in self.keyframes.items()
            if record.inserted_s <= until_s
            and (keyframe_id in waiting or record.sent_s is not None)
        )
        return not any(is_gap and len([*run]) > _WIDEST_GAP for is_gap, run in groupby(lacks))

    def _edge_has_loops(self) -> bool:
        """Whether it has closed each loop that the device found."""
        return all(self._of_edge.has_closed(each, self.slam.export) for each in self._loops)

    def _start_standby(self) -> None:
        self.standby.start(self.slam.calibration_terms)
        self._of_standby, self._sound_since_s = Corrections(), None
        self._has_caught_up = False

    def _hand_back(self) -> None:
        self.standby.stop()
        self._loops.clear()
        if self.maps_itself:
            self.maps_itself = False
            self._follow(self._of_edge)

    def _follow(self, corrections: Corrections) -> None:
        if (whole := corrections.whole()) is not None:
            self.slam.take_calibration(corrections.terms)
            self.slam.apply_correction(whole, replaces_all=True)
            self.corrections_applied += 1

    def _take_results(self, now_s: float) -> bool:
        results = list(self.standby.results())
        for payload, final, _, topic, _ in results:
            if topic == wire.Topic.CALIBRATION:
                self._of_standby.terms = decode_calibration(payload)
                if self.maps_itself and self._has_caught_up:
                    self.slam.take_calibration(self._of_standby.terms)
                continue
            if payload:
                self._take_own(payloads.decode_correction(payload), final)
            self.standby.finished = final
        return bool(results)

    def _take_own(self, correction: MapCorrection, final: bool) -> None:
        self._of_standby.take(correction)
        self._note_loops(correction.loops.tolist())
        if self._has_caught_up:
            self.slam.apply_correction(correction)
            self.corrections_applied += 1
        elif final or len(self.standby.backlog) <= _WIDEST_GAP:
            self._takeovers += not self.maps_itself
            self._has_caught_up = self.maps_itself = True
            self._follow(self._of_standby)

    def _note_loops(self, pairs: list[list[int]]) -> None:
        for pair in map(sorted, pairs):
            self._loops = [*self._loops[-_LOOPS_CHECKED:], (pair[0], pair[1])]
            times_s = [self.keyframes[each].time_s for each in pair]
            if times_s[1] - times_s[0] >= _SAME_LOOP_S and is_new_loop(times_s, self._loop_times_s):
                self._loop_times_s.append(times_s)

    def _take_notice(self, topic: int, payload: bytes, now_s: float) -> None:
        if topic == wire.Topic.CALIBRATION:
            self._of_edge.terms = decode_calibration(payload)
        if not self.maps_itself or topic == wire.Topic.ADVICE:
            super()._take_notice(topic, payload, now_s)

    def _correct(
        self, correction: MapCorrection, work_s: float, route: Route, now_s: float
    ) -> None:
        if not self.maps_itself:
            super()._correct(correction, work_s, route, now_s)
        elif correction.keyframe_ids.max(initial=0) not in self.keyframes:
            raise MessageError("correction: it names a keyframe that this device never made")
        self._of_edge.take(correction)


def is_new_loop(times_s: list[float], known_s: list[list[float]]) -> bool:
    """Whether a loop, given by the times of its two ends, is none of those known."""
    return all(np.abs(np.sort(each) - np.sort(times_s)).max() > _SAME_LOOP_S for each in known_s)
