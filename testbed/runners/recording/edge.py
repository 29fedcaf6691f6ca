"""An edge's folder: gives each device its worker, its name and its map, and releases them again."""

import hashlib
import itertools
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from slam_core.errors import MessageError
from slam_core.jobs import Job
from slam_core.protocol.wire import RecordKind
from slam_edge.atlas import Atlas
from slam_edge.serving.worker import Worker
from testbed.errors import InputError, RunError
from testbed.results.map_file import CLOUD, MAP
from testbed.runners.assembly import worker_maker
from testbed.runners.recording.maps import Checkpoints, MapRecorder, MapStore, free_subfolder
from testbed.runners.recording.saved import STATE, atlas_of_map, notes_of_state, unfit_for
from testbed.runners.recording.write_ahead import WRITE_AHEAD_LOG
from testbed.settings.model import RunSettings
from testbed.system.progress import say

CHECKPOINT_INTERVAL_S = 10.0

_CLOSING_S = 5.0
_ITSELF = "itself"  # the origin of a common map that replaces the file that it started from
_MAP_FILES = (STATE, WRITE_AHEAD_LOG, MAP, CLOUD, "edge.tum", "edge.json")


class EdgeRecorder:
    """With `checkpoints`, it carries on from what an earlier edge left in `out`.

    It reads no clock and holds no open file, so dropping it is the same as killing the edge.
    `in_a_run`, a device's folder always has its name; elsewhere a taken name gets a number.
    `log` is told who comes and goes.
    """

    def __init__(
        self,
        out: Path,
        settings: RunSettings,
        checkpoints: Checkpoints | None,
        *,
        in_a_run: bool,
        log: Callable[[str], None] = lambda message: None,
    ) -> None:
        self.recorders: dict[Worker, MapRecorder] = {}  # of the devices that are being served
        self.private: dict[str, MapStore] = {}  # in use or not yet saved, by their folder's name
        self.saved: dict[str, None] = {}  # the folders of the maps that were saved and released
        self.failures: dict[str, str] = {}  # by device
        self._out = out
        self._settings = settings
        self._checkpoints = checkpoints
        self._in_a_run = in_a_run
        self._log = log
        self._make_worker = worker_maker(settings.edge_interval, settings.seed)
        self._lock = threading.Lock()  # for the dictionaries; never held while a map is saved
        self._last_numbers: dict[str, int] = {}  # of names that were found taken
        self._resumable: dict[tuple[int, str], str] = {}  # private folders, by session and key
        self.common = self._open_common() if settings.has_common_map else None
        if checkpoints and not self.common:
            self._find_resumable()

    @property
    def unsaved(self) -> list[str]:
        """Why each map whose last save failed could not be saved."""
        return [failure for each in self._stores() if (failure := each.failure)]

    def make(
        self,
        name: str,
        setup: bytes,
        kind: RecordKind,
        session: int,
        abilities: frozenset[str],
        key: str = "",
    ) -> Worker:
        """The server's `make_worker`. A device that has been here before gets its map back."""
        with self._lock:
            store = self.common or self._resume(session, key)
            name = (store and store.name_of(session, key)) or self._free_name(name)
            store = store or self._new_private(name)
            if kind == RecordKind.TRACKING_HELLO:
                store.retire_tracker(name)
            worker = self._make_worker(name, setup, kind, session, abilities, store.atlas)
            folder = self._out / name if store.is_common else store.folder
            self.recorders[worker] = MapRecorder(folder, worker, store, key)
            if not store.is_common:
                self.private[folder.name] = store
                self._resumable[session, key] = folder.name
        kept = len(worker.map.slam.keyframe_ids())
        self._log(f"{name} has connected" + f"; {kept} saved keyframes are its own" * bool(kept))
        if self._settings.map and not store.atlas.accepts(worker.map.slam.rig):
            self._log(f"warning: {unfit_for(self._settings.map, name)}")
        return worker

    def keep_up(self, worker: Worker, job: Job, now_s: float) -> None:
        """Call in a job's thread: after its work, and now and then while it has none."""
        self.recorders[worker].keep_up(job, now_s)

    def release(self, worker: Worker, now_s: float) -> None:
        """Save a device whose jobs have stopped, and free its memory unless the save fails."""
        store = self._detach(worker)
        if store.is_common or worker.failure is None:
            store.checkpoint(now_s)
        self._drop_if_saved(store)

    def retry(self, now_s: float) -> None:
        """Call now and then: tries again to save the maps whose last save failed."""
        for store in [each for each in self._stores() if each.failure]:
            store.keep_up(now_s)
            self._drop_if_saved(store)

    def close(self) -> str | None:
        """Save everything for the last time. Returns why the common map could not be saved.

        The failure of a private map is noted in `failures`, and in its worker if it has one.
        """
        workers = {worker.name: worker for worker in self.recorders}
        for worker in list(self.recorders):
            self._detach(worker)
        for name, store in list(self.private.items()):
            if failure := _save_last(store):
                self.failures[name] = f"the global map could not be saved: {failure}"
                self._log(f"{name}: {self.failures[name]}")
                if name in workers:
                    workers[name].failure = self.failures[name]
            self._drop_if_saved(store)
        if self.common is None:
            return None
        if not (failure := _save_last(self.common)):
            self.saved[str(self._out)] = None
        self._log(failure or f"The common map is saved in {self._out}")
        return failure

    def _stores(self) -> list[MapStore]:
        return [self.common] if self.common else list(self.private.values())

    def _detach(self, worker: Worker) -> MapStore:
        recorder = self.recorders[worker]
        recorder.detach()
        with self._lock:
            del self.recorders[worker]
            if worker.failure is not None:  # Its map may be inconsistent; the last save stands.
                self.failures[worker.name] = worker.failure
                self.private.pop(recorder.store.folder.name, None)
        if worker.failure is not None:
            self._log(f"{worker.name}: {worker.failure}")
        elif self.common:
            count = len(worker.map.slam.keyframe_ids())
            self._log(f"{worker.name}: {count} keyframes in the common map")
        return recorder.store

    def _drop_if_saved(self, store: MapStore) -> None:
        name = store.folder.name
        with self._lock:
            in_use = any(each.store is store for each in self.recorders.values())
            if in_use or not store.is_saved or self.private.get(name) is not store:
                return
            del self.private[name]
            self.saved[str(store.folder)] = None
            if store.is_finished:
                last = store.members[-1]
                for key in ("", last.key):
                    self._resumable.pop((last.slam.device.session, key), None)
                with suppress(OSError):
                    (store.folder / STATE).unlink()
        count = store.atlas.slam_map.keyframe_count
        self._log(f"{name}: {count} keyframes saved in {store.folder}")

    def _find_resumable(self) -> None:
        for path in sorted(self._out.glob(f"*/{STATE}")):
            try:
                notes = notes_of_state(path.parent)
            except InputError as error:
                say(f"warning: {error}. If its device returns, its map starts empty.")
                continue
            key = next(reversed(notes["keys"].values()), "")
            self._resumable[notes["session"], key] = path.parent.name

    def _resume(self, session: int, key: str) -> MapStore | None:
        """The private map of this session, from memory or from its folder."""
        name = self._resumable.get((session, key)) or self._resumable.get((session, ""))
        if not session or name is None:
            return None
        try:
            store = self.private.get(name) or MapStore.load(
                self._out / name, self._settings.seed, self._checkpoints
            )
        except InputError as error:
            say(f"warning: {error}. The map of {name} starts empty.")
            return None
        return store if store.name_of(session, key) else None

    def _new_private(self, name: str) -> MapStore:
        """In a run the folder may hold a map that cannot be resumed, which is moved aside."""
        folder = self._out / name
        if files := [folder / each for each in _MAP_FILES if (folder / each).exists()]:
            try:
                (earlier := free_subfolder(folder, [])).mkdir()
                for path in files:
                    path.rename(earlier / path.name)
            except OSError as error:
                raise MessageError(f"the edge cannot move the earlier map: {error}") from error
        return MapStore(folder, Atlas(seed=self._settings.seed), self._checkpoints)

    def _free_name(self, name: str) -> str:
        if self._in_a_run:
            return name
        taken = {each.name for each in self.common.atlas.devices} if self.common else self.private
        for number in itertools.count(self._last_numbers.get(name, 1)):
            each = f"{name}.{number}" if number > 1 else name
            folder = self._out / each
            has_files = folder.is_file() or any((folder / file).exists() for file in _MAP_FILES)
            if each not in taken and not has_files:
                break
            self._last_numbers[name] = number
        return each

    def _open_common(self) -> MapStore:
        out, saved, seed = self._out, self._settings.map, self._settings.seed
        origin = _origin_of(saved, out)
        if _can_resume_common(out, origin):
            store = MapStore.load(out, seed, self._checkpoints, is_common=True)
            count = store.atlas.slam_map.keyframe_count
            self._log(f"Carrying on from the {count} keyframes of the common map in {out}")
            return store
        atlas = Atlas(seed=seed) if saved is None else atlas_of_map(Path(saved), seed)
        return MapStore(out, atlas, self._checkpoints, is_common=True, origin=origin)


