"""`adaptslam compare`: separate runs side by side, in one table, one figure and one page."""

import json
import os
import textwrap
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.report.caveats import caveats_of
from testbed.report.metrics import METRICS, MISSING, RADIUS, SCORE, Measurements, number_range
from testbed.report.options import ReportOptions
from testbed.report.page import Page
from testbed.report.plotting import (
    Plot,
    is_narrow,
    letters_in,
    make_logarithmic,
    needs_log_axis,
    new_figure,
    series_fill,
    series_line,
)
from testbed.report.run import results_table, stage_table
from testbed.report.run_figures import label_all_frames, plot_errors
from testbed.results.folder import check_folder_is_writable, write_json
from testbed.results.run_files import DeviceFiles, load_run
from testbed.results.schema import RunSummary
from testbed.scoring.all_frames import DISTANCES
from testbed.settings.model import (
    FIRST_RELEASE,
    DeviceSettings,
    implied_before_profiles,
    make_settings,
    predates_profiles,
)
from testbed.sweep.report.common_frames import different_frames, share_of_devices
from testbed.sweep.report.export import Rows, axis_column, write_rows
from testbed.sweep.report.results import Trial, notes_on, shared_options
from testbed.system.paths import make_folder
from testbed.system.progress import say
from testbed.text.files import read_text
from testbed.text.toml import read_toml

LIST_FILE = "compare.json"
_MOST_LABELLED_SETTINGS = 3  # beyond these, a folder's name is the clearer label
_IN_SUMMARY = ("sequence", "sensor", "local_selector", "global_selector", "estimator")
_SELF_EXPLANATORY = ("sequence", "sensor", "selector", "global_selector", "trace", "network")
_BARS = ("ate_final_m", SCORE, "tracking_p50_ms")
_BAR_IN, _CURVE_IN = 0.3, 2.4


@dataclass(frozen=True)
class Entry:
    """One device of one run: a row of the comparison."""

    trial: Trial
    place: int
    files: DeviceFiles
    settings: dict[str, Any]

    @property
    def measured(self) -> Measurements:
        return self.trial.measurements[self.place]

    def name(self, options: ReportOptions) -> str:
        run = options.label(self.trial.name)
        return f"{run}, device {self.place + 1}" if self.trial.measurements[1:] else run


@dataclass(frozen=True)
class Runs:
    trials: list[Trial]
    entries: list[Entry]

    @cached_property
    def differing(self) -> dict[str, list[str]]:
        """Each setting that is not the same throughout, with its value in every entry."""
        keys = dict.fromkeys(key for entry in self.entries for key in entry.settings)
        values = {key: [_text(entry.settings.get(key)) for entry in self.entries] for key in keys}
        return {key: _short(own) for key, own in values.items() if len(set(own)) > 1}

    def labels(self, options: ReportOptions) -> list[str]:
        """For figures: the settings that differ, if a few tell all apart and no run is labelled."""

        def setting(key: str, value: str) -> str:
            named = "" if key in _SELF_EXPLANATORY else f"{options.axis_heading(key)}: "
            return named + options.label(value)

        labels = [
            "; ".join(setting(key, own[index]) for key, own in self.differing.items())
            for index in range(len(self.entries))
        ]
        few = 0 < len(self.differing) <= _MOST_LABELLED_SETTINGS
        renamed = any(trial.name in options.labels for trial in self.trials)
        if few and len(set(labels)) == len(labels) and not renamed:
            return labels
        return [entry.name(options) for entry in self.entries]


def compare_runs(
    folders: list[Path], out: Path, options: ReportOptions | None = None
) -> dict[str, Any]:
    """Write the comparison into `out`, and show its table. Returns the page's path and the rows."""
    options = options or ReportOptions()
    check_folder_is_writable(out)
    if out.is_dir() and any(out.iterdir()) and not (out / LIST_FILE).is_file():
        raise InputError(f"{out} is not empty and holds no comparison; name another --out")
    # `compare results/* --out results/all` finds its own folder the second time.
    runs = read_runs([each for each in folders if each.resolve() != out.resolve()])
    keys = {"Run": [entry.name(options) for entry in runs.entries]}
    for key, values in runs.differing.items():
        keys[options.axis_heading(key)] = list(map(options.label, values))
    if any(trial.status != "complete" for trial in runs.trials):
        keys["Status"] = [entry.trial.status for entry in runs.entries]
    table = results_table(options, keys, [entry.measured for entry in runs.entries])
    rows, cautions = _rows(runs), _cautions(runs, options)
    single = "These are single runs, and another trial gives other results. A sweep repeats them."
    remarks = [*cautions, *notes_on(runs.trials), single]

    make_folder(out)
    places = [os.path.relpath(trial.folder.resolve(), out.resolve()) for trial in runs.trials]
    write_json(out / LIST_FILE, {"format": 1, "runs": places})
    write_rows(out / "results.csv", rows)
    page = Page(out, options).write(
        "compare.html",
        title=f"AdaptSLAM: {len(places)} run{'s' * (len(places) > 1)} compared",
        shared=shared_options([entry.settings for entry in runs.entries]),
        remarks=remarks,
        caveats=cautions + caveats_of(trial.summary for trial in runs.trials),
        draw=_figure,
        comparison=runs,
        results=table,
        stages=stage_table(
            options, {each.name(options): each.files.entry for each in runs.entries}
        ),
        reports={
            trial.name: f"{place}/report.html"
            for place, trial in zip(places, runs.trials, strict=True)
            if (trial.folder / "report.html").is_file()
        },
    )
    say("\n".join([table.text(), *(f"note: {remark}" for remark in remarks), f"Open {page}"]))
    return {"format": 1, "report": str(page), "rows": rows.rows}


