"""Gathers a sweep's runs into cells and experiments."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

from testbed.errors import InputError
from testbed.report.caveats import caveats_of, computes_instantly
from testbed.report.metrics import SCORE, Measurements, measure
from testbed.results.limits import advice_on
from testbed.results.run_files import DeviceFiles
from testbed.results.schema import RunSummary, load_summary
from testbed.results.summary_scores import complete_scores
from testbed.settings.model import RunSettings
from testbed.sweep.folder import SweepFolder
from testbed.sweep.plan import Plan, PlannedExperiment


@dataclass(frozen=True)
class Trial:
    """One run. Its status is `complete`, `failed`, `pending` or, outside a sweep, `interrupted`."""

    name: str
    folder: Path
    options: dict[str, Any]
    status: str
    error: str | None = None
    host: str = ""
    summary: RunSummary = field(default_factory=RunSummary)

    @cached_property
    def measurements(self) -> list[Measurements]:
        """The metrics of each device."""
        return [measure(device, self.summary) for device in self.summary.devices]

    def value(self, metric: str) -> float | None:
        """The mean over the devices of a complete run, if every device has that number."""
        values = [device[metric] for device in self.measurements]
        known = [value for value in values if isinstance(value, int | float)]
        return fmean(known) if self.status == "complete" and 0 < len(known) == len(values) else None


@dataclass(frozen=True)
class CellResult:
    labels: dict[str, str]
    trials: list[Trial]

    def values(self, metric: str) -> list[float]:
        return [value for trial in self.trials if (value := trial.value(metric)) is not None]

    def mean(self, metric: str) -> float | None:
        return fmean(values) if (values := self.values(metric)) else None

    def count(self, status: str) -> int:
        return sum(trial.status == status for trial in self.trials)

    def without(self, metric: str) -> int:
        """Complete runs that gave no value, as when tracking never started."""
        return self.count("complete") - len(self.values(metric))


@dataclass(frozen=True)
class ExperimentResult:
    plan: PlannedExperiment
    cells: list[CellResult]

    @property
    def panel_axes(self) -> list[str]:
        """The varied axes that are neither compared nor along x."""
        axes, shown = self.plan.axes, (self.plan.compare, self.plan.x)
        return [name for name in axes if name not in shown and len(axes[name]) > 1]

    @property
    def row_axes(self) -> list[str]:
        """The axes that tell the cells apart, the compared one last."""
        return [*self.panel_axes, *filter(None, (self.plan.x, self.plan.compare))]

    @property
    def trials(self) -> list[Trial]:
        return [trial for cell in self.cells for trial in cell.trials]

    @property
    def metrics(self) -> list[str]:
        """Its own metric, then the all-frames score and the plan's others if any run has them."""
        further = (SCORE, *self.plan.also)
        measured = [key for key in further if any(cell.values(key) for cell in self.cells)]
        return list(dict.fromkeys([self.plan.metric, *measured]))

    def grouped(self, axes: list[str]) -> dict[tuple[str, ...], list[CellResult]]:
        """The cells by their labels on these axes, all in the order of the sweep file."""
        order = self.plan.axes
        groups: dict[tuple[str, ...], list[CellResult]] = {}
        for cell in sorted(
            self.cells, key=lambda c: [order[a].index(c.labels[a]) for a in [*axes, *self.row_axes]]
        ):
            groups.setdefault(tuple(cell.labels[axis] for axis in axes), []).append(cell)
        return groups


def gather(plan: Plan, folder: SweepFolder) -> list[ExperimentResult]:
    trials = {name: _trial(name, options, folder) for name, options in plan.runs.items()}
    return [
        ExperimentResult(
            experiment,
            [CellResult(c.labels, [trials[name] for name in c.runs]) for c in experiment.cells],
        )
        for experiment in plan.experiments
    ]


def _trial(name: str, options: dict[str, Any], folder: SweepFolder) -> Trial:
    outcome, own = folder.outcome(name), folder.runs / name
    if outcome is None:
        return Trial(name, own, options, "pending")
    try:
        summary = load_summary(own)
    except InputError as error:
        return Trial(name, own, options, "failed", outcome.error or str(error), outcome.host)
    for number, entry in enumerate(summary.devices, 1):
        with suppress(InputError):  # the summary's own values still hold
            complete_scores(DeviceFiles(own / f"device-{number}", entry))
    return Trial(name, own, options, outcome.status, outcome.error, outcome.host, summary)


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
    """What a reader must know of these runs before quoting a result."""
    notes = caveats_of(trial.summary for trial in trials)
    complete = [trial for trial in trials if trial.status == "complete"]
    instant = [trial for trial in complete if computes_instantly(trial.summary)]
    if instant:
        notes.append(
            f"In {len(instant)} runs computing takes no simulated time, so its latencies are the "
            "host's, with no CPU limit and beside any runs in parallel."
        )
    if any(trial.options.get("cpu") or trial.options.get("memory_mb") for trial in instant):
        notes.append("The CPU and memory limits in these settings were NOT applied under sim.")
    devices = [trial.summary.devices for trial in complete]
    worst = Counter(
        limit
        for own in devices
        for limit in dict.fromkeys(each.limited_by[0] for each in own if each.limited_by)
    )
    for limit, count in worst.most_common():
        advice = " ".join(advice_on([limit]))
        notes.append(f"In {count} of {len(complete)} runs the worst limit was {limit}. {advice}")
    if ample := sum(all(each.link_was_ample for each in own) for own in devices):
        notes.append(f"In {ample} of {len(complete)} runs the link never held anything back.")
    if narrowed := sum(bool(trial.value("narrowed_selections")) for trial in complete):
        notes.append(f"In {narrowed} runs a search, such as brute force, narrowed its candidates.")
    if len(hosts := {trial.host for trial in complete}) > 1:
        notes.append(f"The runs come from {len(hosts)} machines, whose speeds may differ.")
    if older := sum(any(each.is_from_first_release for each in own) for own in devices):
        notes.append(
            f"The first release made {older} of the runs. It recorded no pose age, shown poses, "
            "jumps or downlink load, and its live ATE counts a change of coordinate frame as error."
        )
    return notes
