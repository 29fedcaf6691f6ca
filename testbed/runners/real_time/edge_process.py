"""The edge as a process: on a real machine, or on its host under `mininet`."""

import itertools
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import zmq

from slam_edge.serving.worker import MapWorker
from testbed.results.edge import write_edge_results
from testbed.runners.assembly import worker_maker
from testbed.runners.compiling import warm_up_edge
from testbed.runners.real_time.control import Supervisor
from testbed.runners.real_time.edge_loop import RealTimeEdge
from testbed.runners.real_time.sockets import edge_socket
from testbed.system.interrupts import stop_on_signals
from testbed.system.paths import give_to_user, make_folder
from testbed.system.progress import say
from testbed.system.usage import Usage, prepare_for_real_time

# Arrival times are read in Python, so this is how late a busy map can make each of them.
_SWITCH_INTERVAL_S = 0.0002


class _Maps:
    """Makes each device's worker, and saves its map where it overwrites none."""

    def __init__(self, out: Path, interval_s: float, seed: int) -> None:
        self.usage: Usage | None = None
        self.saved: list[str] = []
        self._out = out
        self._make_worker = worker_maker(interval_s, seed)
        self._saving = threading.Lock()

    def make(self, name: str, rig: bytes) -> MapWorker:
        worker = self._make_worker(name, rig)
        self.usage = self.usage or Usage()
        say(f"{name} has connected")
        return worker

    def save(self, worker: MapWorker) -> None:
        names = itertools.chain([worker.name], (f"{worker.name}.{n}" for n in itertools.count(2)))
        with self._saving:
            folders = (self._out / name for name in names)
            folder = next(each for each in folders if not (each / "edge.tum").exists())
            write_edge_results(folder, worker)
        give_to_user(folder)
        self.saved.append(str(folder))
        say(f"{worker.name}: {len(worker.slam.keyframe_ids())} keyframes saved in {folder}")
        del worker.slam  # An edge may run for days, and serve one device after another.


def run_edge(
    listen: str,
    keys: Path | None,
    out: Path,
    *,
    inertial: Iterable[bool],
    interval_s: float,
    seed: int,
    supervised: bool,
) -> dict[str, Any]:
    """Serve until Ctrl-C, SIGTERM or the runner's order; returns what the edge used and refused."""
    supervisor = Supervisor() if supervised else None
    for each in inertial:
        warm_up_edge(each, supervisor.say if supervisor else say)
    maps = _Maps(out, interval_s, seed)
    prepare_for_real_time(_SWITCH_INTERVAL_S)
    with stop_on_signals() as stop, edge_socket(listen, keys) as socket:
        make_folder(out)
        edge = RealTimeEdge(socket, maps.make, maps.save, stop)
        say(f"Listening on {socket.getsockopt_string(zmq.LAST_ENDPOINT)}; maps go to {out}")
        if supervisor:
            supervisor.obey(stop)
            supervisor.report("ready")
        edge.run()
        result = {
            **(maps.usage or Usage()).so_far(),
            "refused_messages": dict(edge.server.refused_messages),
            "maps": maps.saved,
            "failures": {each.name: each.failure for each in edge.server.workers if each.failure},
        }
        if supervisor:
            supervisor.report("done", result=result)
    return result
