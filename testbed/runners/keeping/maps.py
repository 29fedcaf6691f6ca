"""Keeps the files of one global map up to date."""

from pathlib import Path

from slam_core.jobs import Job
from slam_edge.serving.frame_worker import FrameWorker
from slam_edge.serving.worker import Worker
from testbed.errors import RunError
from testbed.results.edge import write_edge_results
from testbed.results.scene import EDGE_SCENE, SceneWriter
from testbed.runners.keeping.pace import Pace
from testbed.system.failures import describe_failure
from testbed.system.paths import give_to_user
from testbed.system.progress import say


class MapKeeper:
    """Saves a worker's map at its end and, with an `interval_s`, from time to time before."""

    def __init__(self, folder: Path, worker: Worker, interval_s: float | None = None) -> None:
        self.folder, self.worker = folder, worker
        self.is_finished = False
        self._pace = None if interval_s is None else Pace(interval_s, first_s=interval_s)
        self._saved_keyframes, self._now_s = 0, 0.0
        self._has_warned = False
        self._scene = SceneWriter(folder / EDGE_SCENE)
        if isinstance(worker, FrameWorker):
            worker.tracking.watch = self._scene.note_frame

    def keep_up(self, job: Job, now_s: float) -> None:
        """Call in a job's thread: after its work, and now and then while it has none."""
        if job is not self.worker.map:
            return
        self._now_s = now_s
        self._scene.note_map(now_s, self.worker.map.slam.map_view)
        if self._pace is not None and self._pace.is_due:
            with self._pace.doing():
                self._save_meanwhile()

    def finish(self) -> None:
        """Save for the last time, when the map's job is not at work. The worker notes a failure."""
        worker = self.worker
        if self.is_finished or worker.failure is not None:
            return
        self.is_finished = True
        try:
            worker.map.take_in()
            self._scene.note_map(self._now_s, worker.map.slam.map_view, last=True)
            self._save()
        except Exception as error:
            worker.failure = f"the global map could not be saved: {describe_failure(error)}"

    def _save_meanwhile(self) -> None:
        """A full disk is no reason to stop serving, and it may have room again later."""
        keyframes = len(self.worker.map.slam.keyframe_ids())
        try:
            if keyframes != self._saved_keyframes:
                self._save()
                self._saved_keyframes = keyframes
        except RunError as error:
            if not self._has_warned:
                self._has_warned = True
                say(f"warning: {error}. The map of {self.worker.name} is only in memory for now.")

    def _save(self) -> None:
        try:
            write_edge_results(self.folder, self.worker.map)
        finally:
            give_to_user(self.folder)