def compared_folders(out: Path) -> list[Path]:
    """The runs of the comparison in `out`."""
    try:
        return [out / place for place in json.loads(read_text(out / LIST_FILE))["runs"]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{out / LIST_FILE}: is damaged: {error}") from None


def read_runs(folders: list[Path]) -> Runs:
    """The runs in the order given. Any folder that holds no run is refused."""
    places = [Path(os.path.abspath(folder)) for folder in folders]
    if len({place.resolve() for place in places}) < len(places):
        twice = next(p for p in places if sum(p.resolve() == q.resolve() for q in places) > 1)
        raise InputError(f"{twice} is given twice")
    trials, entries = [], []
    for folder, place, name in zip(folders, places, _short(list(map(str, places))), strict=True):
        summary, devices = load_run(folder)
        settings = _settings(folder, summary)
        common = (settings[0] if settings else {}) | {"network": summary.network}
        trials.append(Trial(name, place, common, str(summary.status), summary.error, "", summary))
        for index, own in enumerate(zip(devices, settings, strict=True)):
            entries.append(Entry(trials[-1], index, *own))
    if not entries:
        raise InputError("none of these runs has a device")
    return Runs(trials, entries)


def _settings(folder: Path, summary: RunSummary) -> list[dict[str, Any]]:
    """What each device ran with. Without config.toml, the little that the summary says."""
    path, devices = folder / "config.toml", summary.devices
    stored = read_toml(path) if path.is_file() else {}
    known = [
        {key: getattr(device, key) for key in _IN_SUMMARY}
        | {"trace": device.link.trace, "network": summary.network}
        for device in devices
    ]
    if not stored:
        return known
    implied = implied_before_profiles(summary.network) if predates_profiles(stored) else {}
    run = make_settings(FIRST_RELEASE | implied | stored, str(path))
    whole = run.model_dump(
        exclude={"out", "device", "view", "network", *DeviceSettings.model_fields}
    )
    settings = []
    for number, told in enumerate(known, 1):
        own = run.of_device(number)
        values = own.model_dump() | whole | {"network": told["network"]}
        if "trace" not in stored:  # a device on a real network
            values["trace"] = told["trace"]
        if own.local_map == DeviceSettings(sensor=own.sensor).local_map:  # as its sensor implies
            values |= {"local_keyframes": None, "fixed_keyframes": None}
        settings.append(values)
    return settings


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return (
        "not set" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)
    )


def _short(texts: list[str]) -> list[str]:
    """Paths cut to as few last parts as keep different ones apart."""
    for count in range(1, max((text.count("/") for text in texts), default=0) + 1):
        short = ["/".join(text.split("/")[-count:]) for text in texts]
        if len(set(short)) == len(set(texts)):
            return short
    return texts


def _rows(runs: Runs) -> Rows:
    rows = [
        {"run": entry.trial.name, "device": entry.place + 1}
        | {axis_column(key): own[index] for key, own in runs.differing.items()}
        | {"status": entry.trial.status, "error": entry.trial.error}
        | {"network": entry.trial.options["network"], "rendered": entry.files.entry.rendered}
        | entry.measured
        for index, entry in enumerate(runs.entries)
    ]
    return Rows(list(rows[0]), rows)


