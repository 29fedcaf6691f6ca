"""Makes a device's files, and its figures for the summary, from its journal."""

import contextlib
import json
import math
import os
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from slam_core.arrays import Array
from testbed.errors import InputError, RunError
from testbed.results.folder import plain, write_csv, writing
from testbed.results.frames import DROPPED, SKIPPED, UNREADABLE
from testbed.results.journal import DAMAGE, Journal, Row, poses_in
from testbed.results.run_files import JOURNAL, UNFINISHED
from testbed.results.schema import DeviceSummary, Latencies, Latency, Link, StageMeans, first_fault
from testbed.results.stages import STAGES, Stages, StageSplitter, mean_stages
from testbed.results.summary import device_status
from testbed.scoring.trajectory import Trajectory, tum_text
from testbed.system.progress import say

FRAME_COLUMNS = (
    "frame time_s state inliers keyframe_id read_ms tracking_ms latency_ms "
    "world in_metres jump pose_age_ms shown_frame sent_bytes waiting_ms computing_ms"
)
KEYFRAME_COLUMNS = (
    "keyframe_id time_s created_s inserted_s local_mapping_ms local_keyframes fixed_keyframes "
    "bytes sent_s arrived_s corrected_s upload_ms correction_ms culled"
)
WINDOW_COLUMNS = (
    "time_s capacity_bps estimate_bps budget_bits sent_bits probe_bits unacknowledged_bits "
    "offered_bits sent_keyframes backlog_keyframes limited"
)
_LAST_WINDOW_COLUMNS = ("received_bits", "compact_keyframes", "maps_itself")
STAGE_COLUMNS = ("kind", "id", "total_ms", *(f"{stage}_ms" for stage in STAGES))
COMPARED_COLUMN = "estimate_{}_bps"  # of an estimator that ran beside the one in use


