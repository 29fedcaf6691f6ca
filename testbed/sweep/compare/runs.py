"""Reads the runs to compare, and finds what tells them apart."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.results.run_files import DeviceFiles, lookup, read_run
from testbed.settings.model import FIRST_RELEASE, DeviceSettings, make_settings
from testbed.sweep.report.results import Trial, figures_of
from testbed.text.toml import read_toml

_MOST_LABELLED_SETTINGS = 3  # beyond these, a folder's name is the clearer label
_IN_SUMMARY = ("sequence", "sensor", "local_selector", "global_selector", "estimator")


@dataclass(frozen=True)
class Entry:
    """One device of one run: a row of the comparison."""

    trial: Trial
    place: int
    files: DeviceFiles
    settings: dict[str, Any]

    @property
    def figures(self) -> dict[str, float | None]:
        return self.trial.figures[self.place]

    @property
    def name(self) -> str:
        several = len(self.trial.figures) > 1
        return f"{self.trial.name}, device {self.place + 1}" if several else self.trial.name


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

    @cached_property
    def labels(self) -> list[str]:
        """For figures: the settings that differ, if a few of them tell all entries apart."""
        labels = [
            ", ".join(_setting_label(key, own[index]) for key, own in self.differing.items())
            for index in range(len(self.entries))
        ]
        few = 0 < len(self.differing) <= _MOST_LABELLED_SETTINGS
        return labels if few and len(set(labels)) == len(labels) else [e.name for e in self.entries]


def read_runs(folders: list[Path]) -> Runs:
    """In the order given. Any folder that holds no run is refused."""
    places = [Path(os.path.abspath(folder)) for folder in folders]
    if len({place.resolve() for place in places}) < len(places):
        twice = next(p for p in places if sum(p.resolve() == q.resolve() for q in places) > 1)
        raise InputError(f"{twice} is given twice")
    trials, entries = [], []
    for folder, place, name in zip(folders, places, _short(list(map(str, places))), strict=True):
        summary, devices = read_run(folder)
        settings = _settings(folder, summary)
        common = (settings[0] if settings else {}) | {"network": summary.get("network")}
        status, figures = str(summary.get("status")), figures_of(folder, summary)
        trials.append(
            Trial(name, place, common, status, summary.get("error"), "", summary, figures)
        )
        for index, own in enumerate(zip(devices, settings, strict=True)):
            entries.append(Entry(trials[-1], index, *own))
    if not entries:
        raise InputError("none of these runs has a device")
    return Runs(trials, entries)


def _settings(folder: Path, summary: dict[str, Any]) -> list[dict[str, Any]]:
    """What each device ran with. Without config.toml, the little that the summary says."""
    path, devices = folder / "config.toml", summary["devices"]
    stored = read_toml(path) if path.is_file() else {}
    known = [
        {key: device.get(key) for key in _IN_SUMMARY}
        | {"trace": lookup(device, "link", "trace"), "network": summary.get("network")}
        for device in devices
    ]
    if not stored:
        return known
    run = make_settings(FIRST_RELEASE | stored, str(path))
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


def _setting_label(key: str, value: str) -> str:
    speaks_for_itself = key in ("sequence", "sensor", "selector", "trace", "network")
    return value if speaks_for_itself else f"{key} {value}"


def _short(texts: list[str]) -> list[str]:
    """Paths cut to as few last parts as keep different ones apart."""
    for count in range(1, max(text.count("/") for text in texts) + 1):
        short = ["/".join(text.split("/")[-count:]) for text in texts]
        if len(set(short)) == len(set(texts)):
            return short
    return texts
