"""Turns the sequences and files that a sweep names into paths that hold from any folder."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.settings.built_in import BUILT_IN_SEQUENCES, PATH_KEYS, path_within

# Deep enough for kitti/dataset/sequences/00.
SEARCH_DEPTH = 4
# These hold images by the thousand, and no sequence.
_NOT_SEARCHED = {"mav0", "dso", "rgb", "depth", "image_0", "image_1", "image_2", "image_3"}
_NO_PATHS = ("", *BUILT_IN_SEQUENCES)


class Locator:
    """Finds files beside the sweep file, and sequences there or in the data folder."""

    def __init__(self, data: Path | None) -> None:
        if data is not None and not data.is_dir():
            raise InputError(f"the data folder {data} does not exist")
        self._data = data

    def located(self, options: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        result = dict(options)
        for key, value in options.items():
            if key == "device" and isinstance(value, dict):
                result[key] = {
                    number: self._of_device(own, folder) for number, own in value.items()
                }
            elif key == "sequence" and isinstance(value, str) and value not in _NO_PATHS:
                result[key] = self._sequence(value, folder)
            elif key in PATH_KEYS and isinstance(value, str) and value not in PATH_KEYS[key]:
                name, rest = path_within(key, value)
                path = folder / os.path.expanduser(name)
                result[key] = _absolute(path) + rest if os.path.isfile(path) else value
        return result

    def _of_device(self, own: Any, folder: Path) -> Any:
        if not isinstance(own, dict):
            return own
        return self.located({key.replace("-", "_"): value for key, value in own.items()}, folder)

    def _sequence(self, name: str, folder: Path) -> str:
        for start in (folder, self._data):
            if start is not None and os.path.exists(path := start / os.path.expanduser(name)):
                return _absolute(path / path.name if _is_doubled(path) else path)
        if self._data is None:
            raise InputError(
                f"the sequence {name!r} is not in {_absolute(folder)}; name the folder that holds "
                "your datasets with --data or ADAPTSLAM_DATA, or other sequences with "
                "--set sequence=A,B"
            )
        parts = Path(name).parts
        found = [path for path in self._folders if path.parts[-len(parts) :] == parts]
        found = [path / path.name if _is_doubled(path) else path for path in found]
        # A video or a bag is a file.
        found += [path for parent in self._folders if os.path.isfile(path := parent / name)]
        if len({path.resolve() for path in found}) > 1:
            raise InputError(
                f"the sequence {name!r} could be {found[0]} or {found[-1]}; give more of its path"
            )
        if not found:
            raise InputError(
                f"there is no sequence {name!r} in {self._data}; unpack it there, or name other "
                "sequences with --set sequence=A,B"
            )
        return _absolute(found[0])

    @cached_property
    def _folders(self) -> list[Path]:
        found, level = [], [] if self._data is None else [self._data]
        for _ in range(SEARCH_DEPTH):
            level = [child for parent in level for child in _subfolders(parent)]
            found += level
        return found


def _is_doubled(path: Path) -> bool:
    """Whether an archive was unpacked into a folder of its own name."""
    return path.name not in ("", "..") and _subfolders(path) == [path / path.name]


def _subfolders(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            names = [e.name for e in entries if e.is_dir() and not e.name.startswith(".")]
    except OSError:  # such as lost+found
        return []
    return [folder / name for name in sorted(set(names) - _NOT_SEARCHED)]


def _absolute(path: Path) -> str:
    """One spelling for each place, so that a sweep resumes from any working directory."""
    # The last part stays: a link's own name is the name by which the user knows the data.
    return str(path.parent.resolve() / path.name if path.name not in ("", "..") else path.resolve())
