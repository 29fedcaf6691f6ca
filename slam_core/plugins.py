"""Finds selectors, policies and estimators by name: ours, and those of other packages."""

import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from slam_core.errors import SlamError

SELECTORS = "adaptslam.selectors"
POLICIES = "adaptslam.policies"
ESTIMATORS = "adaptslam.estimators"

_OURS = tuple(str(Path(__file__).parents[1] / each) for each in ("slam_", "testbed"))


class PluginError(SlamError):
    """A name is unknown, or the plug-in behind it cannot be loaded or breaks its contract."""


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turn an error of foreign code into a PluginError that names the line in its own file."""
    try:
        yield
    except SlamError:
        raise
    except Exception as error:  # Foreign code can raise anything.
        frames = traceback.extract_tb(error.__traceback__)
        foreign = [each for each in frames if not each.filename.startswith(_OURS)]
        own = [each for each in foreign if each.filename == foreign[0].filename]
        where = f", at {own[-1].filename}, line {own[-1].lineno}" if own else ""
        raise PluginError(f"{what}{where}: {type(error).__name__}: {error}") from error


def plugin_names(group: str, built_in: Mapping[str, Any]) -> list[str]:
    """The built-in names, then the installed ones. No plug-in is imported."""
    from importlib.metadata import entry_points

    return [*built_in, *sorted(entry_points(group=group).names - set(built_in))]


def load_plugin(group: str, name: str, built_in: Mapping[str, Any]) -> Any:
    """The class registered under `name`. A plug-in cannot replace a built-in name."""
    if name in built_in:
        return built_in[name]

    from importlib.metadata import entry_points

    kind = group.rpartition(".")[2].replace("ies", "y").removesuffix("s")
    entries = {entry.value: entry for entry in entry_points(group=group, name=name)}
    if not entries:
        known = ", ".join(plugin_names(group, built_in))
        raise PluginError(f"unknown {kind} {name!r}; choose one of: {known}")
    if len(entries) > 1:
        raise PluginError(
            f"the {kind} {name!r} is registered more than once ({', '.join(sorted(entries))}); "
            "uninstall or rename all but one"
        )
    (entry,) = entries.values()
    try:
        return entry.load()
    except Exception as error:  # Importing foreign code can raise anything.
        raise PluginError(
            f"the {kind} {name!r} ({entry.value}) cannot be loaded: {type(error).__name__}: {error}"
        ) from error
