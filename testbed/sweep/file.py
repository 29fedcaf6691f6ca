"""Reads sweep files, and narrows them by the command line's `--set`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from testbed.errors import InputError
from testbed.report.metrics import METRICS
from testbed.report.options import ReportOptions
from testbed.settings.model import POLICY_ARG, RunSettings
from testbed.sweep.draws import DrawRules
from testbed.text.toml import read_toml

MAX_INCLUDE_DEPTH = 8
_DRAW_RULES = (
    "[draw] takes true or false for seed, start_frame, window_phase and trace_offset, or a range: "
    "1 to 10,000 frames for start_frame, up to 86,400 s for trace_offset, or 3,600 s "
    "for start_delay"
)


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Layout(_Table):
    """The file's `[report]` table. What it leaves out is chosen from the axes."""

    compare: str | None = None
    x: str | None = None
    reference: str | None = None
    metric: str = "ate_final_m"
    also: list[str] = []
    width: str | None = None
    columns: list[str] = []
    labels: dict[str, str] = {}


class _Document(_Table):
    format: Annotated[int, Field(ge=1, le=1)] = 1
    title: str | None = None
    description: str = ""
    trials: Annotated[int, Field(ge=1)] = 1
    include: list[str] = []
    settings: dict[str, Any] = {}
    grid: dict[str, Any] = {}
    draw: DrawRules = DrawRules()
    report: Layout = Layout()


@dataclass(frozen=True)
class Value:
    """One value of an axis: its label, its run options, and the folder their paths start from."""

    label: str
    options: Mapping[str, Any]
    folder: Path


@dataclass(frozen=True)
class Experiment:
    source: Path
    title: str
    description: str
    trials: int
    common: Value
    axes: Mapping[str, list[Value]]
    layout: Layout
    draw: DrawRules
    changes: tuple[str, ...] = ()


def read_sweep(path: Path, parents: tuple[Path, ...] = ()) -> tuple[str, list[Experiment]]:
    """The file's title, and its experiment or those of the files that it includes."""
    if path.resolve() in parents or len(parents) > MAX_INCLUDE_DEPTH:
        raise InputError(f"{path} includes itself, or its includes are nested too deeply")
    document = _read_document(path)
    title = document.title or path.stem
    if document.include:
        if own := document.model_fields_set - {"format", "title", "include"}:
            raise InputError(f"{path}: a file with 'include' cannot have {min(own)!r} as well")
        parts = [read_sweep(path.parent / n, (*parents, path.resolve())) for n in document.include]
        return title, [experiment for _, experiments in parts for experiment in experiments]
    if not (document.settings or document.grid):
        raise InputError(f"{path}: has neither [settings] nor [grid], so there is nothing to run")

    common = Value("", _with_underscores(document.settings, path), path.parent)
    axes = {
        name: _read_axis(name, values, path)
        for name, values in _with_underscores(document.grid, path).items()
    }
    if both := set(axes).intersection(common.options):
        raise InputError(f"{path}: {min(both)} is in both [settings] and [grid]")
    layout = _checked_layout(document.report, axes, path)
    description = " ".join(document.description.split())
    trials, draw = document.trials, document.draw
    return title, [Experiment(path, title, description, trials, common, axes, layout, draw)]


def narrow(experiments: list[Experiment], changes: list[str]) -> list[Experiment]:
    """Apply each `KEY=A,B`: it picks values of an axis by label, or replaces or adds an axis."""
    for change in changes:
        key, equals, text = change.partition("=")
        key = key.strip().replace("-", "_")
        # A file's name may hold commas.
        labels = [text] if _exists(text) else [label.strip() for label in text.split(",")]
        if not (equals and all(labels)) or len(set(labels)) < len(labels):
            raise InputError(f"--set takes KEY=A,B with each value once, and not {change!r}")
        is_option = _is_option(key)
        if not (is_option or any(key in experiment.axes for experiment in experiments)):
            raise InputError(f"--set {change}: {key!r} is neither a run option nor an axis")
        experiments = [
            _narrowed(experiment, key, labels)
            if is_option or key in experiment.axes
            else experiment
            for experiment in experiments
        ]
    return experiments


