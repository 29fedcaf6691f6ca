"""A device with its records: on a real machine, or on its host under `mininet`."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from slam_device.offloading import extrapolation
from testbed.runners.assembly import make_device, make_estimator
from testbed.runners.compiling import warm_up_all, warm_up_device
from testbed.runners.feed import Feed, Intake, Playable, progress_of
from testbed.runners.inputs import (
    device_name,
    open_device_sequence,
    open_uplink_trace,
)
from testbed.runners.real_time.camera import CameraClient
from testbed.runners.real_time.control import Supervisor
from testbed.runners.real_time.device_loop import RealTimeDevice, play
from testbed.runners.real_time.sockets import device_socket
from testbed.runners.real_time.worker_threads import JOIN_S
from testbed.runners.recording.device import DeviceRecorder
from testbed.settings.model import DeviceSettings, RunSettings
from testbed.system.failures import describe_failure
from testbed.system.interrupts import Stop, stop_on_signals
from testbed.system.usage import Usage, prepare_for_real_time

if TYPE_CHECKING:
    from netem.trace import Trace
    from slam_core.sensors.rig import Rig
    from slam_device.device import Device

# How long tracking may have to wait for mapping to hand over the GIL.
SWITCH_INTERVAL_S = 0.001
_PROGRESS_INTERVAL_S = 0.5


def new_device(
    settings: RunSettings, number: int, name: str, rig: "Rig", trace: "Trace | None"
) -> "Device":
    """Device `number` of the settings. Of the estimators, only `oracle` is given the trace."""
    estimator = make_estimator(settings.of_device(number).estimator, trace, settings.link_sharers)
    return make_device(name, settings, number, rig, estimator, secrets.randbits(62))


class RecordedDevice:
    """A device on the real clock that writes into a folder. Whatever has frames drives `loop`."""

    def __init__(
        self,
        device: "Device",
        intake: Intake,
        socket: zmq.Socket | None,
        folder: Path,
        start_s: float,
        stop: Stop,
        trace: "Trace | None",
        *,
        shares_edges_clock: bool = False,
        journal_only: bool = False,
    ) -> None:
        offset_s = start_s if shares_edges_clock else None
        self.recorder = DeviceRecorder(folder, device, intake, trace, offset_s, journal_only)
        self.loop = RealTimeDevice(device, intake, socket, start_s, stop)
        self.figures: dict[str, Any] = {}  # at the end, the device's part of its summary
        self.ended_s = start_s  # by `time.monotonic`, before the files were made
        self._device, self._intake = device, intake

    @contextmanager
    def running(
        self,
        show: Callable[[dict[str, Any]], None],
        before_saving: Callable[[], None] = lambda: None,
        read_journal: Callable[[Path], None] = lambda path: None,
    ) -> Iterator[RealTimeDevice]:
        """Track frames in the block. Its end writes the files; an error goes into `figures`."""
        device, intake, recorder = self._device, self._intake, self.recorder
        error, shown_s = None, 0.0

        def keep_up(now_s: float) -> None:
            nonlocal shown_s
            recorder.keep_up(now_s)
            if now_s >= shown_s + _PROGRESS_INTERVAL_S:
                shown_s = now_s
                show(progress_of(device, intake))

        usage = Usage()
        try:
            with self.loop.running(keep_up, recorder.after_work):
                yield self.loop
        except Exception as failure:  # What was tracked so far is still worth saving.
            error = describe_failure(failure)
        used = usage.so_far()
        used["cpu_s"] -= recorder.cpu_s + intake.reading_cpu_s
        show(progress_of(device, intake))
        finished, self.ended_s = self.loop.is_finished(), time.monotonic()
        before_saving()
        for each in recorder.maps if self.loop.is_still_optimising else ():
            each.worker.failure = f"still optimising {JOIN_S:.0f} s after it was stopped"
        self.figures = used | recorder.finish(error, finished, read_journal)


def prepare_playback(
    settings: RunSettings,
    number: int,
    name: str,
    sequence: Playable,
    trace: "Trace | None",
    announce: Callable[[str], None],
) -> "tuple[Device, Feed]":
    """A device with its kernels loaded, and the feed of its sequence."""
    own = settings.of_device(number)
    warm_up(own, announce)
    device = new_device(settings, number, name, sequence.rig, trace)
    feed = Feed(sequence, device, own.frames, virtual_clock=False)
    prepare_for_real_time(SWITCH_INTERVAL_S)
    return device, feed


def warm_up(settings: DeviceSettings, announce: Callable[[str], None]) -> None:
    """Load only the kernels that this device runs, since they count as its memory."""
    if settings.may_close_loops:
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
    trace = open_uplink_trace(own)
    sequence = CameraClient.inherited() or open_device_sequence(own, playback_only=True)
    with socket_for(own, edge, keys=None) as socket:
        device, feed = prepare_playback(settings, number, name, sequence, trace, supervisor.say)
        with stop_on_signals() as stop:
            supervisor.obey(stop)
            if (start_s := supervisor.wait_for_start(stop)) is None:
                return
            folder = Path(str(settings.out), name)
            recorded = RecordedDevice(
                device, feed, socket, folder, start_s, stop, trace, shares_edges_clock=True
            )
            with recorded.running(
                lambda state: supervisor.report("progress", progress=state),
                before_saving=lambda: supervisor.report("over"),
            ) as loop:
                play(feed, loop)
            supervisor.report("done", result=recorded.figures)
