"""One experiment: checks the input, runs it on the chosen network, scores it and reports."""

import os
import time
from pathlib import Path
from typing import Any

from testbed.inputs import DeviceInputs, open_inputs
from testbed.interrupts import stop_on_signals
from testbed.progress import say, showing_progress
from testbed.run_folder import check_folder_is_free, claimed_folder, write_json
from testbed.runners.failures import describe_failure
from testbed.settings import RunSettings
from testbed.settings_file import write_settings
from testbed.summary import summarise_device, summarise_run
from testbed.summary_text import summary_text


def run_experiment(settings: RunSettings, started_s: float | None = None) -> dict[str, Any]:
    """Run into `settings.out` and return the summary. Bad input raises before anything is made."""
    started_s = started_s or time.monotonic()
    if settings.network is None:
        network = "mininet" if os.geteuid() == 0 else "sim"
        settings = settings.model_copy(update={"network": network})
        if network == "sim":
            say("Not running as root, so the network is sim, a model, and not mininet.")
    if settings.network == "sim":
        from testbed.runners.sim import prepare, run
    else:
        from testbed.runners.mininet import prepare, run

    check_folder_is_free(settings.out)
    inputs = open_inputs(settings)
    warnings = _warnings_of(settings, inputs)
    for warning in warnings:
        say(f"warning: {warning}")
    prepare(inputs)

    with stop_on_signals() as stop, claimed_folder(settings.out) as folder:
        write_settings(folder / "config.toml", settings)
        with showing_progress() as progress:
            outcome = run(settings, inputs, folder, progress, stop)
        ended_s = time.monotonic()
        devices = [
            summarise_device(folder / own.name, own.settings, own.sequence, known, outcome.warnings)
            for own, known in zip(inputs, outcome.devices, strict=True)
        ]
        summary = summarise_run(str(settings.network), outcome, devices, started_s, ended_s)
        conclude(folder, summary, warnings)
    return summary


def conclude(folder: Path, summary: dict[str, Any], earlier_warnings: list[str]) -> None:
    """Save and show the summary. The report comes last, so that its failure loses nothing."""
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    summary["warnings"] = earlier_warnings + summary["warnings"]
    write_json(folder / "summary.json", summary)
    say(summary_text(summary))
    try:
        from testbed.report import write_run_report

        write_run_report(folder)
        say(f"Results are in {folder}; open {folder / 'report.html'}")
    except Exception as error:
        say(f"Results are in {folder}, but there is no report: {describe_failure(error)}")


def _warnings_of(settings: RunSettings, inputs: list[DeviceInputs]) -> list[str]:
    warnings = []
    for own in inputs:
        warnings += [*own.sequence.warnings, *own.link.uplink.notes]
        if own.link.downlink is not None:
            warnings += own.link.downlink.notes
        if settings.network == "sim" and (own.settings.cpu or own.settings.memory_mb):
            warnings.append("sim applies NO CPU or memory limit; they need mininet, and root.")
    return list(dict.fromkeys(warnings))
