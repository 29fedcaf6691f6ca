"""One experiment: checks the input, runs it on the chosen network, scores it and reports."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from testbed.errors import RunError
from testbed.results.commit import running_commit
from testbed.results.energy import load_radio
from testbed.results.folder import check_folder_is_free, claimed_folder, write_json
from testbed.results.path_record import save_path_record
from testbed.results.schema import RunSummary
from testbed.results.summary import build_summary, summarise_devices
from testbed.results.summary_text import format_summary
from testbed.runners.assembly import check_codec
from testbed.runners.inputs import DeviceInputs, open_inputs
from testbed.runners.profiling import host_quotas
from testbed.runners.real_time.programs import check_commands
from testbed.runners.recording.saved import atlas_of_map, checked_map, unfit_for
from testbed.settings.file import write_settings
from testbed.settings.model import DeviceSettings, RunSettings, default_network
from testbed.settings.profile import check_profiles
from testbed.system.failures import describe_failure
from testbed.system.interrupts import stop_on_signals
from testbed.system.progress import say, showing_progress
from testbed.view.watching import watching
from testbed.view.window import check_window

_OF_KEYFRAMES = (
    "global_selector",
    "policy",
    "policy_arg",
    "reading",
    "slot",
    "keyframe_bytes",
    "upload_fraction",
    "encoding",
)
_UNUSED = {
    "auto": ("codec",),
    "keyframes": ("codec", "favour"),
    "frames": (*_OF_KEYFRAMES, "device_keyframes", "favour"),
    "none": (*_OF_KEYFRAMES, "codec", "estimator", "window", "favour"),
}


def run_experiment(
    settings: RunSettings,
    started_s: float | None = None,
    *,
    report: bool = True,
    check_footage: bool = True,
) -> dict[str, Any]:
    """Run into `settings.out` and return the summary. Bad input raises before anything is made.

    A sweep saves time by leaving out report.html, and the check of the calibration against the
    footage where another run has made it.
    """
    started_s = started_s or time.monotonic()
    running_commit()  # cached, so that a checkout during the run changes nothing
    if settings.network is None:
        network = default_network()
        settings = settings.model_copy(update={"network": network})
        if network == "sim":
            say("Not running as root, so the network is sim, a model, and not mininet.")
    if settings.network == "sim":
        from testbed.runners.sim.runner import prepare, run
    else:
        from testbed.runners.real_time.mininet import prepare, run

    check_folder_is_free(settings.out)
    check_profiles(settings)
    of_commands = check_commands(settings)
    if settings.view:
        check_window()
    for each in settings.each_device:
        check_codec(each)
        load_radio(each.radio)
    if settings.map is not None:
        checked_map(Path(settings.map))
    inputs = open_inputs(settings)
    warnings = (
        of_commands + _warnings_of(settings, inputs) + _warnings_of_saved_map(settings, inputs)
    )
    for warning in warnings:
        say(f"warning: {warning}")
    if settings.network == "mininet":
        host_quotas(settings, say)  # It refuses a host that is too slow.
    prepare(inputs)

    with stop_on_signals() as stop, claimed_folder(settings.out) as folder, ExitStack() as stack:
        write_settings(folder / "config.toml", settings)
        stack.enter_context(watching(folder, settings.view))
        with showing_progress() as progress:
            outcome = run(settings, inputs, folder, progress, stop)
        ended_s = time.monotonic()
        try:
            for own in inputs:
                save_path_record(folder / own.name, own.link, own.settings.start_delay)
        except RunError as error:
            if not any(each["error"] for each in outcome.devices):  # A full disk is named once.
                outcome.warnings.append(str(error))
        devices = summarise_devices(folder, settings, [own.sequence for own in inputs], outcome)
        if not stop.requested:
            from testbed.diagnosis.run import diagnose  # It loads Numba.

            played = [(folder / own.name, own.sequence) for own in inputs]
            outcome.warnings += diagnose(played, check_footage, devices)
        summary = build_summary(str(settings.network), outcome, devices, started_s, ended_s)
        conclude(folder, summary, warnings, report)
    return summary.model_dump()


def conclude(
    folder: Path, summary: RunSummary, earlier_warnings: list[str], report: bool = True
) -> None:
    """Save and show the summary. The report comes last, so that its failure loses nothing."""
    for warning in summary.warnings:
        say(f"warning: {warning}")
    summary.warnings = earlier_warnings + summary.warnings
    try:
        write_json(folder / "summary.json", summary.model_dump())
    except RunError as error:  # The figures can still be shown.
        summary.fail(str(error))
        say(format_summary(summary))
        return
    say(format_summary(summary))
    if not report:
        say(f"Results are in {folder}; `adaptslam report` on that folder writes its page.")
        return
    try:
        from testbed.report.run import write_run_report

        write_run_report(folder)
        say(f"Results are in {folder}; open {folder / 'report.html'}")
    except Exception as error:
        say(f"Results are in {folder}, but there is no report: {describe_failure(error)}")


def unused_settings(settings: DeviceSettings) -> list[str]:
    """A warning if settings were changed that the chosen way to offload does not use."""
    if given := settings.changed(_UNUSED[settings.offload]):
        return [f"offload {settings.offload} does NOT use {', '.join(given)}."]
    if not settings.uploads_keyframes or not (settings.policy or settings.policy_arg):
        return []
    from testbed.runners.assembly.policies import unused_by_policy

    given = settings.changed(unused_by_policy(settings))
    policy = settings.policy or settings.selectors[1]
    return [f"the policy {policy} does NOT use {', '.join(given)}."] if given else []


def _warnings_of(settings: RunSettings, inputs: list[DeviceInputs]) -> list[str]:
    warnings = []
    for number, own in enumerate(inputs, 1):
        warnings += [
            f"{own.name} has a sequence of its own, so it does NOT inherit {key}; if it should, "
            f"add --device {number}.{key}={getattr(settings, key)}."
            for key in settings.not_inherited(number)
        ]
        warnings += [*own.sequence.warnings, *_warnings_of_path(own)]
        warnings += unused_settings(own.settings)
        if settings.has_common_map and not own.settings.reaches_the_edge:
            warnings.append(f"{own.name} sends nothing, so it has NO part in the common map.")
        if settings.network == "sim" and own.settings.memory_mb:
            warnings.append("sim applies NO memory limit; it needs mininet, and root.")
        if own.settings.cpu and own.settings.device_profile == "instant":
            warnings.append("the profile instant applies NO CPU limit to a device.")
    if settings.edge_cpu and settings.edge_profile == "instant":
        warnings.append("the profile instant applies NO CPU limit to the edge.")
    return list(dict.fromkeys(warnings))


def _warnings_of_path(own: DeviceInputs) -> list[str]:
    """What the traces' readers noted, and what of the traces is not replayed as recorded."""
    link = own.link
    rates = [each for each in (link.uplink, link.downlink) if each]
    paths = [each for each in (link.delay_trace, *(rate.delay_trace for rate in rates)) if each]
    warnings = link.notes
    for key, field, what in (("rtt_ms", "delay_ms", "delay"), ("loss", "loss", "loss")):
        holders = [each.name for each in paths if getattr(each, field)]
        if getattr(link, key) is not None:
            warnings += [f"{key} replaces the {what} of {name}." for name in holders]
        elif link.delay_trace and getattr(link.delay_trace, field):
            warnings += [f"delay_trace replaces the {what} of {name}." for name in holders[1:]]
    if link.downlink and link.uplink.downlink:
        warnings.append(f"downlink_trace replaces the downlink of {link.uplink.name}.")
    if (delay := link.delay_trace) and own.settings.trace_offset + own.end_s > delay.duration_s:
        warnings.append(f"the delay trace {delay.name} is shorter than the run, and loops.")
    if link.loss_burst and not (link.up.loss.mean or link.down.loss.mean):
        warnings.append("loss_burst has NO effect, as nothing is lost; give --loss too.")
    return warnings


def _warnings_of_saved_map(settings: RunSettings, inputs: list[DeviceInputs]) -> list[str]:
    """Loads the map as the edge will, so that a run refuses what its edge would."""
    if settings.map is None:
        return []
    from testbed.runners.compiling import warm_up_edge

    warm_up_edge(False, say)
    atlas = atlas_of_map(Path(settings.map), settings.seed)
    unfit = (own for own in inputs if not atlas.accepts(own.sequence.rig))
    return [unfit_for(settings.map, own.name) for own in unfit]
