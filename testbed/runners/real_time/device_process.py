"""The device as a process: on a real machine, or on its host under `mininet`."""

import secrets
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from slam_device.offloading import extrapolation
from testbed.runners.assembly import make_device, make_estimator
from testbed.runners.compiling import warm_up_all, warm_up_device
from testbed.runners.feed import Feed, progress_of
from testbed.runners.inputs import (
    device_name,
    open_device_sequence,
    open_uplink_trace,
)
from testbed.runners.real_time.camera import CameraClient
from testbed.runners.real_time.control import Supervisor
from testbed.runners.real_time.device_loop import RealTimeDevice
from testbed.runners.real_time.sockets import device_socket
from testbed.runners.real_time.worker_threads import JOIN_S
from testbed.runners.recording.device import DeviceRecorder
from testbed.settings.model import DeviceSettings, RunSettings
from testbed.system.failures import describe_failure
from testbed.system.interrupts import Stop, stop_on_signals
from testbed.system.usage import Usage, prepare_for_real_time

if TYPE_CHECKING:
    from netem.trace import Trace
    from testbed.sequences import Sequence

# How long tracking may have to wait for mapping to hand over the GIL.
_SWITCH_INTERVAL_S = 0.001
_PROGRESS_INTERVAL_S = 0.5


class DeviceProcess:
    """A device with its kernels loaded. Of the estimators, only `oracle` is given the trace."""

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
        _warm_up(own, announce)
        estimator = make_estimator(own.estimator, trace, settings.link_sharers)
        session = secrets.randbits(62)
        self._device = make_device(name, settings, number, sequence.rig, estimator, session)
        self._feed = Feed(sequence, self._device, own.frames, virtual_clock=False)
        self._feed.camera = CameraClient.inherited(self._feed.count) or self._feed.camera
        self._trace = trace
        prepare_for_real_time(_SWITCH_INTERVAL_S)

    def play(
        self,
        socket: zmq.Socket | None,
        folder: Path,
        start_s: float,
        stop: Stop,
        show: Callable[[dict[str, Any]], None],
        *,
        shares_edges_clock: bool,
        before_saving: Callable[[], None],
    ) -> dict[str, Any]:
        """Play the sequence and write its files; returns the device's part of its summary."""
        device, feed, error, shown_s = self._device, self._feed, None, 0.0
        offset_s = start_s if shares_edges_clock else None
        recorder = DeviceRecorder(folder, device, feed, self._trace, offset_s)

        def keep_up(now_s: float) -> None:
            nonlocal shown_s
            recorder.keep_up(now_s)
            if now_s >= shown_s + _PROGRESS_INTERVAL_S:
                shown_s = now_s
                show(progress_of(device, feed))

        usage, loop = Usage(), RealTimeDevice(device, feed, socket, start_s, stop)
        try:
            loop.run(keep_up, recorder.after_work)
        except Exception as failure:  # What was tracked so far is still worth saving.
            error = describe_failure(failure)
        used = usage.so_far()
        used["cpu_s"] -= recorder.cpu_s + feed.reading_cpu_s
        show(progress_of(device, feed))
        finished = device.is_finished(time.monotonic() - start_s)
        before_saving()
        for each in recorder.maps if loop.is_still_optimising else ():
            each.worker.failure = f"still optimising {JOIN_S:.0f} s after it was stopped"
        return used | recorder.finish(error, finished)


def _warm_up(settings: DeviceSettings, announce: Callable[[str], None]) -> None:
    """Load only the kernels that this device runs, since they count as its memory."""
    if settings.offload == "none":
        warm_up_all([settings], announce)
    elif settings.offload == "frames":
        extrapolation.warm_up(settings.inertial)
    else:
        warm_up_device(settings, announce)


def socket_for(
    settings: DeviceSettings, edge: str, keys: Path | None
) -> AbstractContextManager[zmq.Socket | None]:
    """A socket that connects to the edge, unless the device offloads nothing."""
    return nullcontext() if settings.offload == "none" else device_socket(edge, keys)


def run_supervised(settings: RunSettings, number: int, edge: str) -> None:
    """Be device `number` of a run, in whose folder `settings.out` the files go."""
    supervisor, name = Supervisor(), device_name(number)
    own = settings.of_device(number)
    trace, sequence = open_uplink_trace(own), open_device_sequence(own, playback_only=True)
    with socket_for(own, edge, keys=None) as socket:
        process = DeviceProcess(settings, number, name, sequence, trace, supervisor.say)
        with stop_on_signals() as stop:
            supervisor.obey(stop)
            if (start_s := supervisor.wait_for_start(stop)) is None:
                return
            result = process.play(
                socket,
                Path(str(settings.out), name),
                start_s,
                stop,
                lambda state: supervisor.report("progress", progress=state),
                shares_edges_clock=True,
                before_saving=lambda: supervisor.report("over"),
            )
            supervisor.report("done", result=result)