def _is_option(key: str) -> bool:
    return key in RunSettings.model_fields or key.startswith(POLICY_ARG)


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except OSError:
        return False


def _narrowed(experiment: Experiment, key: str, labels: list[str]) -> Experiment:
    known = {value.label: value for value in experiment.axes.get(key, [])}
    if not _is_option(key) and (unknown := set(labels) - set(known)):
        raise InputError(f"--set: {key} has no value {min(unknown)!r}; it has {', '.join(known)}")
    values = [known.get(label) or Value(label, {key: label}, Path.cwd()) for label in labels]
    common = {name: value for name, value in experiment.common.options.items() if name != key}
    return replace(
        experiment,
        common=replace(experiment.common, options=common),
        axes={**experiment.axes, key: values},
        changes=(*experiment.changes, f"{key} = {', '.join(labels)}"),
    )


def _read_document(path: Path) -> _Document:
    try:
        return _Document.model_validate(read_toml(path))
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"][:2]))
        if key.startswith("draw."):
            raise InputError(f"{path}: {key} is {fault['input']!r}, but {_DRAW_RULES}") from None
        if fault["type"] != "extra_forbidden":
            raise InputError(f"{path}: {key}: {fault['msg'].lower()}") from None
        is_option = key.replace("-", "_") in RunSettings.model_fields
        hint = "; run options go under [settings] or [grid]" if is_option else ""
        raise InputError(f"{path}: unknown key {key!r}{hint}") from None


def _with_underscores(table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    renamed = {key.replace("-", "_"): value for key, value in table.items()}
    if len(renamed) < len(table):
        raise InputError(f"{path}: a key is given twice, once with - and once with _")
    if "trials" in renamed:
        raise InputError(f"{path}: trials belongs at the top of the file, before any [table]")
    if isinstance(renamed.get("policy_arg"), dict):  # each argument is a setting or an axis
        renamed |= {POLICY_ARG + key: value for key, value in renamed.pop("policy_arg").items()}
    return renamed


def _read_axis(name: str, entries: Any, path: Path) -> list[Value]:
    if not isinstance(entries, list) or not entries:
        raise InputError(f"{path}: grid.{name} must be a list of one value or more")
    values: dict[str, Value] = {}
    for entry in entries:
        options = _with_underscores(entry, path) if isinstance(entry, dict) else {name: entry}
        label = options.pop("label", None) if isinstance(entry, dict) else entry
        if label is None or label == "":
            raise InputError(f"{path}: every value or table of grid.{name} needs a label")
        label = str(label).lower() if isinstance(label, bool) else str(label)
        if label in values:
            raise InputError(f"{path}: grid.{name} has {label!r} twice")
        values[label] = Value(label, options, path.parent)
    return list(values.values())


def _checked_layout(layout: Layout, axes: Mapping[str, list[Value]], path: Path) -> Layout:
    names = {key: getattr(layout, key) for key in ("compare", "x") if getattr(layout, key)}
    names = {key: name.replace("-", "_") for key, name in names.items()}
    for key, name in names.items():
        if name not in axes:
            raise InputError(f"{path}: report.{key} is {name!r}, which is not an axis of [grid]")
    if len(set(names.values())) < len(names):
        raise InputError(f"{path}: report.compare and report.x are the same axis")
    for key, metrics in (("metric", [layout.metric]), ("also", layout.also)):
        if not METRICS.keys() >= set(metrics):
            raise InputError(f"{path}: report.{key} must be one of {', '.join(METRICS)}")
    try:
        ReportOptions.checked(layout.width, layout.columns, layout.labels)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return layout.model_copy(update=names)
