"""JSON files of one or several documents, and Sabre's format, which is a list of periods."""

import json
import re
from typing import Any

import numpy as np

from netem.trace import Trace
from testbed.errors import InputError
from testbed.traces.formats.intervals import Floats, Rows, choose_run, from_durations
from testbed.traces.formats.options import ReadOptions

# What iperf3 prints beside its JSON, with -V or to an error output in the same file.
_BETWEEN = re.compile(
    r"(?:\s++|(?:iperf3:|warning:|Control connection MSS|Setting UDP block size)[^\n]*+)*+",
    re.IGNORECASE,
)
_DECODER = json.JSONDecoder(parse_int=float)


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


def field(rows: Rows, entries: list[Any], key: str) -> Floats:
    """The number that each entry has under this key."""
    found = [entry.get(key) if isinstance(entry, dict) else None for entry in entries]
    values = np.array([value if isinstance(value, float) else np.nan for value in found])
    rows.refuse(~np.isfinite(values), f"{key!r} is missing or not a finite number")
    return values


def _skip(text: str, position: int) -> int:
    match = _BETWEEN.match(text, position)
    return match.end() if match else position


def read_sabre(documents: list[Any], source: str, options: ReadOptions) -> Trace:
    if not all(isinstance(document, list) and document for document in documents):
        raise InputError(f"{source}: is JSON, but neither Sabre's periods nor iperf3's output")
    options.refuse_direction(source)
    labels = [str(number) for number in range(1, len(documents) + 1)]
    periods = documents[choose_run(source, options.run, labels, "it holds several lists")]
    has_latency = any(isinstance(period, dict) and period.get("latency_ms") for period in periods)
    notes = ("Its latency_ms is not replayed; --rtt-ms sets the delay.",) if has_latency else ()
    reading = "Periods of duration_ms at bandwidth_kbps, one after another."
    rows = Rows(source, range(1, len(periods) + 1), "sabre", reading, "period", notes)
    durations_s = field(rows, periods, "duration_ms") / 1e3
    return from_durations(rows, durations_s, field(rows, periods, "bandwidth_kbps") * 1e3)
