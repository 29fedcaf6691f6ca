"""The edge as a process: on a real machine, or on its host under `mininet`."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import zmq

from slam_core.jobs import Job
from slam_edge.serving.worker import Worker
from testbed.errors import InputError
from testbed.runners.assembly import check_codec
from testbed.runners.compiling import warm_up_all, warm_up_edge
from testbed.runners.keeping.edge import EdgeKeeper
from testbed.runners.keeping.saved import unfit_for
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

# How often an edge saves a map that has grown, for the edge that follows if it is killed.
SAVE_INTERVAL_S = 10.0


class _Serving:
    """Says who comes and goes, and saves a device's map when it has finished."""

    def __init__(self, out: Path, settings: RunSettings, supervised: bool) -> None:
        self.usage: Usage | None = None
        self.saved: list[str] = []
        self._keeper = EdgeKeeper(out, settings, SAVE_INTERVAL_S, in_a_run=supervised)
        self._saved_map = settings.map
        if (common := self._keeper.common) and common.is_resumed:
            keyframes = common.atlas.slam_map.keyframe_count
            say(f"Carrying on from the {keyframes} keyframes of the common map in {out}")

    def make(self, *hello: Any) -> Worker:
        worker = self._keeper.make(*hello)
        self.usage = self.usage or Usage()
        slam, common = worker.map.slam, self._keeper.common
        kept = len(slam.keyframe_ids())
        say(f"{worker.name} has connected" + f"; {kept} saved keyframes are its own" * bool(kept))
        if common and self._saved_map and not common.atlas.accepts(slam.rig):
            say(f"warning: {unfit_for(self._saved_map, worker.name)}")
        return worker

    def keep_up(self, worker: Worker, job: Job, now_s: float) -> None:
        self._keeper.keep_up(worker, job, now_s)
        if job is worker.map and job.finished:
            self._finish(worker)
            if self._keeper.common:
                self._keeper.common.save_now()

    def close(self) -> str | None:
        """Save everything for the last time; returns why the common map could not be."""
        for worker in self._keeper.maps:
            self._finish(worker)
        if failure := self._keeper.close():
            say(failure)
        elif common := self._keeper.common:
            self.saved.append(str(common.folder))
            say(f"The common map is saved in {common.folder}")
        return failure

    def _finish(self, worker: Worker) -> None:
        keeper = self._keeper.maps[worker]
        if keeper.is_finished:
            return
        keeper.finish()
        if worker.failure is not None:
            say(f"{worker.name}: {worker.failure}")
            return
        keyframes = len(worker.map.slam.keyframe_ids())
        if self._keeper.common:
            say(f"{worker.name}: {keyframes} keyframes in the common map")
            return
        self.saved.append(str(keeper.folder))
        say(f"{worker.name}: {keyframes} keyframes saved in {keeper.folder}")
        del worker.map.slam  # An edge may run for days, and serve one device after another.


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
    maps = _Serving(out, settings, supervised)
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
            error = maps.close()
        result = {
            **(maps.usage or Usage()).so_far(),
            "refused_messages": dict(edge.server.refused_messages),
            "maps": maps.saved,
            "error": error,
            "failures": {each.name: each.failure for each in edge.server.workers if each.failure},
        }
        if supervisor:
            supervisor.report("done", result=result)
    return result
