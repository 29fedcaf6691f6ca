"""The edge as a process: on a real machine, or on its host under `mininet`."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import zmq

import slam_edge.persistence.saved_map
import slam_edge.persistence.state  # noqa: F401  (now, and not at the first checkpoint)
from testbed.errors import InputError
from testbed.results.folder import locked
from testbed.runners.assembly import check_codec
from testbed.runners.compiling import warm_up_all, warm_up_edge
from testbed.runners.real_time.control import Supervisor
from testbed.runners.real_time.edge_loop import RealTimeEdge
from testbed.runners.real_time.edge_status import STATUS, RefusalLog
from testbed.runners.real_time.keys import KeyRing
from testbed.runners.real_time.sockets import edge_socket
from testbed.runners.recording.edge import CHECKPOINT_INTERVAL_S, EdgeRecorder
from testbed.runners.recording.maps import Checkpoints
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
    idle_timeout_s: float,
) -> dict[str, Any]:
    """Serve until Ctrl-C, SIGTERM or the runner's order; returns what the edge used and refused.

    It serves any device, and is ready at once for those that are like one of the `expected`.
    """
    supervisor = Supervisor() if supervised else None
    refusals = RefusalLog()

    def note_refusal(key: str, address: str, reason: str) -> None:
        refusals.note(ring.name_of(key) if ring else "", address, reason)

    ring = None if keys is None else KeyRing(keys, note_refusal)
    with contextlib.ExitStack() as stack:
        if not supervised:  # A run holds its folder itself.
            stack.enter_context(_claimed(out))
        _warm_up(expected, supervisor.say if supervisor else say)
        checkpoints = Checkpoints(CHECKPOINT_INTERVAL_S, time.monotonic)
        maps = EdgeRecorder(out, settings, checkpoints, in_a_run=supervised, log=say)
        prepare_for_real_time(_SWITCH_INTERVAL_S)
        stop = stack.enter_context(stop_on_signals())
        socket = stack.enter_context(edge_socket(listen, ring))
        edge = RealTimeEdge(
            socket,
            maps,
            stop,
            idle_timeout_s=idle_timeout_s,
            refusals=refusals,
            keys=ring,
            status_file=None if supervised else out / STATUS,
        )
        say(f"Listening on {socket.getsockopt_string(zmq.LAST_ENDPOINT)}; maps go to {out}")
        if supervisor:
            supervisor.obey(stop)
            supervisor.report("ready")
        try:
            edge.run()
        finally:
            error = maps.close()
        result = {
            **(edge.usage or Usage()).so_far(),
            "refused_messages": dict(edge.server.refused_messages),
            "turned_away": refusals.count,
            "maps": list(maps.saved),
            "error": error,
            "failures": maps.failures,
        }
        if supervisor:
            supervisor.report("done", result=result)
    return result


@contextlib.contextmanager
def _claimed(out: Path) -> Iterator[None]:
    """Hold the edge's folder, so that no second edge overwrites its maps."""
    is_new = not out.exists()
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(make_folder(out)))
        except InputError:
            raise InputError(
                f"another edge or a run is using {out}; stop it, or name another folder with --out"
            ) from None
        (out / STATUS).unlink(missing_ok=True)  # of an edge that was killed
        try:
            yield
        except InputError:
            with contextlib.suppress(OSError):
                if is_new:
                    out.rmdir()
            raise


def _warm_up(expected: Iterable[DeviceSettings], announce: Callable[[str], None]) -> None:
    for each in expected:
        if each.offload == "frames":
            warm_up_all([each], announce)
            with contextlib.suppress(InputError):  # A device that asks for it will be told.
                check_codec(each)
        elif each.uploads_keyframes:
            warm_up_edge(each.inertial, announce)
