"""Keeps a device's folder up to date."""

import math
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
from slam_core.jobs import Job
from slam_device.device import Device
from slam_edge.serving.worker import MapWorker
from testbed.results import device_tables as tables
from testbed.results.device import UNFINISHED, device_figures, recover_figures
from testbed.results.folder import append_text, csv_text, write_csv, write_json, write_text
from testbed.results.frames import FrameRecord
from testbed.results.scene import DEVICE_SCENE, SceneWriter
from testbed.results.summary import device_status
from testbed.runners.feed import Feed
from testbed.runners.keeping.maps import MapKeeper
from testbed.runners.keeping.pace import Pace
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
            self._write_tables(self._feed.records[:], tables.window_rows(self._device, self._trace))
            figures = self._write_hindsight(self._feed.records[:])
            self._note_scene(last=True)
            (self._folder / UNFINISHED).unlink(missing_ok=True)
        except Exception as failure:  # A device that failed may have left its map unreadable.
            figures, error = recover_figures(self._folder), error or describe_failure(failure)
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
            self._write_tables([], [])
            self._has_begun = True
        news = records[self._frames_written : settled]
        # The last window is still being spent.
        windows = tables.window_rows(self._device, self._trace, self._windows_written)[:-1]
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
                figures = self._write_hindsight(records[: self._frames_written])
                write_json(folder / UNFINISHED, figures)
        self._extend_trajectories()

    def _extend_trajectories(self) -> None:
        """Until the next rewrite, poses go into both files as tracked, if they fit their world."""
        if (last := self._last_written) is None:
            return
        later = self._feed.records[last.frame + 1 : self._frames_written]
        if later := [each for each in later if each.world == last.world and each.inliers]:
            text = tum_text(_poses_of(later, "pose"))
            for name in ("live.tum", "final.tum"):
                append_text(self._folder / name, text)
            self._last_written = later[-1]

    def _write_tables(self, records: list[FrameRecord], windows: list[tables.Row]) -> None:
        folder = self._folder
        write_csv(folder / "frames.csv", tables.FRAME_COLUMNS.split(), tables.frame_rows(records))
        write_csv(folder / "windows.csv", tables.window_columns(self._device).split(), windows)
        write_text(folder / "shown.tum", tum_text(_poses_of(records, "shown_pose")))

    def _write_hindsight(self, records: list[FrameRecord]) -> dict[str, Any]:
        """Write what later corrections change, for these frames; returns the figures."""
        device, offset_s = self._device, self._known_offset_s
        if offset_s is None:
            offset_s = device.uplink.stream.edge_clock_offset_s if device.uplink else 0.0
        until_s = records[-1].time_s if records else -math.inf
        both = device.trajectories()
        live, final = (
            Trajectory(*each).between(-math.inf, until_s) for each in (both.live, both.final)
        )
        write_text(self._folder / "final.tum", tum_text(final))
        write_text(self._folder / "live.tum", tum_text(live))
        last_s = final.times_s[-1] if len(final.times_s) else None
        self._last_written = next((each for each in records[::-1] if each.time_s == last_s), None)
        keyframes = tables.keyframe_rows(device, records, offset_s, self._feed.virtual_clock)
        write_csv(self._folder / "keyframes.csv", tables.KEYFRAME_COLUMNS.split(), keyframes)
        windows = tables.window_rows(device, self._trace)
        figures = device_figures(device, records, keyframes, windows, self._trace, offset_s)
        return figures | {"tracked_frames": len(final.times_s)}


def _poses_of(records: list[FrameRecord], field: str) -> tuple[Array, Array]:
    posed = [each for each in records if getattr(each, field) is not None]
    poses = np.array([getattr(each, field) for each in posed]).reshape(-1, 4, 4)
    return np.array([each.time_s for each in posed]), poses
