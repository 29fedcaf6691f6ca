"""Times and dates as loggers and spreadsheets write them, for every table and trace."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from testbed.text.numerals import is_number
from testbed.text.table import Row, Table

# Bare numbers that step by more than this could as well be milliseconds.
MAX_BARE_STEP_S = 5
TIME_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
# Times since 1970 give their unit away: in seconds, the years 1998 to 2096 lie in this range.
_EPOCH_RANGE_S = (9e8, 4e9)
_DAY_S = 86_400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES_OF_HOURS = {
    **{-8: "PST", -7: "PDT MST", -6: "MDT CST", -5: "CDT EST", -4: "EDT", 0: "Z UTC GMT WET"},
    **{1: "BST CET MEZ WEST", 2: "CEST MESZ EET", 3: "EEST", 9: "JST KST", 10: "AEST", 11: "AEDT"},
}
_HOURS_OF_ZONE = {zone: hours for hours, zones in _ZONES_OF_HOURS.items() for zone in zones.split()}

_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)"
_MONTH, _MONTH_NAME = r"(?P<month>\d\d?)", rf"(?P<month>(?i:{'|'.join(_MONTHS)}))[a-z]*\.?"
_WEEKDAY = r"(?:[A-Z][a-z]+,? )?"
_CLOCK = (
    r"(?P<hour>\d\d?)[:.-](?P<minute>\d\d)[:.-](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?"
    r"(?: ?(?P<half>[AaPp][Mm])\b)?"
)
_ZONE = (
    r"(?: ?(?:UTC|GMT)?(?P<offset>[+-](?:\d{4}|\d\d?(?::\d\d)?)))?"
    r"(?: ?[\[(]?(?P<zone>Z|[A-Z]{3,5}|[A-Z]\w+/[\w/-]+)[\])]?)?"
)
# 01/02/2024 is left out, since it means different days in different countries.
_SPELLINGS = [
    re.compile(spelling, re.ASCII)
    for spelling in (
        rf"{_YEAR}[-./]{_MONTH}[-./]{_DAY}[T_ -]{_CLOCK}{_ZONE}",
        rf"(?=\d\d?:){_CLOCK}{_ZONE}",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)[T_ -]?(?P<hour>\d\d)(?P<minute>\d\d)"
        rf"(?P<second>\d\d)(?:(?:[.,]|(?=\d{{3}}Z?$))(?P<fraction>\d+))?{_ZONE}",
        rf"{_DAY}\.{_MONTH}\.{_YEAR},? {_CLOCK}{_ZONE}",
        rf"{_WEEKDAY}{_DAY}[ -]{_MONTH_NAME}[ -]{_YEAR},? {_CLOCK}{_ZONE}",
        rf"{_WEEKDAY}{_MONTH_NAME} {_DAY},? {_YEAR},? {_CLOCK}{_ZONE}",
        rf"{_WEEKDAY}{_MONTH_NAME} {_DAY} {_CLOCK}{_ZONE} {_YEAR}",  # as `date` prints it
    )
]


def time_of_cell(cell: str) -> float | None:
    """Seconds since 1970 for a date, or since midnight for a time of day; None for anything else.

    A time without a zone, or in a zone whose name is not known, is taken as UTC.
    """
    parsed = _parse(cell)
    return parsed[0] if parsed else None


def epoch_unit_s(value: float) -> float | None:
    """The unit in which this is a recent time since 1970, if there is one."""
    low_s, high_s = _EPOCH_RANGE_S
    return next((unit for unit in TIME_UNITS_S if low_s <= value * unit <= high_s), None)


def holds_dates(table: Table, column: int, *, hhmmss: bool = False) -> bool:
    """Whether a column begins with a date or a time of day. With `hhmmss`, 235959 may be one."""
    cell = table.rows[0].cell(column) if table.rows else ""
    if not (hhmmss and len(cell) in (5, 6) and cell.isdigit()):
        # A count of nanoseconds may spell a date by chance, but not row after row.
        sample = [row.cell(column) for row in table.rows[:50] if is_number(row.cell(column))]
        return all(time_of_cell(each) is not None for each in (cell, *sample * is_number(cell)))
    # 235959 gives itself away when a minute ends: it leaps from 59 to 100.
    values = np.array([table.number(row, column) for row in table.rows])
    valid = (values % 100 < 60) & (values % 10_000 < 6000) & (values < 240_000)
    steps, leap = np.diff(values), np.diff(values // 100) > 0
    steady = (steps[~leap] <= MAX_BARE_STEP_S).mean() > 0.5 if (~leap).any() else False
    minute_ends = (steps[leap] <= 40 + MAX_BARE_STEP_S).any()
    return bool((valid & (values % 1 == 0)).all() and minute_ends and steady)


def read_dates(table: Table, column: int, rows: Sequence[Row] | None = None) -> NDArray[np.float64]:
    """A column's dates in seconds since 1970. Times of day go on counting past midnight."""
    times_s, zones = [], set()
    for row in table.rows if rows is None else rows:
        cell = written = row.cell(column)
        if len(cell) in (5, 6) and is_number(cell):
            cell = f"{cell[:-4]}:{cell[-4:-2]}:{cell[-2:]}"
        if not (parsed := _parse(cell)):
            raise table.error(
                row,
                f"{written[:40]!r} in {table.column_name(column)} is not a time; "
                "use a number, 2024-01-31 23:59:59 (year first, with seconds) or 23:59:59",
            )
        times_s.append(parsed[0])
        zones.add(parsed[1])
        if len(zones) > 1:
            cause = f"the time zone changes at {written[:40]!r}, by an unknown amount"
            raise table.error(row, f"{cause}; write the zones as offsets, such as +02:00")
    seconds = np.array(times_s)
    midnights = (np.diff(seconds, prepend=0.0) < -0.9 * _DAY_S) & (seconds < 2 * _DAY_S)
    return seconds + _DAY_S * np.cumsum(midnights)


def _parse(cell: str) -> tuple[float, str] | None:
    """The time, and the name of its zone if that is not known."""
    cell = " ".join(cell[:100].split()).removeprefix("[")
    match = next(filter(None, (spelling.fullmatch(cell) for spelling in _SPELLINGS)), None)
    if not (match := match or _SPELLINGS[0].fullmatch(cell.removesuffix("]"))):
        return None
    parts = match.groupdict()
    hour, month = int(parts["hour"]), parts.get("month", "1").lower()
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.lower() == "pm")
    try:
        zone = _zone(parts["offset"], parts["zone"])
        moment = datetime.combine(
            datetime(
                int(parts.get("year", 1970)),
                _MONTHS.index(month) + 1 if month in _MONTHS else int(month),
                int(parts.get("day", 1)),
            ),
            time(hour, int(parts["minute"]), int(parts["second"])),
            zone or UTC,
        )
    except (ValueError, KeyError, OSError):
        return None
    return moment.timestamp() + float(f"0.{parts['fraction'] or 0}"), "" if zone else parts["zone"]


def _zone(offset: str | None, name: str | None) -> tzinfo | None:
    if offset:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
        size = timedelta(hours=int(hours), minutes=int(minutes))
        return timezone(-size if offset[0] == "-" else size)
    if name and "/" in name:
        return ZoneInfo(name)
    known = _HOURS_OF_ZONE.get(name or "UTC")
    return None if known is None else timezone(timedelta(hours=known))
