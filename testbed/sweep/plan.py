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
from testbed.settings.built_in import path_within
from testbed.settings.model import (
    FIRST_RELEASE,
    RunSettings,
    default_network,
    implied_before_profiles,
    make_settings,
)
from testbed.sweep.draws import SEED_ONLY, Drawer, given_keys
from testbed.sweep.file import Experiment, Value
from testbed.sweep.locate import Locator

# At a minute each, this many runs take over two months.
MAX_RUNS = 100_000
DEFAULT_REFERENCE = "adaptslam"
_METHODS = ("selector", "policy", "estimator")  # the axes that are compared, unless one is named


class Cell(BaseModel):
    """One label of each axis, and the names of its runs by trial."""

    labels: dict[str, str]
    runs: list[str]
    drawn: list[str] = ["seed"]  # the settings that its trials draw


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
    also: list[str] = []
    width: str | None = None
    columns: list[str] = []
    labels: dict[str, str] = {}
    cells: list[Cell]


class Plan(BaseModel):
    """`runs` gives each run's options by its name. Experiments share runs with equal settings."""

    format: Literal[1] = 1
    title: str
    experiments: list[PlannedExperiment]
    runs: dict[str, dict[str, Any]]
    defaults: dict[str, Any] = {}  # those that the sweep began with, where they have changed since
    # True also if the key is missing. Trials then draw only the seed, and sim computes in no time.
    begun_by_old_release: bool = True


def make_plan(
    title: str,
    experiments: list[Experiment],
    data: Path | None,
    trials: int | None = None,
    earlier: Plan | None = None,
) -> Plan:
    """The runs of these experiments. It goes on from the `earlier` plan of the same folder."""
    count = sum((trials or e.trials) * math.prod(map(len, e.axes.values())) for e in experiments)
    if count > MAX_RUNS:
        raise InputError(f"the sweep has {count:,} runs, and the limit is {MAX_RUNS:,}")
    plan = Plan(title=title, experiments=[], runs={}, begun_by_old_release=False)
    if earlier is not None:
        first = any(FIRST_RELEASE.keys() - options.keys() for options in earlier.runs.values())
        plan.defaults = FIRST_RELEASE if first else earlier.defaults
        plan.begun_by_old_release = earlier.begun_by_old_release
    locator, drawer = Locator(data), Drawer()
    for experiment in experiments:
        try:
            _add(plan, experiment, locator, drawer, trials or experiment.trials)
        except InputError as error:
            raise InputError(f"{experiment.source}: {error}") from None
    # Trial by trial: a sweep that is cut short is still balanced, and drift hits all cells alike.
    cells = [cell for experiment in plan.experiments for cell in experiment.cells]
    trial_of = {name: trial for cell in cells for trial, name in enumerate(cell.runs)}
    plan.runs = dict(sorted(plan.runs.items(), key=lambda run: trial_of[run[0]]))
    return plan


def _add(plan: Plan, experiment: Experiment, locator: Locator, drawer: Drawer, trials: int) -> None:
    def located(value: Value) -> dict[str, Any]:
        return locator.located(value.options, value.folder)

    common = plan.defaults | located(experiment.common)
    axes = {
        name: dict(zip(_short(name, values), map(located, values), strict=True))
        for name, values in experiment.axes.items()
    }
    layout = experiment.layout
    varied = [name for name in axes if len(axes[name]) > 1]
    others = [name for name in varied if name != layout.x]
    compare = layout.compare or next(
        iter([name for name in others if name.endswith(_METHODS)] or others), None
    )
    x = layout.x if layout.x in varied else next((n for n in varied if n != compare), layout.x)

    rules = SEED_ONLY if plan.begun_by_old_release else experiment.draw
    # What one of the compared values pins is pinned for all, or their trials would not be pairs.
    pinned = {key for own in axes.get(compare or "", {}).values() for key in given_keys(own)}
    cells: dict[str, Cell] = {}
    in_cells: set[str] = set()
    for combination in itertools.product(*axes.values()):
        labels = dict(zip(axes, combination, strict=True))
        options = _combined(common, {name: axes[name][label] for name, label in labels.items()})
        options = {"network": default_network()} | options
        implied = implied_before_profiles(options["network"]) if plan.begun_by_old_release else {}
        given = make_settings(implied | options)
        drawn = rules.drawn(pinned | given_keys(options))
        runs = [
            make_settings(implied | options | drawer.options(given, trial, rules, drawn))
            for trial in range(trials)
        ]
        names = [run_name(settings, implied) for settings in runs]
        if (key := run_name(given, implied)) in cells:
            raise InputError(f"{cells[key].labels} and {labels} give the same settings")
        if len(set(names)) < trials:
            raise InputError("two trials would be the same run; pin less, or have fewer trials")
        if not in_cells.isdisjoint(names):
            raise InputError("cells that differ only in seed would share runs; use trials instead")
        in_cells.update(names)
        cells[key] = Cell(labels=labels, runs=names, drawn=drawn)
        for name, settings in zip(names, runs, strict=True):
            plan.runs[name] = settings.model_dump(mode="json", exclude_none=True)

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
        **layout.model_dump(include={"also", "width", "columns", "labels"}),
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


def run_name(settings: RunSettings, implied: dict[str, Any]) -> str:
    """A name that follows from the settings alone, by which a sweep knows a run again.

    Settings that have their `implied` values do not count, as the sweep's release lacked them.
    """
    local, remote = settings.selectors
    # Without defaults, so that a later release can add options and still resume.
    essence = settings.model_dump(mode="json", exclude_defaults=True)
    essence = {key: value for key, value in essence.items() if (key, value) not in implied.items()}
    essence |= {"local_selector": local, "global_selector": remote}
    essence |= (chosen := {key: getattr(settings, key) for key in FIRST_RELEASE})
    if chosen == FIRST_RELEASE:  # a name of that release goes on meaning what it did
        essence = {key: value for key, value in essence.items() if key not in chosen}
    if not settings.device:
        essence.pop("selector", None)
    # A policy's file may have been edited since the sweep last ran.
    policies = {path_within("policy", own.policy or "")[0] for own in settings.each_device}
    if files := sorted(each for each in policies if each.endswith(".py") and os.path.isfile(each)):
        essence["policy_files"] = [hashlib.sha256(Path(f).read_bytes()).hexdigest() for f in files]
    digest = hashlib.sha256(json.dumps(essence, sort_keys=True).encode()).hexdigest()[:10]
    selectors = dict.fromkeys((local, Path(settings.policy or remote).name))
    words = [Path(settings.sequence).name, settings.sensor, *selectors, f"seed{settings.seed}"]
    return "_".join([*map(_slug, words), digest])


def _slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:40] or "x"