class DeviceResults:
    """What a journal amounts to. Rows stream through, so a long run needs little memory."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._checkpoint = journal, journal.checkpoint
        self._offset_s: float = self._checkpoint["edge_clock_offset_s"]
        self._splitter = StageSplitter(self._checkpoint)
        self._states: Counter[str] = Counter()
        self._created_s: dict[int, float] = {}  # when the tracker made each keyframe
        self._first_s, self._last_s = math.inf, -math.inf
        for row in journal.rows("frames"):
            self._first_s, self._last_s = min(self._first_s, row["time_s"]), row["time_s"]
            self._states[row["state"]] += 1
            if row["keyframe_id"] is not None and row["posed_s"] is not None:
                self._created_s[row["keyframe_id"]] = row["posed_s"]

    def write(self, folder: Path) -> None:
        """Write the trajectories and then the tables. Raises RunError if the disk is full."""
        shown = (poses_in(part, "shown_pose") for part in self._journal.parts("frames"))
        trajectories = {name: self._trajectory(name) for name in ("final", "live")}
        for name, parts in (*trajectories.items(), ("shown", shown)):
            with writing(folder / f"{name}.tum") as file:
                file.writelines(map(tum_text, parts))
        compared = [COMPARED_COLUMN.format(name) for name in self._checkpoint["compared"]]
        windows = self._journal.rows("windows")
        write_csv(folder / "frames.csv", FRAME_COLUMNS.split(), self._frames())
        write_csv(folder / "keyframes.csv", KEYFRAME_COLUMNS.split(), self._keyframes())
        write_csv(
            folder / "windows.csv",
            [*WINDOW_COLUMNS.split(), *compared, *_LAST_WINDOW_COLUMNS],
            windows,
        )
        write_csv(folder / "stages.csv", STAGE_COLUMNS, self._stage_rows())

    def figures(self) -> dict[str, Any]:
        """The keys of the device's summary that it can know by itself."""
        frames = _columns(self._frames(), "latency_ms pose_age_ms upload_ms")
        keyframes = _columns(
            self._keyframes(), "culled payload_bytes local_mapping_ms upload_ms correction_ms"
        )
        entry = DeviceSummary.model_validate(plain(self._checkpoint["counters"]))
        entry.frames = self._states.total()
        entry.tracked_frames = sum(len(part.times_s) for part in self._trajectory("final"))
        entry.dropped_frames = self._states[DROPPED]
        entry.unreadable_frames = self._states[UNREADABLE]
        entry.skipped_frames = self._states[SKIPPED]
        entry.keyframes.created = len(keyframes["culled"])
        entry.keyframes.uploaded = len(keyframes["upload_ms"])
        entry.keyframes.culled = int(keyframes["culled"].sum())
        entry.keyframes.mean_bytes = _mean(keyframes["payload_bytes"])
        entry.latency_ms = Latencies(
            tracking=distribution(frames["latency_ms"]),
            local_mapping=distribution(keyframes["local_mapping_ms"]),
            upload=distribution((keyframes if entry.keyframes.uploaded else frames)["upload_ms"]),
            correction=distribution(keyframes["correction_ms"]),
            pose_age=distribution(frames["pose_age_ms"]),
        )
        entry.stages_ms = StageMeans(
            pose=mean_stages(stages for _, stages in self._pose_stages()),
            correction=mean_stages(stages for _, stages in self._correction_stages()),
        )
        entry.link = self._link(entry.link)
        return entry.stored()

    def _trajectory(self, name: str) -> Iterator[Trajectory]:
        """Up to the last frame that has a row."""
        parts = self._journal.trajectory(name)
        return (Trajectory(*part).between(-math.inf, self._last_s) for part in parts)

    def _frames(self) -> Iterator[Row]:
        for row in self._journal.rows("frames"):
            due_s = self._offset_s + self._captured_s(row)  # on the edge's clock
            names = ("read", "tracking", "latency", "pose_age", "waiting", "computing")
            durations_ms = {f"{name}_ms": _ms(row[f"{name}_s"]) for name in names}
            yield row | durations_ms | {"upload_ms": _ms(row["arrived_edge_clock_s"], due_s)}

    def _captured_s(self, frame: Row) -> float:
        """On the run's clock. Journals from before live sources do not have it."""
        return frame.get("captured_s") or frame["time_s"] - self._first_s

    def _keyframes(self) -> Iterator[Row]:
        for row in self._journal.keyframes():
            # Initialisation makes keyframes of earlier frames, which are created when inserted.
            created_s = min(self._created_s.get(row["keyframe_id"], math.inf), row["inserted_s"])
            if (arrived_s := row["arrived_edge_clock_s"]) is not None:
                arrived_s -= self._offset_s
            unclocked_s = (row["edge_work_s"] or 0.0) if self._checkpoint["virtual_clock"] else 0.0
            yield row | {
                "created_s": created_s,
                "local_mapping_ms": _ms(row["local_mapping_s"]),
                "arrived_s": arrived_s,
                "upload_ms": _ms(arrived_s, created_s),
                "correction_ms": _ms(row["corrected_s"], created_s - unclocked_s),
            }

    def _pose_stages(self) -> Iterator[tuple[int, Stages]]:
        for row in self._journal.rows("frames"):
            if row["latency_s"] is not None:
                yield row["frame"], self._splitter.of_pose(row, self._captured_s(row))

    def _correction_stages(self) -> Iterator[tuple[int, Stages]]:
        is_offloaded = self._checkpoint["window_s"] > 0
        for row in self._keyframes():
            if row["corrected_s"] is not None:
                yield row["keyframe_id"], self._splitter.of_correction(row, is_offloaded)

    def _stage_rows(self) -> Iterator[Row]:
        kinds = {"pose": self._pose_stages(), "correction": self._correction_stages()}
        for kind, splits in kinds.items():
            for number, stages in splits:
                cells = (kind, number, sum(stages.values()), *map(stages.get, STAGES))
                yield dict(zip(STAGE_COLUMNS, cells, strict=True))

    def _link(self, known: Link) -> Link:
        def with_error(row: Row) -> Row:
            is_known = row["capacity_bps"] and row["estimate_bps"] is not None
            error = abs(row["estimate_bps"] / row["capacity_bps"] - 1) if is_known else None
            return row | {"error": error}

        windows = _columns(
            map(with_error, self._journal.rows("windows")),
            "capacity_bps offered_bits sent_bits probe_bits received_bits limited error",
        )
        window_s, errors = self._checkpoint["window_s"], windows["error"]
        return Link(
            trace=known.trace,
            looped=known.looped,
            capacity_bps=_mean(windows["capacity_bps"]),
            offered_bps=_mean(windows["offered_bits"] / window_s),
            sent_bps=_mean(windows["sent_bits"] / window_s),
            probe_bps=_mean(windows["probe_bits"] / window_s),
            received_bps=_mean(windows["received_bits"] / window_s),
            limited_windows=int(windows["limited"].sum()),
            windows=len(windows["limited"]),
            estimate_error=float(np.median(errors)) if len(errors) else None,
        )


