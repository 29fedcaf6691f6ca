"""Saves an edge's maps. A private map is a common map of one device, in that device's folder."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from slam_core.jobs import Job
from slam_edge.serving.frame_worker import FrameWorker
from slam_edge.serving.worker import Worker
from testbed.errors import RunError
from testbed.results.edge import write_common_results, write_view
from testbed.results.map_file import CLOUD, MAP, save_common_map, save_map
from testbed.results.scene import EDGE_SCENE, SceneWriter
from testbed.runners.recording.saved import atlas_of_state, notes_of_state, save_state
from testbed.runners.recording.write_ahead import WriteAheadLog
from testbed.system.failures import describe_failure
from testbed.system.paths import give_to_user
from testbed.system.progress import say

if TYPE_CHECKING:
    from slam_edge.atlas import Atlas
    from slam_edge.slam import EdgeSlam

_MOST_TIME_SHARE = 0.02  # that checkpoints may take


class Checkpoints(NamedTuple):
    """A map that has changed is saved with its state every `interval_s` of the caller's clock.

    So is, at once, one that a device has joined or that a loop or a merge has moved. With a
    `stopwatch`, a map that is slow to save is saved less often.
    """

    interval_s: float
    stopwatch: Callable[[], float] = lambda: 0.0


@dataclass
class Member:
    """A device that has keyframes in a store's atlas, whether or not it is connected."""

    slam: "EdgeSlam"
    key: str = ""  # the public key that its session is tied to, if the edge has keys
    finished: bool = False

    @property
    def name(self) -> str:
        """`NAME`, or `NAME/earlier-N` for the part of a tracker that has since been replaced."""
        return self.slam.device.name


class MapStore:
    """An atlas and the folder that it is saved in. Any thread may call it.

    It holds no open file, so it can be dropped unsaved, as by a crash, and made again by `load`.
    Without `checkpoints` it writes no state, and saves only when told to.
    """

    def __init__(
        self,
        folder: Path,
        atlas: "Atlas",
        checkpoints: Checkpoints | None = None,
        *,
        is_common: bool = False,
        origin: str | None = None,
    ) -> None:
        self.folder = folder
        self.atlas = atlas
        self.is_common = is_common
        self.members: list[Member] = []
        self.is_saved = False  # nothing has changed since the last save
        self.failure: str | None = None  # why the last save failed
        self._checkpoints = checkpoints
        self._origin = origin
        self._due_s: float | None = None
        self._merges: list[dict[str, Any]] = []
        self._events_noted = len(atlas.events)
        self._log = WriteAheadLog(folder)
        self._saved_structure = self._structure
        if checkpoints is not None:
            atlas.log = self._log.append

    @classmethod
    def load(
        cls, folder: Path, seed: int, checkpoints: Checkpoints | None, *, is_common: bool = False
    ) -> "MapStore":
        """The store at its last checkpoint, with the records logged since. Raises InputError."""
        from slam_edge.slam import EdgeSlam

        notes, atlas = notes_of_state(folder), atlas_of_state(folder, seed)
        WriteAheadLog(folder).replay(atlas)
        store = cls(folder, atlas, checkpoints, is_common=is_common, origin=notes["origin"])
        store._merges = notes["merges"]
        for each in atlas.devices[:]:
            if each.session:
                slam = EdgeSlam(
                    each.rig, seed=seed, atlas=atlas, name=each.name, session=each.session
                )
                key, finished = notes["keys"].get(each.name, ""), notes["finished"].get(each.name)
                store.members.append(Member(slam, key, bool(finished)))
        return store

    @property
    def is_finished(self) -> bool:
        """Whether every device has reached the end of its sequence."""
        return all(each.finished for each in self.members if "/" not in each.name)

    @property
    def _structure(self) -> tuple[int, int]:
        """Changes with what the log cannot repeat: a new device, or a map that has moved."""
        return len(self.atlas.devices), self.atlas.big_changes

    def name_of(self, session: int, key: str) -> str | None:
        """The name under which the device of this session joined, if it did so with this key."""
        for each in self.members:
            if session and each.slam.device.session == session and each.key in ("", key):
                return _device_name(each.name)
        return None

    def join(self, slam: "EdgeSlam", key: str = "") -> Member:
        """Save a new or returning device's part too. It does not wait for the atlas."""
        self.is_saved = False
        for each in self.members:
            if each.slam.device is slam.device:
                each.slam, each.key, each.finished = slam, key, False
                return each
        self.members = [*self.members, member := Member(slam, key)]
        return member

    def retire_tracker(self, name: str) -> None:
        """Keep a device's keyframes under another name, as its new tracker will reuse their ids."""
        for each in self.members:
            if each.name == name:
                taken = [other.name for other in self.members]
                earlier = free_subfolder(self._folder_of(each), taken)
                each.slam.device.name = f"{name}/{earlier.name}"

    def keep_up(self, now_s: float) -> None:
        """Give new merges their time, and save if a checkpoint is due."""
        if len(self.atlas.events) > self._events_noted:
            with self.atlas.lock:
                self._note_merges(now_s)
        if self._checkpoints is None:
            return
        if self._due_s is None:
            self._due_s = now_s + self._checkpoints.interval_s
        if self._structure != self._saved_structure:
            self._saved_structure, self.is_saved = self._structure, False
            self.checkpoint(now_s)
        elif now_s >= self._due_s:
            self.checkpoint(now_s)

    def checkpoint(self, now_s: float) -> None:
        """Save now, if anything has changed. After a failure `keep_up` tries again."""
        if self._checkpoints is None or self.is_saved:
            return
        interval_s, stopwatch = self._checkpoints
        with self.atlas.lock:
            if self.is_saved:  # by another thread meanwhile
                return
            self._note_merges(now_s)
            had_failed, started_s = self.failure is not None, stopwatch()
            with suppress(RunError):
                self.save()
            self._due_s = now_s + max(interval_s, (stopwatch() - started_s) / _MOST_TIME_SHARE)
            if self.failure and not had_failed:
                say(f"warning: {self.failure}. That map stays in memory until it can be saved.")
            elif had_failed and not self.failure:
                say(f"The map in {self.folder} is saved again.")

    def save(self) -> None:
        """Write the state, then the map, then each device's part. Raises RunError."""
        with self.atlas.lock:
            self.is_saved, self.failure = True, None
            try:
                self._write(self.members)
            except Exception as error:
                self.is_saved, self.failure = False, describe_failure(error)
                raise RunError(self.failure) from error
            finally:
                give_to_user(self.folder)

    def _write(self, members: list[Member]) -> None:
        if self._checkpoints is not None:
            notes = {
                "origin": self._origin,
                "merges": self._merges,
                "finished": {each.name: each.finished for each in members},
                "keys": {each.name: each.key for each in members},
                "session": 0 if self.is_common else members[-1].slam.device.session,
            }
            save_state(self.folder, self.atlas, notes)
            self._log.clear()
        if self.is_common:
            write_common_results(self.folder, self.atlas, self._merges, self.is_finished)
        elif len(self.atlas.devices) > 1:
            save_common_map(self.atlas, self.folder)
        else:
            save_map(members[0].slam, self.folder)
        for each in members:
            write_view(folder := self._folder_of(each), each.slam, each.finished)
            if folder != self.folder:
                _link_to_map(folder)

    def _folder_of(self, member: Member) -> Path:
        return self.folder / (member.name if self.is_common else member.name.partition("/")[2])

    def _note_merges(self, now_s: float) -> None:
        for event in self.atlas.events[self._events_noted :]:
            pair = [_device_name(event.device), _device_name(event.other)]
            if event.kind != "merged":
                for merge in reversed(self._merges):
                    if {*merge["devices"]} == {*pair} and merge["undone_s"] is None:
                        merge["undone_s"] = now_s
                        break
            elif pair[0] != pair[1]:
                self._merges.append({"devices": pair, "time_s": now_s, "undone_s": None})
        self._events_noted = len(self.atlas.events)


