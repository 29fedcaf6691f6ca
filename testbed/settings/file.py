"""Reads and writes settings as TOML, and lays the command line's options over them."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.settings.built_in import PATH_KEYS, path_within
from testbed.settings.model import (
    FIRST_RELEASE,
    RunSettings,
    implied_before_profiles,
    make_settings,
    policy_arguments,
    predates_profiles,
)
from testbed.system.progress import say
from testbed.text.toml import read_toml

_DEVICE_OPTION = re.compile(r"([0-9]{1,6})\.([\w.-]+)=(.*)", re.DOTALL)
_HEADER = "# Settings of an AdaptSLAM run, format 1. Repeat it with: adaptslam run --config FILE\n"

# A line like `sequence = "C:\new"` is valid TOML, but not the path that was meant.
_ESCAPED_CHARACTERS = re.compile(r"[\b\t\n\f\r]")


def load_settings(
    config: Path | None, options: Mapping[str, Any], device_options: Iterable[str] = ()
) -> RunSettings:
    """The file's settings under the options that are not None, and those under `N.KEY=VALUE`."""
    values = _read(config) if config is not None else {}
    given = {key: value for key, value in options.items() if value is not None}
    if "selector" in given:  # it sets both sides, whatever the file says of each
        values.pop("local_selector", None)
        values.pop("global_selector", None)
    if given.keys() & {"selector", "global_selector"} and "policy" not in given:
        values.pop("policy", None)
    if "policy_arg" in given and isinstance(values.get("policy_arg"), dict):
        with contextlib.suppress(ValueError):  # `make_settings` says what is wrong
            given["policy_arg"] = values["policy_arg"] | policy_arguments(given["policy_arg"])
    is_old = config is not None and predates_profiles(values) and _was_saved_by_a_run(config)
    values |= given
    if is_old:
        implied = implied_before_profiles(values.get("network"))
        if told := [f"{key} = {implied[key]}".lower() for key in implied if key not in values]:
            say(f"{config} was saved by an earlier release, so it means {', '.join(told)}.")
        values = implied | values
    if given.get("shared_map") is False and "map" in values:
        raise InputError("all devices share a saved map, so --own-maps cannot go with map")
    for option in device_options:
        if not (match := _DEVICE_OPTION.fullmatch(option)):
            raise InputError(f"--device takes N.KEY=VALUE, as in 2.cpu=0.5, and not {option!r}")
        own = values.setdefault("device", {}).setdefault(str(int(match[1])), {})
        own[match[2].replace("-", "_")] = match[3]
    if config is None:
        return make_settings(values)
    return make_settings(values, f"{config} and the options" if given else str(config))


def write_settings(path: Path, settings: RunSettings, leave_out: Iterable[str] = ()) -> None:
    """Write every setting but `out` and `view`, with paths that hold from any folder."""
    import tomli_w

    values = settings.model_dump(exclude={"out", "view", "device", *leave_out})
    values = _with_absolute_paths(values, Path.cwd())
    if not any("sensor" in own for own in settings.device.values()):
        values["local_keyframes"], values["fixed_keyframes"] = settings.local_map
    unset = [key for key, value in values.items() if value in (None, {})]
    values = {key: value for key, value in values.items() if key not in unset}
    if settings.device:
        values["device"] = {
            str(number): _with_absolute_paths(own, Path.cwd())
            for number, own in settings.device.items()
        }
    text = f"{_HEADER}# Not set: {', '.join(unset) or 'nothing'}\n{tomli_w.dumps(values)}"
    path.write_text(text, encoding="utf-8")


def _read(path: Path) -> dict[str, Any]:
    document = read_toml(path)
    if not document:
        say(f"warning: {path} sets nothing.")
    values = _from_table(document, path)
    if FIRST_RELEASE.keys().isdisjoint(values) and _was_saved_by_a_run(path):
        say(f"{path} was saved by the first release, so it means --reading backlog --slot 0.")
        values |= FIRST_RELEASE
    tables = values.get("device", {})
    if isinstance(tables, list):  # [[device]] tables count from 1
        tables = {str(number): table for number, table in enumerate(tables, 1)}
        values.setdefault("devices", len(tables))
    if not isinstance(tables, dict) or not all(isinstance(own, dict) for own in tables.values()):
        raise InputError(
            f"{path}: device must hold tables, as in [device.2]; did you mean devices?"
        )
    values["device"] = {number: _from_table(own, path) for number, own in tables.items()}
    return values


def _was_saved_by_a_run(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(_HEADER.rstrip().encode())


def _from_table(table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name in values:
            raise InputError(f"{path}: {name} is set twice, once with - and once with _")
        if isinstance(value, str) and _ESCAPED_CHARACTERS.search(value) and "command" not in name:
            raise InputError(f"{path}: {name} is {value!r}; put text with \\ in single quotes")
        if isinstance(value, str) and name in (*PATH_KEYS, "out"):
            value = os.path.expanduser(value)
        values[name] = value
    return _with_absolute_paths(values, path.parent)


def _with_absolute_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Names that exist in `folder` become paths; others may be `demo`, `foot1` or `40mbit`."""
    result = dict(values)
    for key, built_in in PATH_KEYS.items():
        value = values.get(key)
        if not isinstance(value, str) or not value or value in built_in:
            continue
        exists = os.path.isfile if key.endswith(("trace", "policy")) else os.path.exists
        path, rest = path_within(key, value)
        if exists(folder / path):
            result[key] = (
                os.path.realpath(folder) if path == "." else f"{folder.resolve() / path}{rest}"
            )
    return result
