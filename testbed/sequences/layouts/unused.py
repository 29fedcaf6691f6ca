"""Names the files of a recording that look relevant and have no part in it."""

import re
from collections.abc import Iterable
from pathlib import Path

from testbed.sequences.frames.images import files_in

TABLE_SUFFIXES = {".csv", ".txt", ".tsv", ".tum", ".gz"}
_RELEVANT = re.compile(
    r"imu|gyr|acc|inertial|time|stamp|truth|(?<![a-z])gt(?![a-z])|mocap|vicon|pose|traj|odom|"
    r"calib|intrinsic|camera"
)
_MAX_NAMED = 6


def looks_relevant(table: Path) -> bool:
    """Whether a table's name speaks of times, motion or a camera."""
    return bool(_RELEVANT.search(table.name.lower()))


def unused_tables(folder: Path, *known: Path | str | None) -> list[str]:
    """A warning that names a folder's relevant tables, but for the known ones."""
    tables = set(filter(looks_relevant, files_in(folder, TABLE_SUFFIXES)))
    return not_used(folder, tables - {Path(each).absolute() for each in known if each})


def not_used(folder: Path, paths: Iterable[Path], advice: str = "") -> list[str]:
    """One warning that names the paths within a folder, if there are any."""
    names = sorted(str(path.relative_to(folder)) for path in paths)
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return [f"{folder}: not used: {', '.join(names[:_MAX_NAMED])}{more}{advice}"] if names else []