def _save_last(store: MapStore) -> str | None:
    """Save, unless work that could not be stopped still holds the atlas; returns any failure."""
    if not store.atlas.lock.acquire(timeout=_CLOSING_S):
        return f"the map in {store.folder} could not be saved, as it was still being optimised"
    try:
        if not store.is_saved:
            with suppress(RunError):
                store.save()
        return store.failure
    finally:
        store.atlas.lock.release()


def _origin_of(saved: str | None, folder: Path) -> str | None:
    """A fingerprint of the saved map that a common map starts from."""
    if saved is None:
        return None
    path = Path(saved)
    if (folder / MAP).exists() and path.samefile(folder / MAP):
        return _ITSELF
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _can_resume_common(folder: Path, origin: str | None) -> bool:
    """Whether the folder holds a state of this origin. Refuses a folder with any other map."""
    way_out = f"name another folder with --out, or extend that map with --map {folder / MAP}"
    try:
        notes = notes_of_state(folder) if (folder / STATE).exists() else {}
    except InputError as error:
        if origin != _ITSELF:
            raise InputError(f"{error}; {way_out}") from error
        notes = {}
    if notes and notes["origin"] == origin and not notes["session"]:
        return True
    if origin != _ITSELF and (notes or (folder / MAP).exists()):
        raise InputError(f"{folder} holds a common map that began otherwise; {way_out}")
    return False