def make_files(path: Path, folder: Path) -> tuple[dict[str, Any], RunError | None]:
    """Write a journal's files into `folder`. Returns its figures, and why writing failed if so."""
    journal, figures = Journal(path), {}
    if journal.damage:
        say(f"warning: {journal.damage}, so the results end before it")
    try:
        if journal.checkpoint:
            results = DeviceResults(journal)
            figures = results.figures()
            results.write(folder)
    except RunError as error:
        return figures, error
    except (*DAMAGE, ArithmeticError) as error:
        raise InputError(f"{path}: is damaged ({type(error).__name__}: {error})") from error
    return figures, None


def recover_figures(folder: Path) -> dict[str, Any]:
    """Make the files of a device that was killed, and return its figures. The journal stays."""
    if not (folder / JOURNAL).is_file():
        return _recover_without_journal(folder) if (folder / UNFINISHED).is_file() else {}
    figures, error = make_files(folder / JOURNAL, folder)
    if error:
        say(f"warning: {error}")
    return figures


def _recover_without_journal(folder: Path) -> dict[str, Any]:
    """Earlier releases appended to the files themselves, so a last line may be cut short."""
    path, lines = folder / UNFINISHED, {}
    try:
        entry = DeviceSummary.model_validate(json.loads(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        cause = first_fault(error) if isinstance(error, ValidationError) else error
        raise InputError(f"{path}: not the figures of a device ({cause})") from error
    for name in ("frames.csv", "windows.csv", "live.tum", "final.tum", "shown.tum"):
        text = (folder / name).read_bytes() if (folder / name).is_file() else b""
        if text and not text.endswith(b"\n"):
            with contextlib.suppress(OSError):
                os.truncate(folder / name, text.rfind(b"\n") + 1)
        lines[name] = text.count(b"\n")
    entry.frames, entry.tracked_frames = max(lines["frames.csv"] - 1, 0), lines["final.tum"]
    return entry.stored()


def save_link_record(folder: Path, seconds: Iterable[Any], known: dict[str, Any]) -> None:
    """Write link.csv from a link's record of each second. If that fails, so has the device."""
    columns = ("time_s", "capacity_bps", "delivered_bps")
    rows = ({column: getattr(second, column) for column in columns} for second in seconds)
    try:
        write_csv(folder / "link.csv", columns, rows)
    except RunError as error:
        known |= device_status(known["error"] or str(error), finished=False)


def distribution(values_ms: Array) -> Latency:
    """The count, mean and percentiles of a latency."""
    percentiles = np.percentile(values_ms, (50, 95, 99)).tolist() if len(values_ms) else [None] * 3
    p50, p95, p99 = percentiles
    return Latency(count=len(values_ms), mean=_mean(values_ms), p50=p50, p95=p95, p99=p99)


def _columns(rows: Iterable[Row], names: str) -> dict[str, Array]:
    """The named columns without their empty cells, at eight bytes a number."""
    columns = {name: array("d") for name in names.split()}
    for row in rows:
        for name, column in columns.items():
            if row[name] is not None:
                column.append(row[name])
    return {name: np.asarray(column) for name, column in columns.items()}


def _mean(values: Array) -> float | None:
    return float(np.mean(values)) if len(values) else None


def _ms(seconds: float | None, since_s: float = 0.0) -> float | None:
    return None if seconds is None else 1000 * (seconds - since_s)
