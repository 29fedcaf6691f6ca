"""Keeps the files of one device's global map up to date."""

import threading
from collections.abc import Callable
from pathlib import Path

from slam_core.jobs import Job
from slam_edge.serving.frame_worker import FrameWorker
from slam_edge.serving.worker import Worker
from testbed.errors import RunError
from testbed.results.edge import write_view
from testbed.results.map_file import save_map
from testbed.results.scene import EDGE_SCENE, SceneWriter
from testbed.runners.keeping.pace import Pace
from testbed.runners.keeping.saved import STATE, save_state
from testbed.system.failures import describe_failure
from testbed.system.paths import give_to_user
from testbed.system.progress import say


class SavingMeanwhile:
    """Saves a map that has grown, from time to time; without an `interval_s`, never."""

    def __init__(self, interval_s: float | None, save: Callable[[], None], title: str) -> None:
        self._pace = None if interval_s is None else Pace(interval_s, first_s=interval_s)
        self._save, self._title = save, title
        self._saved_keyframes, self._has_warned = 0, False
        self._turn = threading.Lock()

    def keep_up(self, keyframes: int) -> None:
        """Save if that is due, and the map no longer has as many keyframes as at the last save."""
        with self._turn:
            if self._pace and self._pace.is_due and keyframes != self._saved_keyframes:
                with self._pace.doing():
                    self.now(keyframes)

    def now(self, keyframes: int) -> None:
        """A full disk is no reason to stop serving, and it may have room again later."""
        try:
            self._save()
            self._saved_keyframes = keyframes
        except RunError as error:
            if not self._has_warned:
                self._has_warned = True
                say(f"warning: {error}. {self._title} is only in memory for now.")


class MapKeeper:
    """Saves a worker's map at its end and, with an `interval_s`, from time to time before.

    With a `session`, a map that is unfinished is saved with the state to carry it on. Of a map
    that `is_common`, only the scene is written here.
    """

    def __init__(
        self,
        folder: Path,
        worker: Worker,
        interval_s: float | None = None,
        session: int = 0,
        is_common: bool = False,
    ) -> None:
        self.folder, self.worker = folder, worker
        self.is_finished = False
        self._session, self._is_common = session, is_common
        self._meanwhile = SavingMeanwhile(interval_s, self._save, f"The map of {worker.name}")
        self._now_s = 0.0
        self._scene = SceneWriter(folder / EDGE_SCENE)
        if isinstance(worker, FrameWorker):
            worker.tracking.watch = self._scene.note_frame

    def keep_up(self, job: Job, now_s: float) -> None:
        """Call in a job's thread: after its work, and now and then while it has none."""
        if job is not self.worker.map:
            return
        self._now_s, slam = now_s, self.worker.map.slam
        self._scene.note_map(now_s, slam.map_view)
        if not self._is_common:
            self._meanwhile.keep_up(slam.slam_map.keyframe_count)

    def finish(self) -> None:
        """Save for the last time, when the map's job is not at work. The worker notes a failure."""
        worker = self.worker
        if self.is_finished or worker.failure is not None:
            return
        self.is_finished = True
        try:
            worker.map.take_in()
            self._scene.note_map(self._now_s, worker.map.slam.map_view, last=True)
            if not self._is_common:
                self._save()
        except Exception as error:
            worker.failure = f"the global map could not be saved: {describe_failure(error)}"

    def _save(self) -> None:
        slam, finished = self.worker.map.slam, self.worker.map.finished
        try:
            if self._session and not finished:
                save_state(self.folder, slam.atlas, {"session": self._session})
            save_map(slam, self.folder)
            write_view(self.folder, slam, finished)
            if finished:
                (self.folder / STATE).unlink(missing_ok=True)
        finally:
            give_to_user(self.folder)
