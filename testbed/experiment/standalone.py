"""A device on a real machine, which writes a run folder of its own."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from testbed.diagnosis.run import diagnose
from testbed.experiment.run import conclude, unused_settings
from testbed.results.commit import running_commit
from testbed.results.energy import load_radio
from testbed.results.folder import check_folder_is_free, claimed_folder
from testbed.results.summary import Outcome, build_summary, summarise_device
from testbed.runners.assembly import check_codec
from testbed.runners.inputs import (
    check_plugins,
    device_name,
    open_device_sequence,
    open_uplink_trace,
)
from testbed.runners.real_time.device_process import DeviceProcess, socket_for
from testbed.settings.file import write_settings
from testbed.settings.model import RunSettings
from testbed.settings.profile import load_profile
from testbed.system.interrupts import stop_on_signals
from testbed.system.progress import say, showing_progress
from testbed.view.watching import watching
from testbed.view.window import check_window


def run_standalone_device(
    settings: RunSettings, name: str, edge: str, keys: Path | None
) -> dict[str, Any]:
    """Run one device against the edge at this address, into `settings.out`. Returns the summary."""
    started_s, own = time.monotonic(), settings.of_device(1)
    running_commit()  # cached, so that a checkout during the run changes nothing
    check_folder_is_free(settings.out)
    if settings.view:
        check_window()
    has_trace = "trace" in settings.model_fields_set
    trace = open_uplink_trace(own) if has_trace else None
    check_plugins(own, trace)
    check_codec(own)
    load_radio(own.radio)
    load_profile(own.device_profile)  # for its watts
    with socket_for(own, edge, keys) as socket:
        sequence = open_device_sequence(own)
        process = DeviceProcess(settings, 1, name, sequence, trace, say)
        warnings = [*sequence.warnings, *_unapplied(settings), *unused_settings(own)]
        for warning in warnings:
            say(f"warning: {warning}")
        with (
            stop_on_signals() as stop,
            claimed_folder(settings.out) as folder,
            ExitStack() as stack,
        ):
            write_settings(
                folder / "config.toml", settings, leave_out=() if has_trace else ["trace"]
            )
            stack.enter_context(watching(folder, settings.view))
            outcome = Outcome([], first_frame_s=(start_s := time.monotonic() + own.start_delay))
            own_folder = folder / device_name(1)
            ended_s: list[float] = []
            with showing_progress() as progress:
                known = process.play(
                    socket,
                    own_folder,
                    start_s,
                    stop,
                    lambda state: progress.update(name, **state),
                    shares_edges_clock=False,
                    before_saving=lambda: ended_s.append(time.monotonic()),
                )
            entry = summarise_device(own_folder, own, sequence, known, outcome.warnings)
            if not stop.requested:
                outcome.warnings += diagnose([(own_folder, sequence)])
            summary = build_summary("real", outcome, [entry], started_s, ended_s[0])
            conclude(folder, summary, warnings)
    return summary.model_dump()


def _unapplied(settings: RunSettings) -> list[str]:
    keys = ("downlink_trace", "rtt_ms", "jitter_ms", "loss", "queue_bytes", "cpu", "memory_mb")
    given = [key for key in (*keys, "device_profile") if getattr(settings.of_device(1), key)]
    if settings.devices > 1:
        given.append("devices")
    of_edge = ("shared_map", "map", "edge_profile", "edge_cpu", "edge_crash")
    given += [key for key in of_edge if getattr(settings, key)]
    return [f"a device on its own does NOT apply {', '.join(given)}."] if given else []
