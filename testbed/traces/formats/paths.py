"""Builds a path from what a file measured: rates, and delay and loss one way or there and back."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from netem.trace import BothWays, DelayTrace, Steps, Trace
from testbed.traces.formats.intervals import Floats, Quantity, Timeline, Values, stretches

# This many probes lost in a row are an outage. Fewer are taken for random loss, whose
# probability is estimated from about `_PROBES_POOLED` probes around them.
_OUTAGE_PROBES = 3
_PROBES_POOLED = 100


def build(timeline: Timeline) -> Trace | DelayTrace:
    """The path, or its delay and loss alone where the file has no rate."""
    rows, edges_s, values = timeline

    def both_ways(pair: tuple[Floats, Floats] | None) -> BothWays | None:
        return BothWays(*(Steps(edges_s, each) for each in pair)) if pair else None

    delay_ms, loss = both_ways(_delays_ms(values)), both_ways(_losses(values))
    echoed = Quantity.ROUND_TRIP_LOSS in values
    if Quantity.RATE not in values:
        return DelayTrace(rows.name, delay_ms, loss, echoed, rows.format, rows.reading, rows.notes)
    trace = timeline.trace()
    if delay_ms or loss:
        recorded = DelayTrace(rows.name, delay_ms, loss, echoed, rows.format, rows.reading)
        trace = replace(trace, delay_trace=recorded)
    if Quantity.DOWNLINK in values:
        downlink = Trace(rows.name, edges_s, values[Quantity.DOWNLINK], rows.format)
        trace = replace(trace, downlink=downlink)
    return trace


def interpolated(values: Floats) -> Floats:
    """With each NaN replaced from the values around it."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def loss_of_probes(lost: NDArray[np.bool_], up_share: Floats | None = None) -> tuple[Values, str]:
    """The probability of loss at each probe, with the probes' own mean, and a sentence on it.

    `up_share` is 1 for a probe that was lost on its way up, 0 on its way down, and else 0.5.
    """
    outages = [each for each in stretches(lost) if each[1] - each[0] >= _OUTAGE_PROBES]
    cuts = sorted({0, len(lost), *(index for outage in outages for index in outage)})
    loss, share = np.zeros(len(lost)), np.full(len(lost), 0.5)
    for start, end in pairwise(cuts):
        for pool in np.array_split(np.arange(start, end), max((end - start) // _PROBES_POOLED, 1)):
            loss[pool] = lost[pool].mean()
            if up_share is not None and lost[pool].any():
                share[pool] = up_share[pool][lost[pool]].mean()
    values = {Quantity.ROUND_TRIP_LOSS: loss}
    if up_share is not None:
        values |= {Quantity.UP_LOSS: 1 - (1 - loss) ** share}
        values |= {Quantity.DOWN_LOSS: 1 - (1 - loss) ** (1 - share)}
    said = f"{lost.sum()} of {len(lost)} probes were lost."
    if lost.any():
        said += (
            f" {_OUTAGE_PROBES} or more in a row are replayed as total loss, and the others as "
            f"random loss over about {_PROBES_POOLED} probes."
        )
    return values, said


def _delays_ms(values: Values) -> tuple[Floats, Floats] | None:
    """Up and down. A direction that is not given has the rest of the round trip, or the same."""
    up, down = values.get(Quantity.UP_DELAY), values.get(Quantity.DOWN_DELAY)
    rtt = values.get(Quantity.RTT)
    if up is not None and down is not None:
        return up, down
    if (given := down if up is None else up) is None:
        return None if rtt is None else (rtt / 2, rtt / 2)
    other = given if rtt is None else np.maximum(rtt - given, 0)
    return (other, given) if up is None else (given, other)


def _losses(values: Values) -> tuple[Floats, Floats] | None:
    """Up and down. A direction that is not given has the loss of both, or none."""
    up, down = values.get(Quantity.UP_LOSS), values.get(Quantity.DOWN_LOSS)
    each = values.get(Quantity.LOSS)
    if Quantity.ROUND_TRIP_LOSS in values:
        each = 1 - np.sqrt(1 - values[Quantity.ROUND_TRIP_LOSS])
    if each is None:
        if (given := down if up is None else up) is None:
            return None
        each = np.zeros_like(given)
    return each if up is None else up, each if down is None else down