class MapRecorder:
    """Records one worker: writes its scene in `folder`, and tells its `store` of its progress.

    Without a `store`, the worker's atlas is saved in `folder` by `finish`.
    """

    def __init__(
        self, folder: Path, worker: Worker, store: MapStore | None = None, key: str = ""
    ) -> None:
        self.worker = worker
        self.store = store or MapStore(folder, worker.map.slam.atlas)
        self._member = self.store.join(worker.map.slam, key)
        self._steps = 0
        self._now_s = 0.0
        self._scene = SceneWriter(folder / EDGE_SCENE)
        if isinstance(worker, FrameWorker):
            worker.tracking.watch = self._scene.note_frame

    def keep_up(self, job: Job, now_s: float) -> None:
        """Call in a job's thread: after its work, and now and then while it has none."""
        if job is not self.worker.map:
            return
        self._now_s = now_s
        self._note_progress(last=job.finished)
        self.store.keep_up(now_s)
        if job.finished:
            self.store.checkpoint(now_s)

    def detach(self) -> None:
        """Add the records still queued to the map. Call once the worker's jobs have stopped."""
        if self.worker.failure is None:
            try:
                self.worker.map.take_in()
                self._note_progress(last=True)
            except Exception as error:
                self.worker.failure = f"the edge's map failed: {describe_failure(error)}"

    def finish(self) -> None:
        """Detach and save. A failure is noted in the worker."""
        self.detach()
        if self.worker.failure is None:
            try:
                self.store.save()
            except RunError as error:
                self.worker.failure = f"the global map could not be saved: {error}"

    def _note_progress(self, last: bool) -> None:
        job = self.worker.map
        self._member.finished = job.finished
        if job.steps != self._steps:
            self._steps, self.store.is_saved = job.steps, False
        self._scene.note_map(self._now_s, job.slam.map_view, last=last)


def free_subfolder(folder: Path, taken: list[str]) -> Path:
    """The first `earlier-N` in a device's folder that does not exist, and ends no `taken` name."""
    number = 1
    while (folder / f"earlier-{number}").exists() or f"{folder.name}/earlier-{number}" in taken:
        number += 1
    return folder / f"earlier-{number}"


def _device_name(member_name: str) -> str:
    return member_name.partition("/")[0]


def _link_to_map(folder: Path) -> None:
    """Let a device's folder hold the map too, where the file system has symbolic links."""
    for name in (MAP, CLOUD):
        with suppress(OSError):
            (folder / name).symlink_to(Path("..", name))
