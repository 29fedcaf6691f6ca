"""The comparison that `trace verify` makes must pass a true link, and fail a false one."""

import numpy as np
import pytest

from netem.emulated.fidelity import compare_fill, filled
from netem.emulated.measure import Packets, relative_error
from netem.link import LinkSettings
from netem.trace import DelayTrace, Trace
from tests.netem.test_channel import both, carried, mahimahi

PATH = DelayTrace("path", both([0, 0.4, 0.9], [50, 10]), both([0, 1, 1.5], [0, 0.3]))
BURSTS = mahimahi(*[7] * 20, 30, 31, 50)
STEPS = Trace("steps", [0, 0.3, 0.5, 1.2], [8e6, 0, 3e6])


def compared(asked, actual, by_tc=False):
    arrived_s = carried(filled(actual), [0.0] * 3000)
    numbers, times_s = np.array(list(arrived_s)), np.array(list(arrived_s.values()))
    parts = (Packets(numbers[part], 0, times_s[part]) for part in (slice(700), slice(700, None)))
    return compare_fill(asked.up, parts, 3, by_tc)


@pytest.mark.parametrize("trace", [BURSTS, BURSTS.scaled(0.7).shifted(0.1234), STEPS.shifted(0.1)])
def test_a_true_link_has_no_error(trace):
    link = LinkSettings(trace, delay_trace=PATH)
    full = compared(link, link)
    assert full.timing.within_2_ms > 0.99 and full.timing.p95_error_ms < 0.01
    assert full.loss.measured == pytest.approx(full.loss.intended, rel=0.2)
    assert relative_error(full.seconds) < 0.04


@pytest.mark.parametrize(
    "actual",
    [
        LinkSettings(Trace.constant(BURSTS.mean_bps), delay_trace=PATH),
        LinkSettings(BURSTS, delay_trace=PATH, rtt_ms=55),
        LinkSettings(BURSTS.scaled(1.02), delay_trace=PATH),
    ],
    ids=["averaged rate", "constant delay", "too fast"],
)
def test_a_false_link_is_found(actual):
    assert compared(LinkSettings(BURSTS, delay_trace=PATH), actual).timing.within_2_ms < 0.5


def test_time_that_tc_lost_counts_once():
    asked = LinkSettings(Trace.constant(8e6))
    stalled = LinkSettings(Trace("stalled", [0, 0.95, 1, 9], [8e6, 0, 8e6]))
    full = compared(asked, stalled, by_tc=True)
    assert full.timing.within_2_ms > 0.99
    assert relative_error(full.seconds) == pytest.approx(0.05 / 3, abs=0.002)
    assert compared(asked, LinkSettings(Trace.constant(7.6e6)), True).timing.within_2_ms < 0.2
