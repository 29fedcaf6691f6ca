"""A device on a real machine, which writes a run folder of its own."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from slam_core.protocol.wire import DEVICE_NAME
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig
from testbed.diagnosis.run import diagnose
from testbed.errors import InputError
from testbed.experiment.run import conclude, unused_settings
from testbed.results.commit import running_commit
from testbed.results.energy import load_radio
from testbed.results.folder import check_folder_is_free, claimed_folder
from testbed.results.run_files import DeviceFiles
from testbed.results.summary import Outcome, build_summary, summarise_device
from testbed.runners.assembly import check_codec
from testbed.runners.inputs import (
    check_plugins,
    device_name,
    open_device_sequence,
    open_uplink_trace,
)
from testbed.runners.real_time.device_loop import play
from testbed.runners.real_time.device_process import RecordedDevice, prepare_playback, socket_for
from testbed.sequences import Sequence
from testbed.sequences.images import ImageFiles
from testbed.settings.file import write_settings
from testbed.settings.model import LINK_KEYS, RunSettings
from testbed.settings.profile import load_profile
from testbed.system.interrupts import stop_on_signals
from testbed.system.progress import say, showing_progress
from testbed.view.watching import watching
from testbed.view.window import check_window

LIVE_SEQUENCE = "(live)"  # as a run's sequence, it says that the frames were not from a recording
OWN_FOLDER = device_name(1)
_UNAPPLIED = (
    *(key for key in LINK_KEYS if not key.startswith(("trace", "legacy"))),
    *("cpu", "memory_mb", "device_profile", "devices", "device_command", "edge_command"),
    *("shared_map", "map", "edge_profile", "edge_cpu", "edge_crash"),
)


class StandaloneRun:
    """What surrounds a device on a real machine, whatever gives it frames. Raises InputError."""

    def __init__(self, settings: RunSettings, name: str) -> None:
        self._started_s = time.monotonic()
        self.settings, self.own = settings, settings.of_device(1)
        if not DEVICE_NAME.fullmatch(name):
            raise InputError(
                f"the name is {name!r}, but should be up to 64 letters, digits, - and _"
            )
        running_commit()  # cached, so that a checkout during the run changes nothing
        if settings.out:
            check_folder_is_free(settings.out)
        if settings.view:
            check_window()
        self.trace = open_uplink_trace(self.own) if "trace" in settings.model_fields_set else None
        check_plugins(self.own, self.trace)
        check_codec(self.own)
        load_radio(self.own.radio)
        load_profile(self.own.device_profile)  # for its watts
        self._warnings: list[str] = []
        if given := changed_settings(settings, _UNAPPLIED):
            self.warn(f"a device on its own does NOT apply {given}.")
        self.warn(*unused_settings(self.own))

    def warn(self, *warnings: str) -> None:
        """Say them now, and keep them for the summary."""
        for warning in warnings:
            say(f"warning: {warning}")
            self._warnings.append(warning)

    @contextmanager
    def folder(self) -> Iterator[Path]:
        """The run folder, with its settings in it."""
        with claimed_folder(self.settings.out) as folder:
            leave_out = ["trace"] if self.trace is None else []
            write_settings(folder / "config.toml", self.settings, leave_out)
            with watching(folder, self.settings.view):
                yield folder

    def conclude(
        self, folder: Path, recorded: RecordedDevice, sequence: Sequence, diagnosing: bool
    ) -> dict[str, Any]:
        """Write the summary and the report of a device that has ended. Returns the summary."""
        outcome, own_folder = Outcome([], first_frame_s=recorded.loop.start_s), folder / OWN_FOLDER
        entry = summarise_device(own_folder, self.own, sequence, recorded.figures, outcome.warnings)
        if diagnosing:
            outcome.warnings += diagnose([(own_folder, sequence)], entries=[entry])
        summary = build_summary("real", outcome, [entry], self._started_s, recorded.ended_s)
        conclude(folder, summary, self._warnings)
        return summary.model_dump()


def changed_settings(settings: RunSettings, keys: Iterable[str]) -> str:
    """Those of the keys that are set to something but their defaults, as a list in words."""
    values, fields = dict(settings) | dict(settings.of_device(1)), RunSettings.model_fields
    return ", ".join(key for key in keys if values[key] and values[key] != fields[key].default)


def live_sequence(folder: Path) -> Sequence:
    """What is known of the live frames of the device with this folder: only their times."""
    times_s = DeviceFiles(folder).frames["time_s"]
    rig = Rig(Camera(0, 0, 0.0, 0.0, 0.0, 0.0))
    return Sequence(LIVE_SEQUENCE, rig, times_s, ImageFiles([]), None, None, False, [])


def play_sequence(settings: RunSettings, name: str, edge: str, keys: Path | None) -> dict[str, Any]:
    """Run one device against the edge at this address, into `settings.out`. Returns the summary."""
    run = StandaloneRun(settings, name)
    with socket_for(run.own, edge, keys) as socket:
        sequence = open_device_sequence(run.own)
        device, feed = prepare_playback(settings, 1, name, sequence, run.trace, say)
        run.warn(*sequence.warnings)
        with stop_on_signals() as stop, run.folder() as folder:
            start_s = time.monotonic() + run.own.start_delay
            recorded = RecordedDevice(
                device, feed, socket, folder / OWN_FOLDER, start_s, stop, run.trace
            )
            with (
                showing_progress() as progress,
                recorded.running(lambda state: progress.update(name, **state)) as loop,
            ):
                play(feed, loop)
            return run.conclude(folder, recorded, sequence, diagnosing=not stop.requested)
