"""Journals a device's run, and makes its files at the end."""

import math
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.jobs import Job
from slam_device.device import Device
from slam_edge.serving.worker import MapWorker
from testbed.errors import InputError, RunError
from testbed.results.device import COMPARED_COLUMN, make_files
from testbed.results.journal import FORMAT, KEYFRAME_POSE, TIMED_POSE, RecordWriter, Row
from testbed.results.run_files import JOURNAL
from testbed.results.scene import DEVICE_SCENE, SceneWriter
from testbed.results.summary import device_status
from testbed.runners.feed import Intake
from testbed.runners.recording.maps import MapRecorder
from testbed.system.failures import describe_failure

if TYPE_CHECKING:
    from netem.trace import Trace
    from slam_device.tracking.frame_log import KeyframePoses

OWN_MAP = "own"  # the folder of the global map with which an `auto` device ended
_APPEND_INTERVAL_S = 0.5
# A checkpoint looks at every keyframe, so a large map gets fewer, and the cost a second is flat.
_CHECKPOINT_KEYFRAMES_PER_S = 250
_OPEN_WINDOWS = 2  # the latest, in which bits are still counted


class DeviceRecorder:
    """Twice a second it appends what is new to the journal, and releases that from memory.

    It belongs to the mapping thread. Unless `edge_clock_offset_s` is given, that offset is
    estimated from the round trips. With `journal_only` it writes no other file.
    """

    def __init__(
        self,
        folder: Path,
        device: Device,
        feed: Intake,
        trace: "Trace | None",
        edge_clock_offset_s: float | None,
        journal_only: bool = False,
    ) -> None:
        self.cpu_s = 0.0  # spent here, and so not on the SLAM
        jobs = () if journal_only else device.jobs
        self.maps = [MapRecorder(folder, job) for job in jobs if isinstance(job, MapWorker)]
        self._journal_only = journal_only
        self._folder, self._device, self._feed, self._trace = folder, device, feed, trace
        self._known_offset_s = edge_clock_offset_s
        self._journal = RecordWriter(folder / JOURNAL, FORMAT)
        self._append_s = self._checkpoint_s = -math.inf
        self._frame_count = 0  # in the journal, whether settled or not
        self._world: int | None = None  # the tracker's, at the last checkpoint
        self._keyframes: dict[int, tuple[Any, ...]] = {}  # as in the journal
        self._keyframe_poses = np.zeros(0, KEYFRAME_POSE)  # as in the journal
        self._scene = SceneWriter(folder / DEVICE_SCENE)
        self._unnoted: deque[tuple[Any, ...]] = deque()  # frames, which tracking need not pack
        self._now_s = 0.0
        if edge_clock_offset_s and device.uplink:
            self._scene.note_clock(edge_clock_offset_s)
        if (slam := device.slam) is not None and not journal_only:
            feed.watch = lambda time_s, tracked: self._unnoted.append(
                (time_s, tracked.pose, tracked.world, slam.corners())
            )

    def keep_up(self, now_s: float) -> None:
        """Write what is due. Raises RunError if the disk is full."""
        started_s = time.thread_time()
        self._now_s = now_s
        self._note_scene()
        if time.monotonic() >= self._append_s:
            self._append_s = time.monotonic() + _APPEND_INTERVAL_S
            self._append(self._feed.settle(now_s), last=False)
        self.cpu_s += time.thread_time() - started_s

    def after_work(self, job: Job, now_s: float) -> None:
        """Call in the thread of one of the device's own jobs."""
        for recorder in self.maps:
            recorder.keep_up(job, now_s)

    def journal_so_far(self, now_s: float) -> Path:
        """Bring the journal up to date, with every keyframe's present pose."""
        self._checkpoint_s = -math.inf
        self._append(self._feed.settle(now_s), last=False)
        return self._folder / JOURNAL

    def finish(
        self,
        error: str | None,
        finished: bool,
        read_journal: Callable[[Path], None] = lambda path: None,
    ) -> dict[str, Any]:
        """Make the files. Returns the device's keys of the summary, with its status.

        `read_journal` is called before the journal is deleted.
        """
        path, is_whole = self._folder / JOURNAL, False
        figures: dict[str, Any] = {}
        try:
            if error is None:
                self._device.map(self._now_s)
            self._feed.settle()
            self._append(len(self._feed.records), last=True)
            self._note_scene(last=True)
            is_whole = True
        except Exception as failure:  # A device that failed may have left its map unreadable.
            error = error or describe_failure(failure)
        try:
            read_journal(path)
            figures, unwritten = (
                ({}, None) if self._journal_only else make_files(path, self._folder)
            )
            if unwritten:
                raise unwritten
            if is_whole:
                path.unlink()
        except (InputError, RunError) as failure:
            error = error or str(failure)
        standby = getattr(self._device, "standby", None)
        if standby and standby.finished and not self._journal_only:
            (own := self._folder / OWN_MAP).mkdir(exist_ok=True)
            self.maps.append(MapRecorder(own, standby.worker))
        for recorder in self.maps:
            recorder.finish()
            error = error or recorder.worker.failure
        return figures | device_status(error or self._device.refusal, finished)

    def _note_scene(self, last: bool = False) -> None:
        if self._journal_only:
            return
        for _ in range(len(self._unnoted)):
            self._scene.note_frame(*self._unnoted.popleft())
        if (slam := self._device.slam) is None:
            self._scene.flush()
        else:
            self._scene.note_map(self._now_s, slam.map_view, self._device.keyframes, last)

    def _append(self, frame_count: int, last: bool) -> None:
        """Journal what is new, up to so many frames."""
        try:
            self._add_news(frame_count, last)
        finally:
            self._journal.flush()

    def _add_news(self, frame_count: int, last: bool) -> None:
        world = self._add_frames(frame_count)
        self._add_windows(last)
        is_checkpoint = last or world != self._world or time.monotonic() >= self._checkpoint_s
        if is_checkpoint:
            interval_s = len(self._device.keyframes) / _CHECKPOINT_KEYFRAMES_PER_S
            self._checkpoint_s, self._world = time.monotonic() + interval_s, world
            self._add_keyframes()
            self._add_checkpoint()
        if (slam := self._device.slam) is not None:
            first, entries = slam.frame_log.take_changes()
            self._journal.add_rows("poses", entries, first)
            self._add_keyframe_poses(slam.keyframe_poses(), with_moved=is_checkpoint)
        elif last:
            trajectories = self._device.trajectories()
            for name, (times_s, poses) in trajectories._asdict().items():
                rows = np.empty(len(times_s), TIMED_POSE)
                rows["time_s"], rows["pose"] = times_s, poses
                self._journal.add_rows(name, rows)

    def _add_frames(self, count: int) -> int | None:
        """Returns the latest world. A frame that awaits the edge is added again once settled."""
        records, settled = self._feed.records, min(self._feed.settled, count)
        is_revised = settled > records.released
        first = records.released if is_revised else self._frame_count
        self._frame_count = max(count, self._frame_count)
        frames = records[first : self._frame_count]
        self._journal.add_rows("frames", [_fields(each) for each in frames], first)
        records.release(settled)
        return next((each.world for each in frames[::-1] if each.state == "tracking"), self._world)

    def _add_windows(self, last: bool) -> None:
        """Up to the one that told the edge that no data follows."""
        if (uplink := self._device.uplink) is None:
            return
        first, trace, rows = uplink.windows.released, self._trace, []
        closed_s = math.inf if uplink.closed_s is None else uplink.closed_s
        windows = [each for each in uplink.windows[first:] if each.time_s <= closed_s]
        for window in windows if last else windows[:-_OPEN_WINDOWS]:
            row, end_s = _fields(window), window.time_s + uplink.window_s
            compared_bps = row.pop("compared_bps")
            row |= {COMPARED_COLUMN.format(n): compared_bps.get(n) for n in uplink.compared}
            row["capacity_bps"] = (
                None if trace is None else trace.mean_between(row["time_s"], end_s)
            )
            rows.append(row)
        self._journal.add_rows("windows", rows, first)
        uplink.windows.release(first + len(rows))

    def _add_keyframes(self) -> None:
        slam, changed = self._device.slam, []
        for keyframe_id, record in self._device.keyframes.items():
            culled = slam is None or slam.is_culled(keyframe_id)
            row = _fields(record) | {"keyframe_id": keyframe_id, "culled": culled}
            if (cells := tuple(row.values())) != self._keyframes.get(keyframe_id):
                self._keyframes[keyframe_id] = cells
                changed.append(row)
        self._journal.add_rows("keyframes", changed)

    def _add_keyframe_poses(self, keyframes: "KeyframePoses", with_moved: bool) -> None:
        known, table = self._keyframe_poses, np.empty(len(keyframes.map_ids), KEYFRAME_POSE)
        table["id"], table["pose"] = np.arange(len(table)), keyframes.world_from_camera
        table["scale"], table["map"] = keyframes.scales, keyframes.map_ids
        earlier = table[: len(known)]
        if with_moved:
            raw = f"V{KEYFRAME_POSE.itemsize}"  # compared as bytes, for exact files
            self._journal.add_rows("keyframe_poses", earlier[earlier.view(raw) != known.view(raw)])
        else:
            earlier[:] = known
        self._journal.add_rows("keyframe_poses", table[len(known) :])
        self._keyframe_poses = table

    def _add_checkpoint(self) -> None:
        device, uplink, trace = self._device, self._device.uplink, self._trace
        if (offset_s := self._known_offset_s) is None:
            offset_s = uplink.stream.edge_clock_offset_s if uplink else 0.0
        span_s = uplink.windows.released * uplink.window_s if uplink else 0.0
        link = {} if trace is None else {"trace": trace.name, "looped": trace.loops_within(span_s)}
        counters = {
            "keyframes": uplink.keyframe_counts() if uplink else {},
            "link": link,
            "corrections": {
                "applied": device.corrections_applied,
                "final": device.has_final_correction,
            },
            "narrowed_selections": device.narrowed_selections,
            "edge_restarts": uplink.edge_restarts if uplink else 0,
            "refused_messages": dict(device.refused_messages),
            "slam": device.statistics(),
        }
        self._journal.add(
            "checkpoint",
            counters=counters,
            edge_clock_offset_s=offset_s,
            round_trip_s=uplink.stream.round_trip_s if uplink else 0.0,
            virtual_clock=self._feed.virtual_clock,
            window_s=uplink.window_s if uplink else 0.0,
            compared=list(uplink.compared) if uplink else [],
            camera_from_scored=device.slam and device.slam.keyframe_poses().camera_from_scored,
        )


def _fields(record: Any) -> Row:
    return {name: getattr(record, name) for name in record.__slots__}
