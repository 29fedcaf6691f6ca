"""The edge as a process: on a real machine, or on its host under `mininet`."""

import contextlib
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import zmq

from testbed.errors import InputError
from testbed.runners.assembly import check_codec
from testbed.runners.compiling import warm_up_all, warm_up_edge
from testbed.runners.keeping.edge import CHECKPOINT_INTERVAL_S, EdgeKeeper
from testbed.runners.keeping.maps import Checkpoints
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
    checkpoints = Checkpoints(CHECKPOINT_INTERVAL_S, time.monotonic)
    maps = EdgeKeeper(out, settings, checkpoints, in_a_run=supervised, log=say)
    usage = Usage()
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
            **usage.so_far(),
            "refused_messages": dict(edge.server.refused_messages),
            "maps": list(maps.saved),
            "error": error,
            "failures": maps.failures,
        }
        if supervisor:
            supervisor.report("done", result=result)
    return result
