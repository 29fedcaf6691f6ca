"""The output of iperf 2 and 3. Each kind is parsed into tests, of which one becomes the trace."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from netem.trace import Trace
from testbed.errors import InputError
from testbed.traces.formats.intervals import Quantity, Rows, choose_run, from_spans
from testbed.traces.formats.iperf import blocks, csv_output, json_output, text_output
from testbed.traces.formats.iperf.records import Interval, IperfTest, View
from testbed.traces.formats.options import ReadOptions

__all__ = ["csv_output", "json_output", "read", "text_output"]

_MEANING = {"up": "from the client to the server", "down": "from the server to the client"}
_OTHER_FIGURES = "Its round-trip times and losses come of its own load, and are not replayed."
# iperf rounds its times, so a last interval of a few milliseconds may have no length.
_ROUNDING_S = 0.05
_STEADY_SHARE = 0.01
_NEGLIGIBLE_LOSS_PERCENT = 1.0


def read(tests: list[IperfTest], source: str, options: ReadOptions) -> Trace:
    for test in tests:
        if test.server_text:
            text_output.add_server_output(test, source)
        if test.server_json:
            json_output.add_server_output(test, source)
    test, which = _choose_test(tests, source, options)
    notes = [f"iperf reported {test.error[:200]!r}."] if test.error else []
    if options.has_column_options:
        notes.append(
            "iperf's output states its own times and units; the column options are unused."
        )
    view = _choose_view(test, source, options, notes)
    streams = view.streams or view.sums
    side = {True: " as received", False: " as sent", None: ""}[view.received]
    reading = ", ".join(
        [f"The {'UDP ' * test.udp}rate of each interval{side}"]
        + [f"summed over {len(streams)} streams"] * (len(streams) > 1)
        + ([_MEANING[view.direction]] if view.direction else [])
    )
    rows = Rows(source, [], test.format, f"{reading}.{which} {_OTHER_FIGURES}", view.noun)
    traces = [_one_stream(rows, intervals) for intervals in streams.values()]
    if not (test.udp or options.as_released):
        even = partial(blocks.evened, block_bytes=test.block_bytes, as_sent=view.received is False)
        traces = [(start_s, even(each)) for start_s, each in traces]
    trace = _sum(traces)
    notes += [*trace.notes, *_caveats(test, view, trace)]
    return rows.timeline(trace.edges_s, {Quantity.RATE: trace.rates_bps}, notes).trace()


def _choose_test(
    tests: list[IperfTest], source: str, options: ReadOptions
) -> tuple[IperfTest, str]:
    measured = [test for test in tests if test.views]
    if not measured:
        errors = [f"; it reported {test.error[:200]!r}" for test in tests if test.error]
        advice = errors[0] if errors else "; run it with -i 1, and keep its whole output"
        raise InputError(f"{source}: iperf measured no intervals{advice}")
    numbered = {str(number): test for number, test in enumerate(measured, 1)}
    if options.direction and not options.run:
        fitting = {n: test for n, test in numbered.items() if options.direction in test.directions}
        numbered = fitting or numbered
    labels, details = list(numbered), [test.describe() for test in numbered.values()]
    label = labels[choose_run(source, options.run, labels, "it holds several tests", details)]
    return numbered[label], f" Run {label} of {len(measured)}." * (len(measured) > 1)


def _choose_view(test: IperfTest, source: str, options: ReadOptions, notes: list[str]) -> View:
    """Of one direction, the receiver's intervals if the file has them."""
    if not test.directions:
        options.refuse_direction(source)
    direction = options.direction or max(test.directions, default=None)
    if options.direction and direction not in test.directions:
        raise InputError(f"{source}: has no intervals {_MEANING[options.direction]}")
    if len(test.directions) > 1 and not options.direction:
        notes.append("Both directions were measured. This is the uplink; see --direction.")
    views = [view for view in test.views.values() if view.direction == direction]
    lossless = test.lost_percent is not None and test.lost_percent < _NEGLIGIBLE_LOSS_PERCENT
    if options.stored and test.is_json and (not test.udp or lossless):
        return views[0]  # the file's own intervals
    view = max(views, key=lambda view: bool(view.received))
    if test.udp and not view.received:
        lost = f", and {test.lost_percent:.3g} % of it was lost" if test.lost_percent else ""
        flag = "run the client with --get-server-output, or " * (test.format == "iperf3")
        raise InputError(
            f"{source}: holds only the rate at which UDP was sent{lost}. "
            f"For what arrived, {flag}take the output of the receiving end, run with -i 1"
        )
    return view


def _one_stream(rows: Rows, intervals: list[Interval]) -> tuple[float, Trace]:
    """A stream's start time and its trace."""
    kept = [each for each in intervals if not 0 <= each.start_s - each.end_s <= _ROUNDING_S]
    positions, starts_s, ends_s, rates_bps = np.array(kept or intervals, float).T
    own = replace(rows, positions=positions.astype(int).tolist())
    return starts_s[0], from_spans(own, starts_s, ends_s, {Quantity.RATE: rates_bps}).trace()


def _sum(streams: list[tuple[float, Trace]]) -> Trace:
    if len(streams) == 1:
        return streams[0][1]
    edges_s = reduce(np.union1d, (np.round(start_s + t.edges_s, 6) for start_s, t in streams))
    middles_s, rates_bps = (edges_s[1:] + edges_s[:-1]) / 2, np.zeros(len(edges_s) - 1)
    for start_s, trace in streams:
        rates_bps += np.pad(trace.rates_bps, 1)[trace.edges_s.searchsorted(middles_s - start_s)]
    notes = tuple(dict.fromkeys(note for _, trace in streams for note in trace.notes))
    return Trace(streams[0][1].name, edges_s - edges_s[0], rates_bps, notes=notes)


def _caveats(test: IperfTest, view: View, trace: Trace) -> list[str]:
    """Notes for a test whose rates may not be the link's capacity."""
    if all(len(intervals) == 1 for intervals in (view.streams or view.sums).values()):
        return ["It holds only the mean of the whole test; iperf's -i 1 records every second."]
    if test.udp and view.lost_packets == 0:
        return ["No datagram was lost, so this is the rate that was sent; the link may carry more."]
    steady = np.ptp(trace.rates_bps) < _STEADY_SHARE * trace.mean_bps
    if steady and not trace.notes and not view.received and len(trace.rates_bps) > 2:
        return ["The rate hardly varies, as when the sender sets it (UDP, or -b) and not the link."]
    return []
