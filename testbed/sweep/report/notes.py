"""What a reader must know of some runs before quoting a figure."""

from typing import Any

from testbed.results.summary_terms import link_was_ample
from testbed.settings.model import RunSettings
from testbed.sweep.report.results import Trial


def shared_options(options: list[dict[str, Any]]) -> str:
    """A sentence on the options that differ from the defaults and are the same throughout."""
    defaults = RunSettings().model_dump()
    shared = [
        f"{key} = {value}"
        for key, value in options[0].items()
        if (value != defaults.get(key) or key == "trace")
        and all(other.get(key) == value for other in options)
    ]
    return f"In every run: {', '.join(shared) or 'the defaults'}."


def notes_on(trials: list[Trial]) -> list[str]:
    notes = []
    complete = [trial for trial in trials if trial.status == "complete"]
    devices = [device for trial in complete for device in trial.summary["devices"]]
    if rendered := sorted({str(each.get("sequence")) for each in devices if each.get("rendered")}):
        notes.append(f"The images of {', '.join(rendered)} are rendered, not recorded.")
    simulated = [trial for trial in complete if trial.options["network"] == "sim"]
    if simulated:
        notes.append(
            "Under sim, latencies are timed with no CPU limit, beside any runs in parallel."
        )
    if any(trial.options.get("cpu") or trial.options.get("memory_mb") for trial in simulated):
        notes.append("The CPU and memory limits in these settings were NOT applied under sim.")
    if unlimited := sum(all(map(link_was_ample, each.summary["devices"])) for each in complete):
        notes.append(f"In {unlimited} of {len(complete)} runs the link never held anything back.")
    if narrowed := sum(bool(trial.value("narrowed_selections")) for trial in complete):
        notes.append(f"In {narrowed} runs a search, such as brute force, narrowed its candidates.")
    if len(hosts := {trial.host for trial in complete}) > 1:
        notes.append(f"The runs come from {len(hosts)} machines, whose speeds may differ.")
    if len(versions := {str(trial.summary.get("version")) for trial in complete}) > 1:
        notes.append(f"The runs come from several versions: {', '.join(sorted(versions))}.")
    if older := sum(any("offload" not in each for each in t.summary["devices"]) for t in complete):
        notes.append(
            f"The first release made {older} of the runs. It recorded no pose age, shown poses, "
            "jumps or downlink load, and its live ATE counts a change of world as error."
        )
    return notes
