"""Sums up what a device itself can know, and finds what is left of one that was killed."""

import contextlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_device.device import Device
from testbed.errors import InputError, RunError
from testbed.results.device_tables import Row
from testbed.results.folder import write_csv
from testbed.results.frames import DROPPED, SKIPPED, UNREADABLE, FrameRecord
from testbed.results.summary import device_status

if TYPE_CHECKING:
    from netem.trace import Trace

UNFINISHED = "unfinished.json"  # a device's figures so far; it is removed when the device ends
_GROWING = ("frames.csv", "windows.csv", "live.tum", "final.tum", "shown.tum")


def device_figures(
    device: Device,
    records: list[FrameRecord],
    keyframes: list[Row],
    windows: list[Row],
    trace: "Trace | None",
    edge_clock_offset_s: float,
) -> dict[str, Any]:
    """The device's part of its summary."""
    states = [record.state for record in records]
    uploads_ms = _column(keyframes, "upload_ms") or _ms(
        record.arrived_edge_clock_s - edge_clock_offset_s - (record.time_s - records[0].time_s)
        for record in records
        if record.arrived_edge_clock_s is not None
    )
    return {
        "frames": len(records),
        "dropped_frames": states.count(DROPPED),
        "unreadable_frames": states.count(UNREADABLE),
        "skipped_frames": states.count(SKIPPED),
        "keyframes": {
            "created": len(keyframes),
            "uploaded": len(_column(keyframes, "arrived_s")),
            "culled": sum(row["culled"] for row in keyframes),
            "mean_bytes": _mean(_column(keyframes, "payload_bytes")),
        },
        "latency_ms": {
            "tracking": distribution(_ms(record.latency_s for record in records)),
            "local_mapping": distribution(_column(keyframes, "local_mapping_ms")),
            "upload": distribution(uploads_ms),
            "correction": distribution(_column(keyframes, "correction_ms")),
            "pose_age": distribution(_ms(record.pose_age_s for record in records)),
        },
        "link": _link_summary(windows, device.uplink.window_s if device.uplink else 0.0, trace),
        "corrections": {
            "applied": device.corrections_applied,
            "final": device.has_final_correction,
        },
        "narrowed_selections": device.narrowed_selections,
        "edge_restarts": device.uplink.edge_restarts if device.uplink else 0,
        "refused_messages": dict(device.refused_messages),
        "slam": device.statistics(),
    }


def save_link_record(folder: Path, seconds: Iterable[Any], known: dict[str, Any]) -> None:
    """Write link.csv from a link's record of each second. If that fails, so has the device."""
    columns = ("time_s", "capacity_bps", "delivered_bps")
    rows = ({column: getattr(second, column) for column in columns} for second in seconds)
    try:
        write_csv(folder / "link.csv", columns, rows)
    except RunError as error:
        known |= device_status(known["error"] or str(error), finished=False)


def recover_figures(folder: Path) -> dict[str, Any]:
    """The last figures of a device that could not save at its end, with its frames counted anew.

    A line that its death cut short is removed.
    """
    path = folder / UNFINISHED
    if not path.is_file():
        return {}
    try:
        figures = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: not the figures of a device ({error})") from error
    lines = {name: _whole_lines(folder / name) for name in _GROWING}
    return figures | {
        "frames": max(lines["frames.csv"] - 1, 0),
        "tracked_frames": lines["final.tum"],
    }


def _whole_lines(path: Path) -> int:
    text = path.read_bytes() if path.is_file() else b""
    if text and not text.endswith(b"\n"):
        with contextlib.suppress(OSError):
            os.truncate(path, text.rfind(b"\n") + 1)
    return text.count(b"\n")


def distribution(values: list[float]) -> dict[str, Any]:
    """The count, mean and percentiles of a latency."""
    percentiles = np.percentile(values, (50, 95, 99)).tolist() if values else [None] * 3
    named = dict(zip(("p50", "p95", "p99"), percentiles, strict=True))
    return {"count": len(values), "mean": _mean(values), **named}


def _column(rows: Iterable[Row], name: str) -> list[Any]:
    return [row[name] for row in rows if row[name] is not None]


def _ms(seconds: Iterable[float | None]) -> list[float]:
    return [1000 * each for each in seconds if each is not None]


def _mean(values: list[float]) -> float | None:
    return float(np.mean(values)) if values else None


def _link_summary(windows: list[Row], window_s: float, trace: "Trace | None") -> dict[str, Any]:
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
