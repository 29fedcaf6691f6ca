"""The edge as a process: on a real machine, or on its host under `mininet`."""

import contextlib
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import zmq

from slam_core.jobs import Job
from slam_core.protocol.wire import RecordKind
from slam_edge.serving.server import MakeWorker
from slam_edge.serving.worker import Worker
from testbed.errors import InputError
from testbed.runners.assembly import check_codec, worker_maker
from testbed.runners.compiling import warm_up_all, warm_up_edge
from testbed.runners.keeping.maps import MapKeeper
from testbed.runners.real_time.control import Supervisor
from testbed.runners.real_time.edge_loop import RealTimeEdge
from testbed.runners.real_time.sockets import edge_socket
from testbed.settings.model import DeviceSettings, RunSettings
from testbed.system.interrupts import stop_on_signals
from testbed.system.paths import make_folder
from testbed.system.progress import say
from testbed.system.usage import Usage, prepare_for_real_time

# Arrival times are read in Python, so this is how late a busy map can make each of them.
_SWITCH_INTERVAL_S = 0.0002

# How often an edge on its own saves a map that has grown. Under a runner it saves at the end.
SAVE_INTERVAL_S = 10.0


class _Maps:
    """Makes each device's worker, and keeps its map where it overwrites none."""

    def __init__(self, out: Path, make_worker: MakeWorker, save_interval_s: float | None) -> None:
        self.usage: Usage | None = None
        self.saved: list[str] = []
        self._out = out
        self._make_worker = make_worker
        self._save_interval_s = save_interval_s
        self._keepers: dict[Worker, MapKeeper] = {}

    def make(self, name: str, setup: bytes, kind: RecordKind, *more: Any) -> Worker:
        worker = self._make_worker(name, setup, kind, *more)
        self._keepers[worker] = MapKeeper(self._free_folder(name), worker, self._save_interval_s)
        self.usage = self.usage or Usage()
        say(f"{name} has connected")
        return worker

    def keep_up(self, worker: Worker, job: Job, now_s: float) -> None:
        self._keepers[worker].keep_up(job, now_s)
        if job is worker.map and job.finished:
            self.finish(worker)

    def finish(self, worker: Worker) -> None:
        keeper = self._keepers[worker]
        if keeper.is_finished:
            return
        keeper.finish()
        if worker.failure is not None:
            say(f"{worker.name}: {worker.failure}")
            return
        self.saved.append(str(keeper.folder))
        keyframes = len(worker.map.slam.keyframe_ids())
        say(f"{worker.name}: {keyframes} keyframes saved in {keeper.folder}")
        del worker.map.slam  # An edge may run for days, and serve one device after another.

    def _free_folder(self, name: str) -> Path:
        taken = {keeper.folder for keeper in self._keepers.values()}
        names = itertools.chain([name], (f"{name}.{number}" for number in itertools.count(2)))
        folders = (self._out / each for each in names)
        return next(each for each in folders if not (each in taken or (each / "edge.tum").exists()))


def run_edge(
    listen: str,
    keys: Path | None,
    out: Path,
    settings: RunSettings,
    *,
    expected: Iterable[DeviceSettings],
    supervised: bool,
) -> dict[str, Any]:
    """Serve until Ctrl-C, SIGTERM or the runner's order; returns what the edge used and refused.

    It serves any device, and is ready at once for those that are like one of the `expected`.
    """
    supervisor = Supervisor() if supervised else None
    announce = supervisor.say if supervisor else say
    for each in expected:
        if each.offload == "frames":
            warm_up_all([each], announce)
            with contextlib.suppress(InputError):  # A device that asks for it will be told.
                check_codec(each)
        elif each.offload == "keyframes":
            warm_up_edge(each.inertial, announce)
    make_worker = worker_maker(settings.edge_interval, settings.seed)
    maps = _Maps(out, make_worker, None if supervised else SAVE_INTERVAL_S)
    prepare_for_real_time(_SWITCH_INTERVAL_S)
    with stop_on_signals() as stop, edge_socket(listen, keys) as socket:
        make_folder(out)
        edge = RealTimeEdge(socket, maps.make, maps.keep_up, stop)
        say(f"Listening on {socket.getsockopt_string(zmq.LAST_ENDPOINT)}; maps go to {out}")
        if supervisor:
            supervisor.obey(stop)
            supervisor.report("ready")
        try:
            edge.run()
        finally:
            for worker in edge.server.workers:
                maps.finish(worker)
        result = {
            **(maps.usage or Usage()).so_far(),
            "refused_messages": dict(edge.server.refused_messages),
            "maps": maps.saved,
            "failures": {each.name: each.failure for each in edge.server.workers if each.failure},
        }
        if supervisor:
            supervisor.report("done", result=result)
    return result
