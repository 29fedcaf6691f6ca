"""Gives each device that says hello its worker and its folder, and keeps all the edge's files."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from slam_core.jobs import Job
from slam_core.protocol.wire import RecordKind
from slam_edge.serving.worker import Worker
from testbed.errors import InputError
from testbed.runners.assembly import worker_maker
from testbed.runners.keeping.common import CommonMap
from testbed.runners.keeping.maps import MapKeeper
from testbed.runners.keeping.saved import STATE, atlas_of_state, notes_of_state
from testbed.settings.model import RunSettings
from testbed.system.failures import describe_failure
from testbed.system.progress import say

if TYPE_CHECKING:
    from slam_edge.atlas import Atlas

_CLOSING_S = 5.0


class EdgeKeeper:
    """With an `interval_s` it saves meanwhile, and carries on what an earlier edge left in `out`.

    In the folder of a run each device has one folder. Elsewhere no other's map is overwritten.
    """

    def __init__(
        self, out: Path, settings: RunSettings, interval_s: float | None, *, in_a_run: bool
    ) -> None:
        self.maps: dict[Worker, MapKeeper] = {}
        self.common = CommonMap(out, settings, interval_s) if settings.has_common_map else None
        self._out, self._seed, self._interval_s = out, settings.seed, interval_s
        self._in_a_run = in_a_run
        self._make_worker = worker_maker(settings.edge_interval, settings.seed)

    def make(
        self, name: str, setup: bytes, kind: RecordKind, session: int, abilities: frozenset[str]
    ) -> Worker:
        """The server's `make_worker`. The worker is named after its folder."""
        # A tracker on the edge starts afresh, so its keyframes' ids would mean other keyframes.
        if self._interval_s is None or kind != RecordKind.HELLO:
            session = 0
        if common := self.common:
            name = common.name_of(session) or self._free_name(name)
            worker = self._make_worker(name, setup, kind, session, abilities, common.atlas)
            common.add(name, worker.map)
        else:
            name, atlas = self._left_of(name, session) or (self._free_name(name), None)
            worker = self._make_worker(name, setup, kind, session, abilities, atlas)
        folder = self._out / name
        self.maps[worker] = MapKeeper(folder, worker, self._interval_s, session, bool(common))
        return worker

    def keep_up(self, worker: Worker, job: Job, now_s: float) -> None:
        """Call in a job's thread: after its work, and now and then while it has none."""
        if self.common and job is worker.map:
            self.common.keep_up(now_s)
        self.maps[worker].keep_up(job, now_s)

    def close(self) -> str | None:
        """Save everything for the last time; returns why the common map could not be."""
        for keeper in self.maps.values():
            keeper.finish()
        try:
            if self.common:
                self.common.close(_CLOSING_S)
        except Exception as error:
            return describe_failure(error)
        return None

    def _names(self, name: str) -> Iterator[str]:
        return itertools.chain([name], (f"{name}.{number}" for number in itertools.count(2)))

    def _free_name(self, name: str) -> str:
        taken = {worker.name for worker in self.maps}
        taken |= {each.name for each in self.common.atlas.devices} if self.common else set()

        def is_free(each: str) -> bool:
            files = (self._out / each / file for file in ("edge.tum", STATE))
            return not (each in taken or any(path.exists() for path in files))

        return name if self._in_a_run else next(filter(is_free, self._names(name)))

    def _left_of(self, name: str, session: int) -> "tuple[str, Atlas] | None":
        """The folder and the map that an earlier edge left of this very device, if it did."""
        states = [self._out / name / STATE, *sorted(self._out.glob(f"{name}.*/{STATE}"))]
        for folder in (path.parent for path in states if session and path.exists()):
            try:
                if notes_of_state(folder).get("session") == session:
                    return folder.name, atlas_of_state(folder, self._seed)
            except InputError as error:
                say(f"warning: {error}. If it was of {name}, that map starts empty.")
        return None
