"""The two JSON formats: Sabre's list of periods, and the output of `iperf3 --json`."""

import json
import re
from typing import Any

import numpy as np

from netem.trace import Trace
from testbed.errors import InputError
from testbed.traces.formats.intervals import Floats, Rows, from_durations, from_spans


def matches(text: str) -> bool:
    """Also under a stray first line, so that the error is about that line."""
    return bool(re.match(r'(.*\n)?\s*(\{\s*["}]|\[\s*[{\[\]"])', text[:4096].lstrip()))


def read(text: str, source: str) -> Trace:
    try:
        document = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: is not JSON: {error.msg}") from error
    except RecursionError as error:
        raise InputError(f"{source}: is nested too deeply to be a trace") from error
    if isinstance(document, list) and document:
        return _read_sabre(document, source)
    if isinstance(document, dict) and isinstance(document.get("intervals"), list):
        return _read_iperf3(document, source)
    raise InputError(f"{source}: is JSON, but neither Sabre's list of periods nor iperf3's output")


def _read_sabre(periods: list[Any], source: str) -> Trace:
    has_latency = any(isinstance(period, dict) and period.get("latency_ms") for period in periods)
    notes = ("Its latency_ms is not replayed; --rtt-ms sets the delay.",) if has_latency else ()
    reading = "Periods of duration_ms at bandwidth_kbps, one after another."
    rows = Rows(source, range(1, len(periods) + 1), "sabre", reading, "period", notes)
    durations_s = _field(rows, periods, "duration_ms") / 1e3
    return from_durations(rows, durations_s, _field(rows, periods, "bandwidth_kbps") * 1e3)


def _read_iperf3(document: dict[str, Any], source: str) -> Trace:
    sums = {
        position: interval.get("sum") if isinstance(interval, dict) else None
        for position, interval in enumerate(document["intervals"], 1)
    }
    # The clock starts again after the warm-up that --omit marks.
    sums = {at: s for at, s in sums.items() if not (isinstance(s, dict) and s.get("omitted"))}
    if not sums:
        reported = f"; it reported {str(document['error'])[:200]!r}" if "error" in document else ""
        raise InputError(f"{source}: iperf3 measured no intervals{reported}")
    reading = "bits_per_second from start to end, of the sum of each interval."
    rows = Rows(source, list(sums), "iperf3", reading, "interval")
    starts_s, ends_s, rates_bps = (
        _field(rows, list(sums.values()), key) for key in ("start", "end", "bits_per_second")
    )
    return from_spans(rows, starts_s, ends_s, rates_bps)


def _field(rows: Rows, entries: list[Any], key: str) -> Floats:
    found = [entry.get(key) if isinstance(entry, dict) else None for entry in entries]
    values = np.array([value if isinstance(value, float) else np.nan for value in found])
    rows.refuse(~np.isfinite(values), f"{key!r} is missing or not a finite number")
    return values
