"""Expands experiments into runs. The plan is what `sweep.json` holds."""

import hashlib
import itertools
import json
import math
import os
import re
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from testbed.errors import InputError
from testbed.settings.model import FIRST_RELEASE, RunSettings, make_settings
from testbed.sweep.file import Experiment, Value
from testbed.sweep.locate import Locator

# At a minute each, this many runs take over two months.
MAX_RUNS = 100_000
DEFAULT_REFERENCE = "adaptslam"


class Cell(BaseModel):
    """One label of each axis, and the names of its runs by trial."""

    labels: dict[str, str]
    runs: list[str]


class PlannedExperiment(BaseModel):
    name: str
    title: str
    description: str
    changes: list[str]
    axes: dict[str, list[str]]
    compare: str | None
    x: str | None
    reference: str | None
    metric: str
    cells: list[Cell]


class Plan(BaseModel):
    """`runs` gives each run's options by its name. Experiments share runs with equal settings."""

    format: Literal[1] = 1
    title: str
    experiments: list[PlannedExperiment]
    runs: dict[str, dict[str, Any]]
    defaults: dict[str, Any] = {}  # those that the sweep began with, where they have changed since


def make_plan(
    title: str,
    experiments: list[Experiment],
    data: Path | None,
    trials: int | None = None,
    defaults: dict[str, Any] | None = None,
) -> Plan:
    count = sum((trials or e.trials) * math.prod(map(len, e.axes.values())) for e in experiments)
    if count > MAX_RUNS:
        raise InputError(f"the sweep has {count:,} runs, and the limit is {MAX_RUNS:,}")
    plan = Plan(title=title, experiments=[], runs={}, defaults=defaults or {})
    locator = Locator(data)
    for experiment in experiments:
        try:
            _add(plan, experiment, locator, trials or experiment.trials)
        except InputError as error:
            raise InputError(f"{experiment.source}: {error}") from None
    # Trial by trial: a sweep that is cut short is still balanced, and drift hits all cells alike.
    plan.runs = dict(sorted(plan.runs.items(), key=lambda run: run[1]["seed"]))
    return plan


def _add(plan: Plan, experiment: Experiment, locator: Locator, trials: int) -> None:
    def located(value: Value) -> dict[str, Any]:
        return locator.located(value.options, value.folder)

    common = plan.defaults | located(experiment.common)
    axes = {
        name: dict(zip(_short(name, values), map(located, values), strict=True))
        for name, values in experiment.axes.items()
    }
    cells: dict[str, Cell] = {}
    in_cells: set[str] = set()
    for combination in itertools.product(*axes.values()):
        labels = dict(zip(axes, combination, strict=True))
        options = _combined(common, {name: axes[name][label] for name, label in labels.items()})
        first = _settings(options)
        runs = [_settings(options | {"seed": first.seed + trial}) for trial in range(trials)]
        names = [run_name(settings) for settings in runs]
        if names[0] in cells:
            raise InputError(f"{cells[names[0]].labels} and {labels} give the same settings")
        if not in_cells.isdisjoint(names):
            raise InputError("cells that differ only in seed would share runs; use trials instead")
        in_cells.update(names)
        cells[names[0]] = Cell(labels=labels, runs=names)
        for name, settings in zip(names, runs, strict=True):
            plan.runs[name] = settings.model_dump(mode="json", exclude_none=True)

    layout = experiment.layout
    varied = [name for name in axes if len(axes[name]) > 1]
    others = [name for name in varied if name != layout.x]
    compare = layout.compare or next(
        iter([name for name in others if name.endswith(("selector", "estimator"))] or others), None
    )
    x = layout.x if layout.x in varied else next((n for n in varied if n != compare), layout.x)
    offered = list(axes[compare]) if compare else []
    # `--set` may have taken the file's reference away.
    if layout.reference not in (None, *offered) and not experiment.changes:
        raise InputError(f"report.reference {layout.reference!r} is not a value of {compare}")
    references = [label for label in (layout.reference, DEFAULT_REFERENCE) if label in offered]
    name, taken = _slug(experiment.source.stem), {each.name for each in plan.experiments}
    while name in taken:
        name += f"-{len(plan.experiments) + 1}"
    planned = PlannedExperiment(
        name=name,
        title=experiment.title,
        description=experiment.description,
        changes=list(experiment.changes),
        axes={axis: list(values) for axis, values in axes.items()},
        compare=compare,
        x=x,
        reference=next(iter(references or offered), None),
        metric=layout.metric,
        cells=list(cells.values()),
    )
    plan.experiments.append(planned)


def _short(axis: str, values: list[Value]) -> list[str]:
    """The labels, with paths cut to their last part where that keeps them apart."""
    short = [
        Path(value.label).name or value.label
        if value.options == {axis: value.label}
        else value.label
        for value in values
    ]
    return short if len(set(short)) == len(short) else [value.label for value in values]


def _combined(common: dict[str, Any], by_axis: dict[str, dict[str, Any]]) -> dict[str, Any]:
    options, owners = dict(common), dict[str, str]()
    for axis, own in by_axis.items():
        for key in own:
            if owners.setdefault(key, axis) != axis:
                raise InputError(f"the axes {owners[key]} and {axis} both set {key}")
        options |= own
    if "out" in options:
        raise InputError("a sweep names the folders of its runs itself; remove 'out'")
    if "selector" in owners and {"local_selector", "global_selector"} <= set(options):
        raise InputError("selector has no effect, as local_selector and global_selector are set")
    return options


def _settings(options: dict[str, Any]) -> RunSettings:
    return make_settings({"network": "mininet" if os.geteuid() == 0 else "sim"} | options)


def run_name(settings: RunSettings) -> str:
    """A name that follows from the settings alone, by which a sweep knows a run again."""
    local, remote = settings.selectors
    # Without defaults, so that a later release can add options and still resume.
    essence = settings.model_dump(mode="json", exclude_defaults=True)
    essence |= {"local_selector": local, "global_selector": remote}
    essence |= (chosen := {key: getattr(settings, key) for key in FIRST_RELEASE})
    if chosen == FIRST_RELEASE:  # a name of that release goes on meaning what it did
        essence = {key: value for key, value in essence.items() if key not in chosen}
    if not settings.device:
        essence.pop("selector", None)
    digest = hashlib.sha256(json.dumps(essence, sort_keys=True).encode()).hexdigest()[:10]
    selectors = dict.fromkeys((local, remote))
    words = [Path(settings.sequence).name, settings.sensor, *selectors, f"seed{settings.seed}"]
    return "_".join([*map(_slug, words), digest])


def _slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:40] or "x"
