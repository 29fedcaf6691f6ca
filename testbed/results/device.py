"""Sums up what a device itself can know, and finds what is left of one that was killed."""

import contextlib
import json
import os
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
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


class Tally:
    """Some columns of rows that pass by, at eight bytes a number. Empty cells are left out."""

    def __init__(self, names: str) -> None:
        self._columns = {name: array("d") for name in names.split()}

    def add(self, row: Row) -> None:
        for name, column in self._columns.items():
            if row[name] is not None:
                column.append(row[name])

    def noting(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The same rows, each added as it goes."""
        for row in rows:
            self.add(row)
            yield row

    def __getitem__(self, name: str) -> Array:
        return np.array(self._columns[name])


def keyframe_tally() -> Tally:
    """What the figures need of the rows of keyframes.csv."""
    return Tally("culled arrived_s payload_bytes local_mapping_ms upload_ms correction_ms")


class FrameTally:
    """What the figures and keyframes.csv need of the frames."""

    def __init__(self, edge_clock_offset_s: float) -> None:
        self.states: Counter[str] = Counter()
        self.made_s: dict[int, float] = {}  # when the tracker made each keyframe
        self.delays_s = Tally("tracking pose_age upload")
        self._offset_s = edge_clock_offset_s
        self._first_s: float | None = None

    def add(self, records: list[FrameRecord]) -> None:
        for record in records:
            self._first_s = record.time_s if self._first_s is None else self._first_s
            self.states[record.state] += 1
            if record.keyframe_id is not None and record.posed_s is not None:
                self.made_s[record.keyframe_id] = record.posed_s
            if (upload_s := record.arrived_edge_clock_s) is not None:
                upload_s -= self._offset_s + (record.time_s - self._first_s)
            self.delays_s.add(
                {"tracking": record.latency_s, "pose_age": record.pose_age_s, "upload": upload_s}
            )


def device_figures(
    device: Device,
    frames: FrameTally,
    keyframes: Tally,
    windows: Iterable[Row],
    trace: "Trace | None",
) -> dict[str, Any]:
    """The device's part of its summary."""
    uploads_ms = keyframes["upload_ms"]
    return {
        "frames": frames.states.total(),
        "dropped_frames": frames.states[DROPPED],
        "unreadable_frames": frames.states[UNREADABLE],
        "skipped_frames": frames.states[SKIPPED],
        "keyframes": {
            "created": len(keyframes["culled"]),
            "uploaded": len(keyframes["arrived_s"]),
            "culled": int(keyframes["culled"].sum()),
            "mean_bytes": _mean(keyframes["payload_bytes"]),
            **(device.uplink.keyframe_counts() if device.uplink else {}),
        },
        "latency_ms": {
            "tracking": distribution(1000 * frames.delays_s["tracking"]),
            "local_mapping": distribution(keyframes["local_mapping_ms"]),
            "upload": distribution(
                uploads_ms if len(uploads_ms) else 1000 * frames.delays_s["upload"]
            ),
            "correction": distribution(keyframes["correction_ms"]),
            "pose_age": distribution(1000 * frames.delays_s["pose_age"]),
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


def distribution(values: list[float] | Array) -> dict[str, Any]:
    """The count, mean and percentiles of a latency."""
    percentiles = np.percentile(values, (50, 95, 99)).tolist() if len(values) else [None] * 3
    named = dict(zip(("p50", "p95", "p99"), percentiles, strict=True))
    return {"count": len(values), "mean": _mean(values), **named}


def _mean(values: list[float] | Array) -> float | None:
    return float(np.mean(values)) if len(values) else None


def _link_summary(rows: Iterable[Row], window_s: float, trace: "Trace | None") -> dict[str, Any]:
    windows = Tally("capacity_bps offered_bits sent_bits probe_bits received_bits limited error")
    for row in rows:
        is_known = row["capacity_bps"] and row["estimate_bps"] is not None
        error = abs(row["estimate_bps"] / row["capacity_bps"] - 1) if is_known else None
        windows.add(row | {"error": error})
    count, errors = len(windows["limited"]), windows["error"]
    return {
        "trace": trace.name if trace is not None else None,
        "looped": trace.loops_within(count * window_s) if trace is not None else None,
        "capacity_bps": _mean(windows["capacity_bps"]),
        "offered_bps": _mean(windows["offered_bits"] / window_s),
        "sent_bps": _mean(windows["sent_bits"] / window_s),
        "probe_bps": _mean(windows["probe_bits"] / window_s),
        "received_bps": _mean(windows["received_bits"] / window_s),
        "limited_windows": int(windows["limited"].sum()),
        "windows": count,
        "estimate_error": float(np.median(errors)) if len(errors) else None,
    }
