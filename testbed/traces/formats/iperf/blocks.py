"""Undoes iperf's counting of TCP in whole blocks, which shows a slow link as full of outages."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from netem.trace import Trace
from testbed.traces.formats.intervals import stretches

_ROUNDING_BLOCKS = 0.03  # iperf prints three digits
_SHARE_WHOLE = 0.8
_NEIGHBOURS = 3  # reports on each side that show how long a block usually takes
_USUAL_WAITS = 2.5  # a silence this much longer than that is an outage
_BURST_BLOCKS = 4  # a sender's buffer takes up to this many at once
_POOLED_BLOCKS = 4


def evened(trace: Trace, block_bytes: float, *, as_sent: bool) -> Trace:
    """With the mean of several blocks wherever an interval was too short to finish one.

    A receiver's silence counts only if its other reports are whole blocks. A sender's always
    does, as it writes in bursts, whenever its buffer has room again.
    """
    lengths_s = np.diff(trace.edges_s)
    blocks = trace.rates_bps * lengths_s / (8 * block_bytes)
    reports = np.flatnonzero(blocks)
    whole = (np.abs(blocks - np.rint(blocks)) < _ROUNDING_BLOCKS) & (blocks > 0.5)
    if not len(reports) or not (as_sent or whole[reports].mean() >= _SHARE_WHOLE):
        return trace
    waits = np.diff(reports, prepend=-1)  # in intervals
    coarse = np.zeros(len(blocks), bool)
    for start, end in stretches(blocks == 0):
        after = int(reports.searchsorted(end))
        near = slice(max(after - _NEIGHBOURS, 0), after + 1 + _NEIGHBOURS)
        wait, burst = np.median(waits[near]), np.median(blocks[reports[near]])
        slow = burst < 1.5 or (wait > 1.5 and burst < _BURST_BLOCKS + 0.5)
        coarse[max(start - 1, 0) : end + 1] |= slow and end - start < _USUAL_WAITS * wait
    if not coarse.any():
        return trace
    rates_bps = trace.rates_bps.copy()
    for start, end in stretches(coarse | ((blocks > 0) & (blocks < 1.5))):
        counted = np.cumsum(blocks[start:end] + _ROUNDING_BLOCKS * (blocks[start:end] > 0))
        marks = np.arange(_POOLED_BLOCKS, counted[-1] - _POOLED_BLOCKS + 1, _POOLED_BLOCKS)
        cuts = {start, end, *(start + 1 + counted.searchsorted(marks)).tolist()}
        for first, last in pairwise(sorted(cuts)):
            rates_bps[first:last] = np.average(rates_bps[first:last], weights=lengths_s[first:last])
    note = (
        f"iperf counts in blocks of {block_bytes / 1024:g} KiB, and some intervals finished none. "
        f"Those are averaged over {_POOLED_BLOCKS} blocks or more; UDP measures a slow link finer."
    )
    return replace(trace, rates_bps=rates_bps, notes=(*trace.notes, note))
