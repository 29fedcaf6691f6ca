"""Units of time and rate, as options and column names spell them."""

import re

_SECONDS = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec msecs millis millisecond milliseconds",
    1e-6: "us µs μs usec micros microsecond microseconds",
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hour hours",
}
_TIME_UNITS = {word: seconds for seconds, words in _SECONDS.items() for word in words.split()}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30}
_PREFIXES |= {"kilo": 1e3, "mega": 1e6, "giga": 1e9}
_RATE_UNIT = re.compile(
    r"(?<![a-z])(?P<prefix>kilo|mega|giga|[kmg]i?|)[ _]?(?P<what>bits?|bytes?|b)"
    r"(?P<per>ps|(?:\s*/\s*|[ _]per[ _]|_)s(?:ec(?:ond)?)?)?(?![a-z]|\s*/|[ _]per)",
    re.IGNORECASE | re.ASCII,
)
_QUANTITY = re.compile(r"([-+\u2212]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s?([^\W\d_][^\d]{0,23})")


def words_of(name: str) -> list[str]:
    """The lower-case words of a column's name: "timeMs" and "Time (ms)" give the same."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def time_unit_in(name: str) -> float | None:
    """The unit of time that a name ends in, in seconds; None if it has none."""
    words = words_of(name)
    return _TIME_UNITS.get(words[-1]) if words else None


def rate_unit_in(name: str) -> float | None:
    """The unit of rate within a name, in bit/s. "Mbit" alone is an amount, not a rate."""
    for spelling in (name, re.sub(r"(?<=[a-z])(?=[KMG][bB])", " ", name)):
        for match in _RATE_UNIT.finditer(spelling):
            if match["per"]:
                return _bits_per_second(match)
    return None


def parse_rate_unit(unit: str) -> float | None:
    """Bit/s for a unit given alone, where tc's "mbit" also means a rate."""
    match = _RATE_UNIT.fullmatch(unit.strip())
    if match and (match["per"] or match["what"].lower().startswith("bit")):
        return _bits_per_second(match)
    return None


def parse_time_unit(unit: str) -> float | None:
    """Seconds for a unit given alone."""
    return _TIME_UNITS.get(unit.strip().lower())


def split_quantity(cell: str) -> tuple[str, str] | None:
    """The number and the unit of a cell such as "4.5 Mbit/s" or "20ms"."""
    match = _QUANTITY.fullmatch(cell) if len(cell) < 64 else None
    if match and (parse_time_unit(match[2]) or parse_rate_unit(match[2])):
        return match[1], match[2]
    return None


def _bits_per_second(match: re.Match[str]) -> float:
    # "MBps" and "MB/s" are bytes; "MBPS" is bits in capitals.
    in_bytes = match["what"].lower().startswith("byte") or (
        match["what"] == "B" and match["per"] != "PS"
    )
    return _PREFIXES[match["prefix"].lower()] * (8 if in_bytes else 1)
