"""Splits the latency of a pose or a correction into stages, each between two recorded moments."""

import math
from collections.abc import Iterable

from slam_device.uplink.records import Route
from testbed.results.journal import Row

# In the order in which they pass. docs/latency.md defines each.
STAGES = (
    "waiting",
    "computing",
    "cpu_wait",
    "local_mapping",
    "send_queue",
    "encoding",
    "uplink",
    "edge_socket",
    "edge_schedule",
    "edge_queue",
    "edge_computing",
    "downlink",
    "edge_wait_and_downlink",
    "device_queue",
    "global_schedule",
    "global_queue",
    "global_mapping",
)

Stages = dict[str, float]  # milliseconds
_Ends = list[tuple[str, float | None]]  # stages, each with the moment at which it ended


class StageSplitter:
    """Reads the rows of one device's journal."""

    def __init__(self, checkpoint: Row) -> None:
        self._offset_s: float = checkpoint["edge_clock_offset_s"]
        self._is_instant: bool = checkpoint["virtual_clock"]
        round_trip_s = checkpoint.get("round_trip_s", math.inf)
        self._one_way_s = round_trip_s / 2 if math.isfinite(round_trip_s) else 0.0

    def of_pose(self, frame: Row, due_s: float) -> Stages:
        """The stages of a frame that has a latency."""
        ends: _Ends = [("waiting", began_s := due_s + frame["waiting_s"])]
        if frame["computing_s"] is not None:
            ends += [("computing", began_s + frame["computing_s"]), ("cpu_wait", math.inf)]
            return _between(due_s, ends, due_s + frame["latency_s"])
        route, work_s = Route(*frame.get("route") or ()), frame["tracking_s"]
        route = route._replace(edge_allowed_s=None)  # Frames are tracked as they come.
        ends += self._over_the_link(route, work_s, frame["posed_s"])
        stages = _between(due_s, ends, frame["posed_s"])
        return self._with_unclocked_work(stages, "edge_computing", work_s)

    def of_correction(self, keyframe: Row, is_offloaded: bool) -> Stages:
        """The stages of a keyframe that was corrected."""
        route, work_s = Route(*keyframe.get("route") or ()), keyframe["edge_work_s"] or 0.0
        ends = [("waiting", keyframe["inserted_s"]), ("local_mapping", keyframe.get("mapped_s"))]
        if is_offloaded:
            ends += self._over_the_link(route, work_s, keyframe["corrected_s"])
        else:
            ends += [("global_schedule", route.edge_allowed_s)]
            ends += [("global_queue", route.edge_started_s), ("global_mapping", math.inf)]
        stages = _between(keyframe["created_s"], ends, keyframe["corrected_s"])
        working = "edge_computing" if is_offloaded else "global_mapping"
        return self._with_unclocked_work(stages, working, work_s)

    def _over_the_link(self, route: Route, work_s: float, answered_s: float) -> _Ends:
        ends: _Ends = [("send_queue", route.chosen_s), ("encoding", route.encoded_s)]
        left_s = route.encoded_s or route.chosen_s or 0.0
        arrived_s, sent_s = route.edge_arrived_s, route.edge_sent_s
        if sent_s is None:  # An edge of an earlier release tells only how long it worked.
            arrived_s = left_s if arrived_s is None else max(arrived_s - self._offset_s, left_s)
            worked_s = arrived_s + (0.0 if self._is_instant else work_s)
            ends += [("uplink", arrived_s), ("edge_computing", worked_s)]
            return [*ends, ("edge_wait_and_downlink", answered_s)]
        # Between real machines the offset is an estimate. No message arrives before it was sent.
        offset_s = min(self._offset_s, math.inf if arrived_s is None else arrived_s - left_s)
        offset_s = max(offset_s, sent_s - answered_s)
        if arrived_s is not None:
            reached_s = max(route.edge_reached_s or 0.0, left_s + offset_s + self._one_way_s)
            ends.append(("uplink", min(reached_s, arrived_s) - offset_s))
        on_edge = {
            "edge_socket": arrived_s,
            "edge_schedule": route.edge_allowed_s,
            "edge_queue": route.edge_started_s,
            "edge_computing": sent_s,
        }
        ends += [(name, at_s - offset_s) for name, at_s in on_edge.items() if at_s is not None]
        returned_s = max(route.returned_s or 0.0, sent_s - offset_s + self._one_way_s)
        return [*ends, ("downlink", returned_s), ("device_queue", answered_s)]

    def _with_unclocked_work(self, stages: Stages, name: str, work_s: float) -> Stages:
        """Under the profile `instant`, latencies include the time that the host took."""
        if self._is_instant:
            stages[name] += 1000 * work_s
        return stages


def _between(start_s: float, ends: _Ends, stop_s: float) -> Stages:
    """A stage that was over before the one before it took no time, as when a wait was not due."""
    stages = {}
    for name, end_s in ends:
        if end_s is not None:
            end_s = min(max(end_s, start_s), stop_s)
            stages[name], start_s = 1000 * (end_s - start_s), end_s
    return stages


def mean_stages(splits: Iterable[Stages]) -> Stages | None:
    """Each stage's mean over all the splits, so that the means add up too."""
    totals: Stages = {}
    count = 0
    for stages in splits:
        count += 1
        for name, duration_ms in stages.items():
            totals[name] = totals.get(name, 0.0) + duration_ms
    return {name: totals[name] / count for name in STAGES if name in totals} or None
