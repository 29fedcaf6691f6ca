"""`trace verify`: how closely the emulated link follows a trace's rate, delay and loss."""

import math
import statistics
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TimeRemainingColumn

from netem import preflight
from netem.emulated import fidelity, measure
from netem.emulated.contention import Contention, steal_warnings
from netem.emulated.topology import Topology, link_mechanism_for
from netem.link import LinkSecond, LinkSettings
from testbed.errors import InputError
from testbed.traces.summary import printable

MAX_SECONDS = 86_400
_PINGS = 50
_ON_TIME_SHARE = 0.95


def verify(link: LinkSettings, seconds: float) -> tuple[dict[str, Any], list[LinkSecond]]:
    """Ping the idle link, and keep it full for `seconds` while a copy without a limit is probed.

    If the link has settings that only TCP shows, it then carries TCP for as long again.
    """
    trace = link.uplink
    if not 0 < seconds <= MAX_SECONDS:
        raise InputError(f"--seconds must be above 0 and at most {MAX_SECONDS}, not {seconds:g}")
    if not trace.bits_between(0, seconds):
        raise InputError("the trace carries nothing in these seconds; choose another stretch")
    preflight.require(impaired=link.impaired, congestion=[link.congestion])
    for note in link.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    if trace.loops_within(seconds):
        print(f"note: the trace lasts {trace.duration_s:g} s, and will loop", file=sys.stderr)
    print(f"Keeping the link full for {seconds:g} s", file=sys.stderr)
    console = Console(stderr=True)
    options = BarColumn(), TimeRemainingColumn()
    bar = Progress(*options, console=console, transient=True, disable=not console.is_terminal)
    links = [fidelity.filled(link), fidelity.unlimited(link)]
    with Topology(links, link_mechanism=link_mechanism_for([link])) as network, bar:
        task = bar.add_task("", total=seconds)
        stolen = Contention()
        pings = measure.ping(network.devices[0], network.edge, link, _PINGS)
        round_trips_ms = [ping.round_trip_ms for ping in pings]
        full, (up, down) = fidelity.fill(
            network,
            link,
            seconds,
            probed_device=1,
            on_progress=lambda done_s: bar.update(task, completed=done_s),
        )
        stolen_cores = stolen.figures()["steal_cores"]
    record = full.seconds
    result: dict[str, Any] = {
        "trace": trace.name,
        "seconds": seconds,
        "looped": trace.loops_within(seconds),
        "relative_error": measure.relative_error(record),
        "intended_mbps": math.fsum(row.capacity_bps for row in record) / seconds / 1e6,
        "delivered_mbps": math.fsum(row.delivered_bps for row in record) / seconds / 1e6,
        "rtt_ms": statistics.median(round_trips_ms) if round_trips_ms else None,
        "pings": {"sent": _PINGS, "answered": len(round_trips_ms)},
        "link_mechanism": network.link_mechanism,
        "delay_mechanism": network.delay_mechanism,
        "timing": full.timing and full.timing._asdict(),
        "delay": {"up": _delay(up), "down": _delay(down)},
        "loss": {"up": full.loss._asdict(), "down": down.loss._asdict()},
        "tcp": _under_tcp(link, seconds),
        "stolen_cores": stolen_cores,
        "warnings": steal_warnings(stolen_cores) + _timing_warnings(full, up, down),
        "intended_bits": [round(row.capacity_bps) for row in record],
        "delivered_bits": [round(row.delivered_bps) for row in record],
    }
    for warning in result["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    return result, record


def describe(result: dict[str, Any]) -> str:
    round_trip = "no ping came back" if result["rtt_ms"] is None else f"{result['rtt_ms']:.2f} ms"
    lines = {
        "intended": f"{result['intended_mbps']:.4g} Mbit/s",
        "delivered": f"{result['delivered_mbps']:.4g} Mbit/s (by: {result['link_mechanism']})",
        "relative error": f"{100 * result['relative_error']:.2f} %, second by second",
        "round trip": f"{round_trip} when idle (delay by: {result['delay_mechanism']})",
    }
    if timing := result["timing"]:
        lines["full link"] = f"{_on_time(timing)} of their chance and delay"
    for way, delay in result["delay"].items():
        if delay["measured_ms"] is not None:
            text = f"{delay['measured_ms']:.2f} ms, intended {delay['intended_ms']:.2f}"
            on_time = f"; {_on_time(delay['timing'])}" if delay["timing"] else " before jitter"
            lines[f"delay {way}"] = text + on_time
    for way, loss in result["loss"].items():
        bursts = f"; {loss['mean_burst']:.2f} in a row" if loss["mean_burst"] else ""
        lines[f"loss {way}"] = (
            f"{100 * loss['measured']:.2f} % of {loss['packets']} packets, "
            f"intended {100 * loss['intended']:.2f}{bursts}"
        )
    if tcp := result["tcp"]:
        flows = f"{tcp['flows']} {tcp['congestion']} flow{'s' * (tcp['flows'] > 1)}"
        lines["under TCP"] = f"{tcp['delivered_mbps']:.4g} Mbit/s from {flows}"
        if delay := tcp["queue_delay_ms"]:
            lines["queue's delay"] = (
                f"median {delay['median']:.1f} ms, 95 % below {delay['p95']:.1f} ({tcp['queue']})"
            )
    return "\n".join(f"{name:<16}{text}" for name, text in lines.items())


def _on_time(timing: dict[str, Any]) -> str:
    return f"{100 * timing['within_2_ms']:.1f} % of packets within 2 ms"


def _delay(way: fidelity.Way) -> dict[str, Any]:
    timing = way.timing and way.timing._asdict()
    return {"intended_ms": way.intended_delay_ms, "measured_ms": way.delay_ms, "timing": timing}


def _timing_warnings(*measured: fidelity.Fill | fidelity.Way) -> list[str]:
    share = min((each.timing.within_2_ms for each in measured if each.timing), default=1)
    text = (
        f"only {100 * share:.1f} % of packets kept within 2 ms of the trace. "
        "The machine is too busy, or too slow for this rate."
    )
    return [text] if share < _ON_TIME_SHARE else []


def _under_tcp(link: LinkSettings, seconds: float) -> dict[str, Any] | None:
    """What the link's own queue does to a packet beside bulk flows, if anything was asked of it."""
    asked = link.cross_traffic, link.queue, link.queue_bytes, link.congestion
    if asked == (0, "drop-tail", None, "cubic"):
        return None
    link, seconds = replace(link, cross_traffic=link.cross_traffic or 1), math.ceil(seconds)
    print(f"Sending TCP for {seconds} s", file=sys.stderr)
    with Topology([link]) as network:
        waits_ms = 1e3 * measure.queue_delays_s(network, link, seconds)
    delay = None
    if len(waits_ms):
        delay = {"median": float(np.median(waits_ms)), "p95": float(np.percentile(waits_ms, 95))}
    return {
        "flows": link.cross_traffic,
        "congestion": link.congestion,
        "queue": link.queue,
        "link_mechanism": network.link_mechanism,
        "delivered_mbps": sum(row.delivered_bps for row in network.record()[:seconds])
        / seconds
        / 1e6,
        "queue_delay_ms": delay,
    }
