"""What images' names tell: their times, their numbers, and which series each belongs to."""

import re
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.text.numeric_table import seconds_per_unit

MAX_RATE_HZ = 300.0  # numbers that imply a faster camera are counters, not times
_MIN_STAMP_DIGITS = 9  # shorter whole numbers in names may count every n-th frame
_NUMBER = re.compile(r"\d+(?:\.\d+)?", re.ASCII)
_SPLIT_STAMP = re.compile(r"(?<![\d.])(\d{10})[-_](\d{9})(?![\d.])", re.ASCII)  # s, then ns
_DATE = re.compile(r"(?<!\d)(20\d\d)\D?([01]\d)\D?([0-3]\d)" + r"\D?(\d\d)" * 3 + r"\D?(\d*)")
_ROLES = {"depth": r"depth", "right": r"(?<![a-z])right|cam_?1(?!\d)|infra(red)?_?2(?!\d)"}
_SECOND_SERIES_SHARE = 0.2
_MAIN_SERIES_SHARE = 0.6


def times_in_names(paths: list[Path]) -> Array | None:
    """Times from names like 1403636579763555584.png, a_12.350.jpg or 20240131_235959_125.jpg."""
    stems = [_SPLIT_STAMP.sub(r"\1.\2", path.stem) for path in paths]
    if len(stems) < 2:
        return None
    if (dates_s := _dates_s(stems)) is not None:
        return dates_s if np.diff(dates_s).min() > 0 else None
    fields = [_NUMBER.findall(stem) for stem in stems]
    if len(set(map(len, fields))) > 1:
        return None
    for texts in zip(*fields, strict=True):
        if any("." in text or len(text.lstrip("0")) >= _MIN_STAMP_DIGITS for text in texts):
            stamps = np.array(texts, dtype=float)
            steps, unit_s = np.diff(stamps), seconds_per_unit(stamps)
            step = np.median(steps)
            if steps.min() > 0 and step != 1 and step * unit_s >= 1 / MAX_RATE_HZ:
                return stamps / round(1 / unit_s)
    return None


def numbers_in_names(paths: list[Path]) -> list[float] | None:
    """The last number in each name, if each has one of its own."""
    numbers = [float(found[-1]) for path in paths if (found := _NUMBER.findall(path.stem))]
    return numbers if len(set(numbers)) == len(paths) else None


def split_by_role(paths: list[Path]) -> dict[str, list[Path]]:
    """The images of one folder as `left`, `right` and `depth`, by those words in their names."""
    roles: dict[str, list[Path]] = {"left": [], "right": [], "depth": []}
    for path in paths:
        named = (role for role, word in _ROLES.items() if re.search(word, path.stem, re.I))
        roles[next(named, "left")].append(path)
    if 2 * len(roles["left"]) < max(len(roles["right"]), len(roles["depth"])):
        return {"left": paths, "right": [], "depth": []}  # the word is part of the recording's name
    return roles


def main_series(paths: list[Path]) -> tuple[list[Path], list[str]]:
    """The images that are named alike, and a warning that names the others."""
    patterns = [_NUMBER.sub("#", path.name).lower() for path in paths]
    series = Counter(patterns).most_common()
    coloured = [each for each in series if re.search("colou?r|rgb", each[0]) and each[1] > 1]
    chosen = len(coloured) == 1 and 2 * coloured[0][1] >= series[0][1]  # beside infrared, say
    (usual, count), others = coloured[0] if chosen else series[0], series[1:]
    if not chosen and others and others[0][1] >= max(_SECOND_SERIES_SHARE * len(paths), 2):
        first, second = (paths[patterns.index(each)].name for each in (usual, others[0][0]))
        raise InputError(
            f"{paths[0].parent}: holds two series of images, like {first} and {second}; "
            "keep one, or list the frames in a times.txt with rows of a time and a file name"
        )
    if not others or not (chosen or count >= _MAIN_SERIES_SHARE * len(paths)):
        return paths, []
    odd = [path for path, pattern in zip(paths, patterns, strict=True) if pattern != usual]
    more = f" and {len(odd) - 1:,} more" if len(odd) > 1 else ""
    warning = f"{odd[0]}{more}: not named like the other images, and not taken as frames"
    return [path for path, each in zip(paths, patterns, strict=True) if each == usual], [warning]


def _dates_s(stems: list[str]) -> Array | None:
    """Seconds since 1970 from dates with fractions of a second, if every name has its own."""
    found = [match for stem in stems if (match := _DATE.search(stem))]
    if len(found) < len(stems) or len({match.groups()[:6] for match in found}) == 1 < len(found):
        # One date in all names may be the recording's, followed by a counter.
        counted = [int(match[7] or 0) for match in found]
        if len(found) < len(stems) or np.median(np.diff(counted)) <= 1:
            return None
    try:
        dates = [datetime.strptime("".join(x.groups()[:6]), "%Y%m%d%H%M%S") for x in found]
    except ValueError:
        return None
    seconds = [date.replace(tzinfo=UTC).timestamp() for date in dates]
    times_s = np.array(seconds) + [float(f"0.{match[7]}") for match in found]
    return times_s if np.median(np.diff(times_s)) >= 1 / MAX_RATE_HZ else None
