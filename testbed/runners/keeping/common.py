"""Keeps the files of the map that all devices of an edge share."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from slam_edge.atlas import Atlas
from slam_edge.serving.worker import MapWorker
from slam_edge.slam import EdgeSlam
from testbed.errors import InputError, RunError
from testbed.results.edge import write_common_results, write_view
from testbed.results.map_file import CLOUD, MAP
from testbed.runners.keeping.maps import SavingMeanwhile
from testbed.runners.keeping.saved import (
    STATE,
    atlas_of_map,
    atlas_of_state,
    notes_of_state,
    save_state,
)
from testbed.settings.model import RunSettings
from testbed.system.paths import give_to_user

_ITSELF = "itself"  # the origin of a map that replaces the file that it started from


class CommonMap:
    """The atlas, in `folder`. With an `interval_s` it is saved meanwhile, and with its state.

    If an earlier edge left a state there, it carries on from that. Any thread may call it.
    """

    def __init__(self, folder: Path, settings: RunSettings, interval_s: float | None) -> None:
        self.folder, self._keeps_state = folder, interval_s is not None
        self._origin = _origin_of(settings.map, folder)
        notes = _notes_to_resume(folder, self._origin)
        self.is_resumed = bool(notes)
        if notes:
            self.atlas = atlas_of_state(folder, settings.seed)
        elif settings.map is not None:
            self.atlas = atlas_of_map(Path(settings.map), settings.seed)
        else:
            self.atlas = Atlas(seed=settings.seed)
        self._merges: list[dict[str, Any]] = notes.get("merges", [])
        self._events_noted = len(self.atlas.events)
        self._finished: dict[str, bool] = notes.get("finished", {})
        self._workers: dict[str, MapWorker] = {}
        # A device that has left still moves with the map.
        self._views = {
            each.name: EdgeSlam(
                each.rig, seed=settings.seed, atlas=self.atlas, name=each.name, session=each.session
            )
            for each in self.atlas.devices
            if each.session and each.name in self._finished
        }
        self._meanwhile = SavingMeanwhile(interval_s, self._save, "The common map")

    def name_of(self, session: int) -> str | None:
        """What the device of this session was called before the edge restarted."""
        known = (each.name for each in self.atlas.devices if session and each.session == session)
        return next(known, None)

    def add(self, name: str, worker: MapWorker) -> None:
        """Save this device's part too, in the folder `name`. It does not wait for the atlas."""
        self._workers = self._workers | {name: worker}

    def keep_up(self, now_s: float) -> None:
        """Call after any map's work: gives new merges their time, and saves if that is due."""
        if len(self.atlas.events) > self._events_noted:
            with self.atlas.lock:
                self._note_events(now_s)
        self._meanwhile.keep_up(self.atlas.slam_map.keyframe_count)

    def save_now(self) -> None:
        """Save before it is due, as when a device has finished. A failure is a warning."""
        self._meanwhile.now(self.atlas.slam_map.keyframe_count)

    def _save(self) -> None:
        """Write the map, and every device's part of it. Raises RunError."""
        with self.atlas.lock:
            for name, worker in self._workers.items():
                self._views[name], self._finished[name] = worker.slam, worker.finished
            try:
                if self._keeps_state:
                    notes = {"merges": self._merges, "finished": self._finished}
                    save_state(self.folder, self.atlas, notes | {"origin": self._origin})
                finished = all(self._finished.values())
                write_common_results(self.folder, self.atlas, self._merges, finished)
                for name, view in self._views.items():
                    write_view(self.folder / name, view, self._finished[name])
                    _link_to_map(self.folder / name)
            finally:
                give_to_user(self.folder)

    def close(self, wait_s: float) -> None:
        """Save for the last time, unless work that was not stopped still holds the atlas."""
        if not self.atlas.lock.acquire(timeout=wait_s):
            raise RunError("the common map could not be saved, as it was still being optimised")
        try:
            self._save()
        finally:
            self.atlas.lock.release()

    def _note_events(self, now_s: float) -> None:
        for event in self.atlas.events[self._events_noted :]:
            pair = [event.device, event.other]
            if event.kind == "merged":
                self._merges.append({"devices": pair, "time_s": now_s, "undone_s": None})
                continue
            for merge in reversed(self._merges):
                if {*merge["devices"]} == {*pair} and merge["undone_s"] is None:
                    merge["undone_s"] = now_s
                    break
        self._events_noted = len(self.atlas.events)


def _origin_of(saved: str | None, folder: Path) -> str | None:
    """What tells the map that an edge started from apart from all others."""
    if saved is None:
        return None
    path = Path(saved)
    if (folder / MAP).exists() and path.samefile(folder / MAP):
        return _ITSELF
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def _notes_to_resume(folder: Path, origin: str | None) -> dict[str, Any]:
    """Those of the folder's state, if it is to be carried on. Refuses to replace another map."""
    way_out = f"name another folder with --out, or extend that map with --map {folder / MAP}"
    try:
        notes = notes_of_state(folder) if (folder / STATE).exists() else {}
    except InputError as error:
        if origin != _ITSELF:
            raise InputError(f"{error}; {way_out}") from error
        notes = {}
    if notes and notes.get("origin") == origin:
        return notes
    if origin != _ITSELF and (notes or (folder / MAP).exists()):
        raise InputError(f"{folder} holds a common map that began otherwise; {way_out}")
    return {}


def _link_to_map(folder: Path) -> None:
    """A device's map is found in its own folder as ever, where the file system has links."""
    for name in (MAP, CLOUD):
        with suppress(OSError):
            (folder / name).symlink_to(Path("..", name))
