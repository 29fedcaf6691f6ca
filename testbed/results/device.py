"""Writes a device's trajectories and tables, and sums up what the device itself can know."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_device.device import Device
from slam_device.uplink.records import KeyframeRecord
from testbed.results.folder import write_csv
from testbed.results.frames import DROPPED, UNREADABLE, FrameRecord
from testbed.scoring.trajectory import Trajectory, write_tum

if TYPE_CHECKING:
    from netem.trace import Trace

_Row = dict[str, Any]

_FRAME_COLUMNS = (
    "frame time_s state inliers keyframe_id read_ms tracking_ms latency_ms "
    "world in_metres jump pose_age_ms shown_frame sent_bytes"
)
_KEYFRAME_COLUMNS = (
    "keyframe_id time_s created_s inserted_s local_mapping_ms local_keyframes fixed_keyframes "
    "bytes sent_s arrived_s corrected_s upload_ms correction_ms culled"
)
_WINDOW_COLUMNS = (
    "time_s capacity_bps estimate_bps budget_bits sent_bits probe_bits unacknowledged_bits "
    "offered_bits sent_keyframes backlog_keyframes limited"
)
_COMPARED_COLUMN = "estimate_{}_bps"


def write_device_results(
    folder: Path,
    device: Device,
    records: list[FrameRecord],
    trace: "Trace | None",
    edge_clock_offset_s: float,
    virtual_clock: bool,
) -> dict[str, Any]:
    """Write the files, and return the device's part of its summary."""
    folder.mkdir(exist_ok=True)
    frames = _frame_rows(records)
    keyframes = _keyframe_rows(device, records, edge_clock_offset_s, virtual_clock)
    windows = _window_rows(device, trace)
    write_csv(folder / "frames.csv", _FRAME_COLUMNS.split(), frames)
    write_csv(folder / "keyframes.csv", _KEYFRAME_COLUMNS.split(), keyframes)
    compared = map(_COMPARED_COLUMN.format, device.uplink.compared)
    write_csv(folder / "windows.csv", [*_WINDOW_COLUMNS.split(), *compared], windows)
    trajectories = device.slam.trajectories()
    write_tum(folder / "live.tum", Trajectory(*trajectories.live))
    write_tum(folder / "final.tum", Trajectory(*trajectories.final))
    shown = [(each.time_s, each.shown_pose) for each in records if each.shown_pose is not None]
    times_s, poses = (np.array([each[part] for each in shown]) for part in (0, 1))
    write_tum(folder / "shown.tum", Trajectory(times_s, poses))
    return {
        "frames": len(frames),
        "tracked_frames": len(trajectories.final[0]),
        "dropped_frames": sum(row["state"] == DROPPED for row in frames),
        "unreadable_frames": sum(row["state"] == UNREADABLE for row in frames),
        "keyframes": {
            "created": len(keyframes),
            "uploaded": len(_column(keyframes, "arrived_s")),
            "culled": sum(row["culled"] for row in keyframes),
            "mean_bytes": _mean(_column(keyframes, "payload_bytes")),
        },
        "latency_ms": {
            "tracking": distribution(_column(frames, "latency_ms")),
            "local_mapping": distribution(_column(keyframes, "local_mapping_ms")),
            "upload": distribution(_column(keyframes, "upload_ms")),
            "correction": distribution(_column(keyframes, "correction_ms")),
            "pose_age": distribution(_column(frames, "pose_age_ms")),
        },
        "link": _link_summary(windows, device.uplink.window_s, trace),
        "corrections": {
            "applied": device.corrections_applied,
            "final": device.has_final_correction,
        },
        "narrowed_selections": device.narrowed_local_selections
        + device.uplink.backlog.narrowed_selections,
        "edge_restarts": device.uplink.edge_restarts,
        "refused_messages": dict(device.refused_messages),
        "slam": device.slam.statistics(),
    }


