"""The device as a process: on a real machine, or on its host under `mininet`."""

import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from testbed.results.device import write_device_results
from testbed.results.summary import device_status
from testbed.runners.assembly import make_device, make_estimator
from testbed.runners.compiling import warm_up_device
from testbed.runners.feed import Feed, progress_of
from testbed.runners.inputs import (
    device_name,
    open_device_sequence,
    open_uplink_trace,
)
from testbed.runners.real_time.control import Supervisor
from testbed.runners.real_time.device_loop import RealTimeDevice
from testbed.runners.real_time.sockets import device_socket
from testbed.settings.model import RunSettings
from testbed.system.failures import describe_failure
from testbed.system.interrupts import Stop, stop_on_signals
from testbed.system.usage import Usage, prepare_for_real_time

if TYPE_CHECKING:
    from netem.trace import Trace
    from testbed.sequences import Sequence

# How long tracking may have to wait for mapping to hand over the GIL.
_SWITCH_INTERVAL_S = 0.001


class DeviceProcess:
    """A device that is ready to start. Only `oracle` is given the trace."""

    def __init__(
        self,
        settings: RunSettings,
        number: int,
        name: str,
        sequence: "Sequence",
        trace: "Trace | None",
        announce: Callable[[str], None],
    ) -> None:
        own = settings.of_device(number)
        warm_up_device(own, announce)
        estimator = make_estimator(own.estimator, trace, settings.link_sharers)
        seed, session = settings.seed + number - 1, secrets.randbits(62)
        self._device = make_device(name, own, sequence.rig, estimator, seed, session)
        self._feed = Feed(sequence, self._device.slam, own.frames, virtual_clock=False)
        self._trace = trace
        prepare_for_real_time(_SWITCH_INTERVAL_S)

    def play(
        self, socket: zmq.Socket, start_s: float, stop: Stop, show: Callable[[dict[str, Any]], None]
    ) -> dict[str, Any]:
        """Play the sequence; returns how that ended, and what it used."""
        device, feed, error = self._device, self._feed, None
        usage = Usage()
        try:
            RealTimeDevice(device, feed, socket, start_s, stop).run(
                lambda: show(progress_of(device, feed))
            )
        except Exception as failure:  # What was tracked so far is still worth saving.
            error = describe_failure(failure)
        used = usage.so_far()
        show(progress_of(device, feed))
        finished = device.is_finished(time.monotonic() - start_s)
        return used | device_status(error or device.refusal, finished)

    def save(self, folder: Path, edge_clock_offset_s: float | None = None) -> dict[str, Any]:
        """Write the files. Unless it is known, the edge's clock is as the round trips put it."""
        if edge_clock_offset_s is None:
            edge_clock_offset_s = self._device.uplink.stream.edge_clock_offset_s
        self._feed.settle()
        return write_device_results(
            folder,
            self._device,
            self._feed.records,
            self._trace,
            edge_clock_offset_s,
            virtual_clock=False,
        )


def run_supervised(settings: RunSettings, number: int, edge: str) -> None:
    """Be device `number` of a run, in whose folder `settings.out` the files go."""
    supervisor, name = Supervisor(), device_name(number)
    own = settings.of_device(number)
    trace, sequence = open_uplink_trace(own), open_device_sequence(own, playback_only=True)
    with device_socket(edge, keys=None) as socket:
        process = DeviceProcess(settings, number, name, sequence, trace, supervisor.say)
        with stop_on_signals() as stop:
            supervisor.obey(stop)
            if (start_s := supervisor.wait_for_start(stop)) is None:
                return
            result = process.play(
                socket, start_s, stop, lambda state: supervisor.report("progress", progress=state)
            )
            supervisor.report("over")
            result |= process.save(Path(str(settings.out), name), edge_clock_offset_s=start_s)
            supervisor.report("done", result=result)
