import math
import pickle
from itertools import pairwise, takewhile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netem.emulated.tc import STEP_S, steps
from netem.errors import SettingError
from netem.link import PACKET_BYTES, LinkSettings
from netem.trace import BothWays, DelayTrace, Steps, Trace

TRACE = Trace("test", [0, 1, 3, 4], [100, 0, 300])


def test_rates_and_bits_loop():
    assert [TRACE.rate_at(t) for t in (0, 1, 2.9, 3, 4, 7.5)] == [100, 0, 0, 300, 100, 300]
    assert TRACE.mean_bps == 100
    assert TRACE.bits_between(0.5, 8.25) == 50 + 300 + 400 + 25
    assert (TRACE.loops_within(4), TRACE.loops_within(4.1)) == (False, True)
    assert not Trace.constant(1e6).loops_within(99)


def test_sending_waits_out_an_outage_only_if_it_must():
    assert TRACE.time_to_send(0, 100) == 1
    assert TRACE.time_to_send(0, 250) == 3.5
    assert TRACE.time_to_send(2, 0) == 2
    assert TRACE.time_to_send(0, 800) == 8
    assert Trace.constant(0).time_to_send(0, 1) == math.inf


def test_scale_and_offset_survive_each_other_and_pickling():
    trace = pickle.loads(pickle.dumps(TRACE.shifted(3).scaled(2)))
    assert trace.bits_between(0, 1.5) == 600 + 100
    assert trace.time_to_send(0, 700) == 1.5
    assert trace.loops_within(1.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: TRACE.scaled(0),
        lambda: TRACE.scaled(math.nan),
        lambda: TRACE.scaled(1e30),
        lambda: TRACE.shifted(-1),
        lambda: LinkSettings(TRACE, loss=5),
        lambda: LinkSettings(TRACE, rtt_ms=math.nan),
        lambda: LinkSettings(TRACE, queue_bytes=100),
    ],
)
def test_impossible_settings_are_refused(make):
    with pytest.raises(SettingError, match="must"):
        make()


@st.composite
def traces(draw):
    lengths = st.sampled_from([0.001, 0.02, 0.3, 1.0, 2.5])
    rates = st.sampled_from([0, 5e3, 1e5, 3e6, 8e7])
    rows = draw(st.lists(st.tuples(lengths, rates), min_size=1, max_size=12))
    lengths_s, rates_bps = zip((1.0, 1e6), *rows, strict=True)
    trace = Trace("drawn", np.cumsum([0, *lengths_s]), rates_bps)
    return trace.shifted(draw(st.floats(0, 50)))


@given(traces(), st.floats(0, 100), st.floats(1, 1e9))
def test_time_to_send_inverts_bits_between(trace, start_s, bits):
    end_s = trace.time_to_send(start_s, bits)
    assert trace.bits_between(start_s, end_s) == pytest.approx(bits, rel=1e-6, abs=0.1)


@given(traces())
def test_a_bucket_that_refills_at_each_step_stays_within_two_packets_of_the_trace(trace):
    packets = 0
    for step, following in pairwise(takewhile(lambda step: step.start_s < 30, steps(trace))):
        length_s = following.start_s - step.start_s
        assert length_s >= STEP_S / 5 - 1e-9
        assert step.bucket_bytes >= PACKET_BYTES
        refill_bytes = step.bucket_bytes if step.changes else 0
        packets += (refill_bytes + step.rate_bps * length_s / 8) // PACKET_BYTES
        intended = trace.bits_between(0, following.start_s) / (8 * PACKET_BYTES)
        assert abs(packets - intended) <= 2


def test_steps_loop_and_shift() -> None:
    steps = Steps([0, 1, 4], [10, 30])
    times_s = [0, 0.99, 1, 3.99, 4, 5.5, -0.5, -1e-20]
    expected = [10, 10, 30, 30, 10, 30, 30, 30]
    assert [steps.at(time_s) for time_s in times_s] == expected
    assert steps.at_each(np.array(times_s)).tolist() == expected
    assert (steps.mean, steps.next_edge(4.5), steps.shifted(1).next_edge(0)) == (25, 5, 3)
    assert steps.shifted(3).means([0, 2, 10]) == pytest.approx([20, 25])


def test_a_path_shifts_as_one_and_scales_only_its_own_rate() -> None:
    delay = Steps([0, 1, 2], [10, 30])
    path = Trace(
        "path",
        [0, 1, 2],
        [12e3, 12e3],
        delay_trace=DelayTrace("path", BothWays(delay, Steps.constant(5))),
        downlink=Trace("down", [0, 1, 2], [1e6, 2e6]),
        deliveries_ms=np.array([1000, 2000]),
    )
    moved = path.scaled(0.5).shifted(1)
    assert moved.delay_trace and moved.delay_trace.delay_ms and moved.downlink
    assert (moved.delay_trace.delay_ms.up.at(0), moved.downlink.rate_at(0)) == (30, 2e6)
    assert (moved.delay_trace.mean_rtt_ms, moved.delay_trace.mean_loss) == (25, None)
    assert 8 * moved.delivery_bytes * 2 == moved.bits_between(0, 2)
