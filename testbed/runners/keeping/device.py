"""Keeps a device's folder up to date."""

import functools
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
from slam_core.jobs import Job
from slam_device.device import Device
from slam_edge.serving.worker import MapWorker
from testbed.results import device_tables as tables
from testbed.results.device import (
    UNFINISHED,
    FrameTally,
    device_figures,
    keyframe_tally,
    recover_figures,
)
from testbed.results.folder import append_text, csv_text, write_json
from testbed.results.frames import FrameRecord
from testbed.results.scene import DEVICE_SCENE, SceneWriter
from testbed.results.summary import device_status
from testbed.runners.feed import Feed
from testbed.runners.keeping.maps import MapKeeper
from testbed.runners.keeping.pace import Pace
from testbed.runners.keeping.spool import Spool
from testbed.scoring.trajectory import Trajectory, tum_text
from testbed.system.failures import describe_failure

if TYPE_CHECKING:
    from netem.trace import Trace

_APPEND_INTERVAL_S = 0.5
_REWRITE_INTERVAL_S = 2.0


class DeviceKeeper:
    """New rows are appended twice a second. What changes in hindsight is rewritten less often.

    It belongs to the thread that maps. Unless `edge_clock_offset_s` is given, the edge's clock is
    as the round trips put it.
    """

    def __init__(
        self,
        folder: Path,
        device: Device,
        feed: Feed,
        trace: "Trace | None",
        edge_clock_offset_s: float | None,
    ) -> None:
        self.cpu_s = 0.0  # spent here, and so not on the SLAM
        self.maps = [MapKeeper(folder, job) for job in device.jobs if isinstance(job, MapWorker)]
        self._folder, self._device, self._feed, self._trace = folder, device, feed, trace
        self._known_offset_s = edge_clock_offset_s
        self._append_s = -math.inf
        self._rewriting = Pace(_REWRITE_INTERVAL_S)
        self._has_begun = False
        self._frames_written = self._windows_written = 0
        self._tracked_world: int | None = None
        self._last_written: FrameRecord | None = None  # in live.tum and final.tum
        self._extended = 0  # the frames that those two files have been offered
        self._spool = Spool(folder)
        self._scene = SceneWriter(folder / DEVICE_SCENE)
        self._now_s = 0.0
        if edge_clock_offset_s and device.uplink:
            self._scene.note_clock(edge_clock_offset_s)
        if (slam := device.slam) is not None:
            feed.watch = lambda time_s, tracked: self._scene.note_frame(
                time_s, tracked.pose, tracked.world, slam.corners()
            )

    def keep_up(self, now_s: float) -> None:
        """Write what is due. Raises RunError if the disk is full."""
        started_s = time.thread_time()
        self._now_s = now_s
        self._note_scene()
        if time.monotonic() >= self._append_s:
            self._append_s = time.monotonic() + _APPEND_INTERVAL_S
            self._write_news(self._feed.settle(now_s))
        self.cpu_s += time.thread_time() - started_s

    def after_work(self, job: Job, now_s: float) -> None:
        """Call in the thread of one of the device's own jobs."""
        for keeper in self.maps:
            keeper.keep_up(job, now_s)

    def finish(self, error: str | None, finished: bool) -> dict[str, Any]:
        """Write every file in full; returns the device's part of its summary, with its status."""
        try:
            if error is None:
                self._device.map(self._now_s)
            self._feed.settle()
            count = len(self._feed.records)
            self._write_tables(count, tables.window_rows(self._device, self._trace))
            figures = self._write_hindsight(count)
            self._note_scene(last=True)
            (self._folder / UNFINISHED).unlink(missing_ok=True)
        except Exception as failure:  # A device that failed may have left its map unreadable.
            figures, error = recover_figures(self._folder), error or describe_failure(failure)
        self._spool.close()
        for keeper in self.maps:
            keeper.finish()
            error = error or keeper.worker.failure
        return figures | device_status(error or self._device.refusal, finished)

    def _note_scene(self, last: bool = False) -> None:
        if (slam := self._device.slam) is None:
            self._scene.flush()
        else:
            self._scene.note_map(self._now_s, slam.map_view, self._device.keyframes, last)

    def _write_news(self, settled: int) -> None:
        folder, records = self._folder, self._feed.records
        if not self._has_begun:
            self._write_tables(0, [])
            self._has_begun = True
        news = records[self._frames_written : settled]
        # The last window is still being spent.
        windows = [*tables.window_rows(self._device, self._trace, self._windows_written)][:-1]
        window_columns = tables.window_columns(self._device).split()
        frames = csv_text(tables.FRAME_COLUMNS.split(), tables.frame_rows(news))
        append_text(folder / "frames.csv", frames)
        append_text(folder / "shown.tum", tum_text(_poses_of(news, "shown_pose")))
        append_text(folder / "windows.csv", csv_text(window_columns, windows))
        self._frames_written += len(news)
        self._windows_written += len(windows)

        world = self._tracked_world
        for record in news:
            if record.state == "tracking":
                self._tracked_world = record.world
        if self._rewriting.is_due or world != self._tracked_world:
            with self._rewriting.doing():
                figures = self._write_hindsight(self._frames_written)
                write_json(folder / UNFINISHED, figures)
        self._extend_trajectories()
        self._put_away()

    def _put_away(self) -> None:
        """Move what is written, and is needed again only for rewriting, out of memory."""
        device, store = self._device, self._spool.store
        self._feed.records.put_away(store, min(self._frames_written, self._feed.settled))
        if device.uplink is not None and device.uplink.closed_s is None:
            device.uplink.windows.put_away(store, self._windows_written)
        if device.slam is not None:
            device.slam.put_frames_away(store)

    def _extend_trajectories(self) -> None:
        """Until the next rewrite, poses go into both files as tracked, if they fit their world."""
        if (last := self._last_written) is None:
            return
        later = self._feed.records[max(last.frame + 1, self._extended) : self._frames_written]
        self._extended = self._frames_written
        if later := [each for each in later if each.world == last.world and each.inliers]:
            text = tum_text(_poses_of(later, "pose"))
            for name in ("live.tum", "final.tum"):
                append_text(self._folder / name, text)
            self._last_written = later[-1]

    def _write_tables(self, count: int, windows: Iterable[tables.Row]) -> None:
        folder, pages = self._folder, functools.partial(self._feed.records.pages, 0, count)
        frames = (row for page in pages() for row in tables.frame_rows(page))
        tables.write_table(folder / "frames.csv", tables.FRAME_COLUMNS, frames)
        tables.write_table(folder / "windows.csv", tables.window_columns(self._device), windows)
        with tables.writing(folder / "shown.tum") as file:
            file.writelines(tum_text(_poses_of(page, "shown_pose")) for page in pages())

    def _write_hindsight(self, count: int) -> dict[str, Any]:
        """Write what later corrections change, for so many frames; returns the figures.

        Everything streams through, so that a long run needs no more memory for it.
        """
        device, records, offset_s = self._device, self._feed.records, self._known_offset_s
        if offset_s is None:
            offset_s = device.uplink.stream.edge_clock_offset_s if device.uplink else 0.0
        until_s = records[count - 1].time_s if count else -math.inf
        tracked, last_s = self._write_trajectories(until_s)
        frames = FrameTally(offset_s)
        self._last_written, self._extended = None, 0
        for page in records.pages(0, count):
            frames.add(page)
            found = (each for each in page if each.time_s == last_s)
            self._last_written = next(found, self._last_written)
        keyframes = keyframe_tally()
        rows = tables.keyframe_rows(device, frames.made_s, offset_s, self._feed.virtual_clock)
        tables.write_table(
            self._folder / "keyframes.csv", tables.KEYFRAME_COLUMNS, keyframes.noting(rows)
        )
        windows = tables.window_rows(device, self._trace)
        figures = device_figures(device, frames, keyframes, windows, self._trace)
        return figures | {"tracked_frames": tracked}

    def _write_trajectories(self, until_s: float) -> tuple[int, float | None]:
        """Returns how many poses final.tum has, and the time of its last."""
        device, folder, count, last_s = self._device, self._folder, 0, None
        with (
            tables.writing(folder / "live.tum") as live_file,
            tables.writing(folder / "final.tum") as final_file,
        ):
            for part in device.slam.trajectory_parts() if device.slam else [device.trajectories()]:
                live, final = (
                    Trajectory(*each).between(-math.inf, until_s)
                    for each in (part.live, part.final)
                )
                live_file.write(tum_text(live))
                final_file.write(tum_text(final))
                count += len(final.times_s)
                last_s = final.times_s[-1] if len(final.times_s) else last_s
        return count, last_s


def _poses_of(records: list[FrameRecord], field: str) -> tuple[Array, Array]:
    posed = [each for each in records if getattr(each, field) is not None]
    poses = np.array([getattr(each, field) for each in posed]).reshape(-1, 4, 4)
    return np.array([each.time_s for each in posed]), poses
