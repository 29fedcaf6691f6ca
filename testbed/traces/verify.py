"""`trace verify`: how closely the emulated link follows a trace and its round-trip time."""

import math
import statistics
import sys
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TimeRemainingColumn

from netem import preflight
from netem.emulated import measure
from netem.emulated.contention import Contention, steal_warnings
from netem.emulated.topology import Topology
from netem.link import LinkSecond, LinkSettings
from testbed.errors import InputError
from testbed.traces.summary import printable

MAX_SECONDS = 86_400
_PINGS = 50


def verify(link: LinkSettings, seconds: float) -> tuple[dict[str, Any], list[LinkSecond]]:
    """Ping the idle link, and then keep it full for `seconds`."""
    trace = link.uplink
    if not 0 < seconds <= MAX_SECONDS:
        raise InputError(f"--seconds must be above 0 and at most {MAX_SECONDS}, not {seconds:g}")
    if not trace.bits_between(0, seconds):
        raise InputError("the trace carries nothing in these seconds; choose another stretch")
    preflight.require(impaired=link.impaired)
    for note in trace.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    if trace.loops_within(seconds):
        print(f"note: the trace lasts {trace.duration_s:g} s, and will loop", file=sys.stderr)
    print(f"Keeping the link full for {seconds:g} s", file=sys.stderr)
    console = Console(stderr=True)
    options = BarColumn(), TimeRemainingColumn()
    bar = Progress(*options, console=console, transient=True, disable=not console.is_terminal)
    with Topology([link]) as network, bar:
        task = bar.add_task("", total=seconds)
        stolen = Contention()
        pings = measure.ping(network.devices[0], network.edge, link, _PINGS)
        round_trips_ms = [ping.round_trip_ms for ping in pings]
        record = measure.fill(
            network, link, seconds, on_progress=lambda done_s: bar.update(task, completed=done_s)
        )
        stolen_cores = stolen.figures()["steal_cores"]
    for warning in steal_warnings(stolen_cores):
        print(f"warning: {warning}", file=sys.stderr)
    # What the link should lose on purpose is not an error of the replay.
    record = [
        row._replace(capacity_bps=row.capacity_bps * (1 - (link.loss or 0))) for row in record
    ]
    return {
        "trace": trace.name,
        "seconds": seconds,
        "looped": trace.loops_within(seconds),
        "relative_error": measure.relative_error(record),
        "intended_mbps": math.fsum(row.capacity_bps for row in record) / seconds / 1e6,
        "delivered_mbps": math.fsum(row.delivered_bps for row in record) / seconds / 1e6,
        "rtt_ms": statistics.median(round_trips_ms) if round_trips_ms else None,
        "pings": {"sent": _PINGS, "answered": len(round_trips_ms)},
        "delay_mechanism": network.delay_mechanism,
        "stolen_cores": stolen_cores,
        "intended_bits": [round(row.capacity_bps) for row in record],
        "delivered_bits": [round(row.delivered_bps) for row in record],
    }, record


def describe(result: dict[str, Any]) -> str:
    round_trip = "no ping came back" if result["rtt_ms"] is None else f"{result['rtt_ms']:.2f} ms"
    return (
        f"intended        {result['intended_mbps']:.4g} Mbit/s\n"
        f"delivered       {result['delivered_mbps']:.4g} Mbit/s\n"
        f"relative error  {100 * result['relative_error']:.2f} %, second by second\n"
        f"round trip      {round_trip} when idle (delay by: {result['delay_mechanism']})"
    )
