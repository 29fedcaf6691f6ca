"""Finds what held a device back. docs/latency.md states the rules."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from slam_core.arrays import Array
from testbed.results.frames import DROPPED, SKIPPED
from testbed.results.run_files import Columns, DeviceFiles
from testbed.results.schema import DeviceSummary, EdgeSummary, RunSummary
from testbed.settings.model import DeviceSettings

DEVICE, UPLINK, DOWNLINK, EDGE, HOST = "device-cpu", "uplink", "downlink", "edge-cpu", "host"
NOTABLE_SHARE = 0.05  # of the frames, corrections or windows: a limit that is named

# Waits for a window or for the edge's interval are by design, and belong to no resource.
_STAGES_OF = {
    DEVICE: "waiting computing cpu_wait local_mapping encoding device_queue global_queue "
    "global_mapping",
    UPLINK: "uplink",
    DOWNLINK: "downlink",
    EDGE: "edge_socket edge_queue edge_computing",
}
_SLOW_CORRECTION_MS = 500.0  # in one resource: half of the edge's usual interval
_UNREAD_MS = 5.0  # in the edge's socket: enough to spoil the timing of a burst
_OFTEN = 0.25  # of the uploads; any edge reads late while it sets up for a new device
_FIRST_GUESS_S = 1.0  # until then, budgets rest on a guess of the rate
_FULL_SHARE, _FULL_OVER_S = 0.4, 2.0  # a device that sends this much of its capacity fills it
_BUSY_SHARE = 0.9  # of the host's cores, or of one core for a process
_CROWDED_CORES = 0.15  # a process's mean run-queue length; its own threads cause less

_ADVICE = {
    DEVICE: "The device's processor held the run back. Give it more with --cpu or "
    "--device-profile, or try another --offload.",
    UPLINK: "The uplink held the run back, by its rate or its delay. Try a faster --trace, a "
    "shorter --rtt-ms, or fewer bytes with --encoding compact or --codec h264.",
    DOWNLINK: "The downlink held the edge's answers back. Try a faster --downlink-trace or a "
    "shorter --rtt-ms.",
    EDGE: "The edge's processor held the run back. Give it more with --edge-cpu or "
    "--edge-profile, or give it fewer devices.",
    HOST: "The machine that ran the experiment was short of cores, so the latencies are not "
    "those of the settings. Repeat it on a quieter or larger machine, or with --network sim.",
}


def advice_on(limited_by: Sequence[str] | None) -> list[str]:
    """What to do about the worst limit, and about the host, which spoils any result."""
    limits = dict.fromkeys([*(limited_by or [])[:1], *({HOST} & set(limited_by or []))])
    return [_ADVICE[each] for each in limits if each in _ADVICE]


def named(shares: dict[str, float]) -> list[str]:
    """The notable limits, worst first."""
    notable = (each for each, share in shares.items() if share >= NOTABLE_SHARE)
    return sorted(notable, key=lambda each: -shares[each])


def limit_shares(
    device: DeviceFiles, settings: DeviceSettings, link_sharers: int, edge_throttled_s: float
) -> dict[str, float]:
    """For each resource, the largest share of the frames, corrections or windows that it held."""
    entry, table = device.entry, Columns(device.folder / "stages.csv")
    spent_ms = np.array(
        [
            np.nansum([table[f"{stage}_ms"] for stage in stages.split()], axis=0)
            for stages in _STAGES_OF.values()
        ]
    )
    is_pose = table.words("kind") == "pose"
    is_late = is_pose & (table["total_ms"] > (entry.deadline_ms or np.inf))
    shares = _of_frames(device, spent_ms[:, is_late])
    for resource, times_ms in zip(_STAGES_OF, spent_ms[:, ~is_pose], strict=True):
        if len(times_ms):
            slow = float(np.mean(times_ms > _SLOW_CORRECTION_MS))
            shares[resource] = max(shares[resource], slow)
    if not entry.tracks_on_edge:
        shares[DEVICE] = max(shares[DEVICE], 1 - (entry.slam.effort or 1.0))
    if len(device.windows) and not entry.uploads_nothing:
        windows, window_s = device.windows, settings.window
        is_full = _is_link_full(windows, window_s, link_sharers)
        is_limited = (windows["limited"] == 1) & (is_full | (windows["time_s"] >= _FIRST_GUESS_S))
        share = max(shares[UPLINK], float(is_limited.mean()))
        # An edge that reads or acknowledges late lowers the rate estimate, as a slow uplink would.
        if np.sum(table["edge_socket_ms"] > _UNREAD_MS) > _OFTEN * np.sum(table["uplink_ms"] >= 0):
            shares[EDGE] = max(shares[EDGE], float(np.mean(is_limited & ~is_full)))
        if edge_throttled_s >= len(windows) * window_s / 2:
            shares[EDGE] = max(shares[EDGE], share - float(is_full.mean()))
        # So does a downlink that holds up TCP's acknowledgements.
        if settings.downlink_trace and shares[DOWNLINK] >= NOTABLE_SHARE:
            shares[DOWNLINK] = max(shares[DOWNLINK], share - float(is_full.mean()))
        # A slow processor or downlink delays acknowledgements, which shrinks the budget too.
        if max(shares[DEVICE], shares[EDGE], shares[DOWNLINK]) >= max(share / 2, NOTABLE_SHARE):
            share = min(share, float(is_full.mean()))
        shares[UPLINK] = share
    return shares


def _of_frames(device: DeviceFiles, late_ms: Array) -> dict[str, float]:
    """A late pose counts against the resource in which it spent longest."""
    states = device.frames.words("state")
    was_sent = np.isfinite(device.frames["sent_bytes"])
    late = Counter(list(_STAGES_OF)[index] for index in late_ms.argmax(axis=0))
    counts = {resource: late[resource] for resource in _STAGES_OF}
    if late.total() > NOTABLE_SHARE * np.sum(
        was_sent
    ):  # What makes most late leaves others unsent.
        counts[late.most_common(1)[0][0]] += np.sum((states == SKIPPED) & ~was_sent)
    counts[DEVICE] += np.sum(states == DROPPED)
    if not device.entry.edge_restarts:  # The edge passed over those that it got and did not answer.
        answered = np.flatnonzero(np.isfinite(device.frames["latency_ms"]))
        counts[EDGE] += np.sum(((states == SKIPPED) & was_sent)[: answered.max(initial=0)])
    return {resource: float(count / max(len(states), 1)) for resource, count in counts.items()}


def _is_link_full(windows: Columns, window_s: float, sharers: int) -> Array:
    """In which windows the device used its part of the trace's capacity; in none without one."""
    capacity_bits = windows["capacity_bps"] * window_s / sharers
    sent, capacity = (
        _sums_around(each, round(_FULL_OVER_S / window_s / 2))
        for each in (windows["sent_bits"], capacity_bits)
    )
    return (sent >= _FULL_SHARE * capacity) | (capacity_bits == 0)