def distribution(values: list[float]) -> dict[str, Any]:
    """The count, mean and percentiles of a latency."""
    percentiles = {
        f"p{share}": float(np.percentile(values, share)) if values else None
        for share in (50, 95, 99)
    }
    return {"count": len(values), "mean": _mean(values), **percentiles}


def _column(rows: Iterable[_Row], name: str) -> list[Any]:
    return [row[name] for row in rows if row[name] is not None]


def _mean(values: list[float]) -> float | None:
    return float(np.mean(values)) if values else None


def _ms(seconds: float | None, since_s: float = 0.0) -> float | None:
    return None if seconds is None else 1000 * (seconds - since_s)


def _frame_rows(records: list[FrameRecord]) -> list[_Row]:
    return [
        asdict(record)
        | {
            "pose_age_ms": _ms(record.pose_age_s),
            "read_ms": _ms(record.read_s),
            "tracking_ms": _ms(record.tracking_s),
            "latency_ms": _ms(record.latency_s),
        }
        for record in records
    ]


def _keyframe_rows(
    device: Device, records: list[FrameRecord], edge_clock_offset_s: float, virtual_clock: bool
) -> list[_Row]:
    live = set().union(*device.slam.keyframes_by_map().values())
    # Initialisation also makes keyframes of earlier frames: those are created when inserted.
    made_s = {frame.keyframe_id: frame.posed_s for frame in records if frame.posed_s is not None}

    def row(keyframe_id: int, record: KeyframeRecord) -> _Row:
        created_s = min(made_s.get(keyframe_id, record.inserted_s), record.inserted_s)
        arrived_s = record.arrived_edge_clock_s
        if arrived_s is not None:
            arrived_s -= edge_clock_offset_s
        unclocked_s = (record.edge_work_s or 0.0) if virtual_clock else 0.0
        return asdict(record) | {
            "keyframe_id": keyframe_id,
            "created_s": created_s,
            "local_mapping_ms": _ms(record.local_mapping_s),
            "arrived_s": arrived_s,
            "upload_ms": _ms(arrived_s, created_s),
            "correction_ms": _ms(record.corrected_s, created_s - unclocked_s),
            "culled": keyframe_id not in live,
        }

    return [row(*item) for item in sorted(device.uplink.backlog.records.items())]


def _window_rows(device: Device, trace: "Trace | None") -> list[_Row]:
    """The windows up to the one that told the edge that no data follows."""
    uplink = device.uplink
    rows = []
    for window in uplink.windows:
        if uplink.closed_s is not None and window.time_s > uplink.closed_s:
            break
        end_s = window.time_s + uplink.window_s
        capacity_bps = trace.mean_between(window.time_s, end_s) if trace is not None else None
        compared = {
            _COMPARED_COLUMN.format(name): window.compared_bps.get(name) for name in uplink.compared
        }
        rows.append(asdict(window) | compared | {"capacity_bps": capacity_bps})
    return rows


def _link_summary(windows: list[_Row], window_s: float, trace: "Trace | None") -> dict[str, Any]:
    errors = [
        abs(row["estimate_bps"] / row["capacity_bps"] - 1)
        for row in windows
        if row["capacity_bps"] and row["estimate_bps"] is not None
    ]
    return {
        "trace": trace.name if trace is not None else None,
        "looped": trace.loops_within(len(windows) * window_s) if trace is not None else None,
        "capacity_bps": _mean(_column(windows, "capacity_bps")),
        "offered_bps": _mean([row["offered_bits"] / window_s for row in windows]),
        "sent_bps": _mean([row["sent_bits"] / window_s for row in windows]),
        "probe_bps": _mean([row["probe_bits"] / window_s for row in windows]),
        "received_bps": _mean([row["received_bits"] / window_s for row in windows]),
        "limited_windows": sum(row["limited"] for row in windows),
        "windows": len(windows),
        "estimate_error": float(np.median(errors)) if errors else None,
    }
