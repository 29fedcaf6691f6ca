"""JSON files of one or several documents, and Sabre's format, which is a list of periods."""

import json
import re
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.traces.formats.intervals import (
    Floats,
    Quantity,
    Rows,
    Timeline,
    choose_run,
    from_durations,
)
from testbed.traces.formats.options import ReadOptions

# What iperf3 prints beside its JSON, with -V or to an error output in the same file.
_BETWEEN = re.compile(
    r"(?:\s++|(?:iperf3:|warning:|Control connection MSS|Setting UDP block size)[^\n]*+)*+",
    re.IGNORECASE,
)
_SABRE_KEYS = ("duration_ms", "bandwidth_kbps", "latency_ms")
REPEATED = " (first)"  # ends the key of a value that a later one of the same key would replace


def _keeping_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            found.setdefault(key + REPEATED, found[key])
        found[key] = value
    return found


_DECODER = json.JSONDecoder(parse_int=float, object_pairs_hook=_keeping_repeats)


def matches(text: str) -> bool:
    """Whether text is JSON, even under a stray first line, which the error then names."""
    start = _skip(text, 0)
    return bool(re.match(r'(.*\n)?\s*(\{\s*["}]|\[\s*[{\[\]"])', text[start : start + 4096]))


def parse(text: str, source: str) -> list[Any]:
    found, position = [], _skip(text, 0)
    while position < len(text):
        document, position = parse_one(text, position, source)
        found.append(document)
        position = _skip(text, position)
    return found


def parse_one(text: str, position: int, source: str) -> tuple[Any, int]:
    """The document at this place, and where it ends."""
    try:
        return _DECODER.raw_decode(text, _skip(text, position))
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: is not JSON: {error.msg}") from error
    except RecursionError as error:
        raise InputError(f"{source}: is nested too deeply to be a trace") from error


def part(document: Any, *keys: str) -> dict[str, Any]:
    """The object under these keys, each within the one before; empty if there is none."""
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def numbers(entries: list[Any], key: str) -> Floats:
    """The number that each entry has under this key, or NaN."""
    found = [part(entry).get(key) for entry in entries]
    return np.array([value if isinstance(value, float) else np.nan for value in found])


def field(rows: Rows, entries: list[Any], key: str) -> Floats:
    """The number that each entry must have under this key."""
    values = numbers(entries, key)
    rows.refuse(~np.isfinite(values), f"{key!r} is missing or not a finite number")
    return values


def _skip(text: str, position: int) -> int:
    match = _BETWEEN.match(text, position)
    return match.end() if match else position


def read_sabre(documents: list[Any], source: str, options: ReadOptions) -> Timeline:
    lists = all(isinstance(document, list) and document for document in documents)
    if not (lists and part(documents[0][0]).keys() & set(_SABRE_KEYS[:2])):
        first = documents[0][0] if lists else documents[0]
        keys = f", with the keys {', '.join(part(first))[:200]}" * bool(part(first))
        raise InputError(
            f"{source}: is JSON{keys}, but not that of iperf3, irtt or Sabre. "
            "Save it as a table with columns such as time_s, rate_mbps, rtt_ms and loss"
        )
    options.refuse_direction(source)
    labels = [str(number) for number in range(1, len(documents) + 1)]
    periods = documents[choose_run(source, options.run, labels, "it holds several lists")]
    unused = dict.fromkeys(
        key for period in periods for key in part(period) if key not in _SABRE_KEYS
    )
    notes: tuple[str, ...] = (f"Not used: {', '.join(unused)[:400]}.",) * bool(unused)
    reading = "Periods of duration_ms at bandwidth_kbps, one after another."
    latencies_ms = numbers(periods, "latency_ms")
    has_latency = not options.as_released and np.nansum(latencies_ms) != 0
    if has_latency and not (latencies_ms >= 0).all():
        has_latency, notes = False, (*notes, "Not used: latency_ms, which some periods lack.")
    reading += " The round-trip time is latency_ms." * bool(has_latency)
    rows = Rows(source, range(1, len(periods) + 1), "sabre", reading, "period", notes)
    durations_s = field(rows, periods, "duration_ms") / 1e3
    values = {Quantity.RATE: field(rows, periods, "bandwidth_kbps") * 1e3}
    if has_latency:
        values[Quantity.RTT] = latencies_ms
    return from_durations(rows, durations_s, values)