def _sums_around(values: Array, reach: int) -> Array:
    totals, index = np.r_[0, np.cumsum(values)], np.arange(len(values))
    return totals[np.minimum(index + reach + 1, len(values))] - totals[np.maximum(index - reach, 0)]


def with_host(shares: dict[str, float], device: DeviceSummary, run: RunSummary) -> dict[str, float]:
    """Add the host of a real-time run. It takes the blame of a process that it alone held back."""
    host, duration_s = run.host, run.duration_s
    if not (host.cores and duration_s):
        return shares
    processes: dict[str, DeviceSummary | EdgeSummary] = {DEVICE: device}
    processes |= {EDGE: run.edge} if device.uses_edge else {}
    # A throttled process is on the run queue too, so its wait says nothing about the host.
    unthrottled = {
        resource: each
        for resource, each in processes.items()
        if (each.throttled_s or 0.0) < NOTABLE_SHARE * duration_s
    }
    waits = [(each.run_queue_wait_s or 0.0) / duration_s for each in unthrottled.values()]
    stolen = host.steal_cores or 0.0
    load = ((host.busy_cores or 0.0) + stolen) / host.cores
    crowding = max((each for each in waits if each >= _CROWDED_CORES), default=0.0)
    shares = shares | {HOST: min(max(stolen, crowding, load - _BUSY_SHARE + NOTABLE_SHARE), 1.0)}
    for resource, each in unthrottled.items() if shares[HOST] >= NOTABLE_SHARE else ():
        if (each.cpu_s or 0.0) < _BUSY_SHARE * duration_s:
            shares |= {HOST: max(shares[HOST], shares[resource]), resource: 0.0}
    return shares


def jains_index(values: Sequence[float]) -> float | None:
    """From 1 / n, if one has everything, to 1, if all have the same. None for fewer than two."""
    squares = sum(each**2 for each in values)
    return sum(values) ** 2 / (len(values) * squares) if len(values) > 1 and squares else None
