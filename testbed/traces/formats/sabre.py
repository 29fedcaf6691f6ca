"""Sabre's format: a JSON list of periods."""

from typing import Any

from netem.trace import Trace
from testbed.errors import InputError
from testbed.traces.formats.columns import Columns
from testbed.traces.formats.documents import field
from testbed.traces.formats.intervals import Rows, from_durations
from testbed.traces.formats.runs import choose_run


def read(documents: list[Any], source: str, columns: Columns) -> Trace:
    if not all(isinstance(document, list) and document for document in documents):
        raise InputError(f"{source}: is JSON, but neither Sabre's periods nor iperf3's output")
    columns.refuse_direction(source)
    labels = [str(number) for number in range(1, len(documents) + 1)]
    periods = documents[choose_run(source, columns.run, labels, "it holds several lists")]
    has_latency = any(isinstance(period, dict) and period.get("latency_ms") for period in periods)
    notes = ("Its latency_ms is not replayed; --rtt-ms sets the delay.",) if has_latency else ()
    reading = "Periods of duration_ms at bandwidth_kbps, one after another."
    rows = Rows(source, range(1, len(periods) + 1), "sabre", reading, "period", notes)
    durations_s = field(rows, periods, "duration_ms") / 1e3
    return from_durations(rows, durations_s, field(rows, periods, "bandwidth_kbps") * 1e3)