def _cautions(runs: Runs, options: ReportOptions) -> list[str]:
    """Why the runs' results may not compare."""
    notes = [
        f"{options.label(trial.name)} did not complete, so its results are of a part. "
        + (f"It failed: {trial.error}" if trial.error else "It was interrupted.")
        for trial in runs.trials
        if trial.status != "complete"
    ]
    for metric, name in (("ate_final_m", "ATEs"), (SCORE, "all-frames scores")):
        scored = [(e.trial, e.place) for e in runs.entries if e.measured[metric] is not None]
        if metric == SCORE:  # that of a run cut short is also of frames that its files lack
            scored = [(trial, place) for trial, place in scored if trial.status == "complete"]
        if len(scored) > 1 and (remark := different_frames(share_of_devices(scored, metric))):
            notes.append(f"The {name} were measured {remark}; some may be easier than others.")
    if len({entry.files.entry.alignment for entry in runs.entries} - {None}) > 1:
        notes.append("Only the mono runs have their scale fitted to the truth.")
    return notes


def _figure(options: ReportOptions, runs: Runs) -> Plot | None:
    """Bars of the main metrics, and the curves behind them. The bars are the curves' legend."""
    entries = runs.entries
    metrics = [key for key in _BARS if any(each.measured[key] is not None for each in entries)]
    if not metrics:
        return None
    rows = len(metrics) if is_narrow(options.width_in) else 1
    heights_in = (0.6 + _BAR_IN * len(entries), _CURVE_IN * rows**0.6)
    figure: Any = new_figure(options.width_in, sum(heights_in))
    above, below = figure.subfigures(2, height_ratios=heights_in)
    curves = below.subplots(rows, len(metrics) // rows, squeeze=False).flat
    bars = above.subplots(1, len(metrics), sharey=True, squeeze=False)[0]
    letters = letters_in(figure.get_figwidth() / 4)
    for bar_axes, curve_axes, metric in zip(bars, curves, metrics, strict=True):
        _draw_bars(bar_axes, [each.measured[metric] for each in entries], metric)
        bar_axes.set_xlabel(textwrap.fill(options.heading(metric), letters - 2))
        _draw_curves(curve_axes, [each.files for each in entries], metric)
    labels = [
        textwrap.fill(each, letters, max_lines=2, placeholder="…") for each in runs.labels(options)
    ]
    bars[0].set_yticks(range(len(labels)), labels)
    bars[0].set_ylim(len(labels) - 0.5, -0.5)
    caption = ["Single runs, each in one colour throughout."]
    caption += options.definitions(metrics)
    if SCORE in metrics:
        radii_m = filter(None, (each.measured[RADIUS] for each in entries))
        caption.append(f"The radius is {number_range(radii_m, 'm')}.")
    return Plot(figure, " ".join(caption))


def _draw_bars(axes: Any, values: list[float | None], metric: str) -> None:
    known = [value for value in values if value is not None]
    logarithmic = metric != SCORE and needs_log_axis(known)
    for order, value in enumerate(values):
        if value is None:
            axes.text(0.02, order, MISSING, va="center", transform=axes.get_yaxis_transform())
        else:
            bar = axes.barh(order, value, **series_fill(order))
            axes.bar_label(bar, [METRICS[metric].text(value)], padding=2)
    if logarithmic:
        make_logarithmic(axes, "x")
    else:
        axes.locator_params("x", nbins=3)
    narrow = is_narrow(axes.figure.figure.get_figwidth())
    axes.margins(x=1.5 if narrow else 0.4)
    axes.grid(False)
    if narrow:  # each bar has its number, and there is no room for more
        axes.tick_params("x", which="both", bottom=False, labelbottom=False)
    elif metric == SCORE:
        axes.set(xlim=(0, 1.3), xticks=(0, 0.5, 1))


def _draw_curves(axes: Any, devices: list[DeviceFiles], metric: str) -> None:
    """The curves that a metric of `_BARS` sums up."""
    for order, device in enumerate(devices):
        style, curve = series_line(order), device.entry.all_frames
        if metric == "ate_final_m":
            plot_errors(axes, device, "final", **style)
        elif metric == SCORE and len(curve.shares) == len(DISTANCES):
            axes.plot(DISTANCES * curve.radius_m, curve.shares, **style)
        elif metric != SCORE and np.isfinite(times_ms := device.frames["latency_ms"]).any():
            answered = np.isfinite(times_ms)
            axes.plot(
                device.frames["time_s"][answered] - device.start_s, times_ms[answered], **style
            )
    if metric == SCORE:
        label_all_frames(axes)
        return
    name = "Position error, m" if metric == "ate_final_m" else "Capture to pose, ms"
    axes.set(xlabel="Time, s", ylabel=name)
    if needs_log_axis([float(np.nanmax(line.get_ydata())) for line in axes.lines]):
        make_logarithmic(axes, "y")
    else:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
