"""The edge as a process: on a real machine, or on its host under `mininet`."""

import itertools
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import zmq

from slam_edge.server_mapper import Mapper
from testbed.edge_results import write_edge_results
from testbed.interrupts import stop_on_signals
from testbed.paths import give_to_user, make_folder
from testbed.progress import say
from testbed.runners.assembly import mapper_maker
from testbed.runners.compiling import warm_up_edge
from testbed.runners.control import Supervisor
from testbed.runners.real_time_edge import RealTimeEdge
from testbed.runners.sockets import edge_socket
from testbed.runners.usage import Usage, prepare_for_real_time

# Arrival times are read in Python, so this is how late a busy map can make each of them.
_SWITCH_INTERVAL_S = 0.0002


class _Maps:
    """Makes each device's mapper, and saves its map where it overwrites none."""

    def __init__(self, out: Path, interval_s: float, seed: int) -> None:
        self.usage: Usage | None = None
        self.saved: list[str] = []
        self._out = out
        self._make_mapper = mapper_maker(interval_s, seed)
        self._saving = threading.Lock()

    def make(self, name: str, rig: bytes) -> Mapper:
        mapper = self._make_mapper(name, rig)
        self.usage = self.usage or Usage()
        say(f"{name} has connected")
        return mapper

    def save(self, mapper: Mapper) -> None:
        names = itertools.chain([mapper.name], (f"{mapper.name}.{n}" for n in itertools.count(2)))
        with self._saving:
            folders = (self._out / name for name in names)
            folder = next(each for each in folders if not (each / "edge.tum").exists())
            write_edge_results(folder, mapper)
        give_to_user(folder)
        self.saved.append(str(folder))
        say(f"{mapper.name}: {len(mapper.slam.keyframe_ids())} keyframes saved in {folder}")
        del mapper.slam  # An edge may run for days, and serve one device after another.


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
            "failures": {each.name: each.failure for each in edge.server.mappers if each.failure},
        }
        if supervisor:
            supervisor.report("done", result=result)
    return result
