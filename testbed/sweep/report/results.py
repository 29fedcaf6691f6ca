"""Gathers what a sweep's runs left, cell by cell."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from testbed.errors import InputError
from testbed.report.metrics import SCORE, measure
from testbed.results.run_files import DeviceFiles
from testbed.results.summary_scores import complete_scores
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
    summary: dict[str, Any] = field(default_factory=dict)
    figures: list[dict[str, float | None]] = field(default_factory=list)

    def value(self, metric: str) -> float | None:
        """The mean over the devices of a complete run, if every device has the figure."""
        values = [device[metric] for device in self.figures]
        known = [value for value in values if value is not None]
        return fmean(known) if self.status == "complete" and 0 < len(known) == len(values) else None


@dataclass(frozen=True)
class CellResult:
    labels: dict[str, str]
    trials: list[Trial]

    def by_seed(self, metric: str) -> dict[int, float]:
        values = {trial.options["seed"]: trial.value(metric) for trial in self.trials}
        return {seed: value for seed, value in values.items() if value is not None}

    def values(self, metric: str) -> list[float]:
        return list(self.by_seed(metric).values())

    def mean(self, metric: str) -> float | None:
        return fmean(values) if (values := self.values(metric)) else None

    def count(self, status: str) -> int:
        return sum(trial.status == status for trial in self.trials)

    def without(self, metric: str) -> int:
        """Complete runs that gave no figure, as when tracking never started."""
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
        """What it is judged by: its own metric, and the all-frames score if any run has one."""
        scored = any(trial.value(SCORE) is not None for trial in self.trials)
        return list(dict.fromkeys([self.plan.metric, *[SCORE] * scored]))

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


def figures_of(folder: Path, summary: dict[str, Any]) -> list[dict[str, float | None]]:
    """The metrics of each device of a run, with the scores that its release did not yet give."""
    for number, entry in enumerate(summary["devices"], 1):
        with suppress(InputError):  # the figures that the run gave itself still hold
            complete_scores(DeviceFiles(folder / f"device-{number}", entry))
    return [measure(entry | {"joint": summary.get("joint")}) for entry in summary["devices"]]


def _trial(name: str, options: dict[str, Any], folder: SweepFolder) -> Trial:
    outcome, own = folder.outcome(name), folder.runs / name
    if outcome is None:
        return Trial(name, own, options, "pending")
    try:
        summary = json.loads((own / "summary.json").read_bytes())
        figures = figures_of(own, summary)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = outcome.error or f"its summary.json cannot be read: {error}"
        return Trial(name, own, options, "failed", cause, outcome.host)
    return Trial(name, own, options, outcome.status, outcome.error, outcome.host, summary, figures)
