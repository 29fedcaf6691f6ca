import math
import statistics

import numpy as np
import pytest

from netem.emulated.measure import relative_error
from netem.errors import SettingError
from netem.link import PACKET_BYTES, SEGMENT_BYTES, LinkSettings, bucket_bytes, wire_bytes
from netem.sim import SimLink, run_until_arrival
from netem.trace import BothWays, DelayTrace, Steps, Trace
from tests.netem import transfer

MBIT = Trace.constant(1e6)
FAST = Trace.constant(1e8)
OUTAGE = Trace("outage", [0, 1, 21, 99], [1e6, 0, 1e6])
CONTROLS = ["cubic", "reno", "bbr"]


def arrivals(link, times_s, size, seed=0, until_s=3000):
    stream = SimLink(link, seed).connect().up
    for time_s in times_s:
        stream.send(time_s, bytes(size))
    return np.array([arrival.time_s for arrival in stream.receive(until_s)])


def losing(start_s, end_s, *, upwards=True):
    """A path of 100 ms that loses every packet of one direction between these times."""
    lossy, clean = Steps([0, start_s, end_s, 1e4], [0, 1, 0]), Steps.constant(0)
    loss = BothWays(lossy, clean) if upwards else BothWays(clean, lossy)
    return LinkSettings(FAST, rtt_ms=100, loss=None, delay_trace=DelayTrace("losing", None, loss))


def test_a_message_takes_its_wire_bytes_less_the_bucket_and_half_the_round_trip():
    (arrived_s,) = arrivals(LinkSettings(MBIT, rtt_ms=40), [5], 10_000)
    assert wire_bytes(10_000) == 10_000 + 7 * 66
    assert arrived_s == pytest.approx(5 + 8 * (10_462 - bucket_bytes(1e6)) / 1e6 + 0.02)


def test_messages_are_received_once_in_order_and_not_early():
    stream = SimLink(LinkSettings(MBIT, rtt_ms=100)).connect().up
    stream.send(0, b"a" * 9000)
    stream.send(0, b"b")
    first_s = 0.05 + 8 * (wire_bytes(9000) - bucket_bytes(1e6)) / 1e6
    assert stream.receive(first_s - 1e-6) == []
    assert run_until_arrival([stream.events], 9) == stream.unread_since_s == pytest.approx(first_s)
    assert [arrival.payload for arrival in stream.receive(9)] == [b"a" * 9000, b"b"]
    assert (stream.receive(9), stream.unread_since_s) == ([], math.inf)


def test_no_link_runs_past_an_arrival_on_another():
    slow, quick = (SimLink(LinkSettings(FAST, rtt_ms=ms)).connect().up for ms in (200, 20))
    for stream in (slow, quick):
        stream.send(0, b"x")
    clocks = [slow.events, quick.events]
    assert run_until_arrival(clocks, 0.005) == math.inf
    assert run_until_arrival(clocks, 9) == pytest.approx(0.01) and slow.events.now_s <= 0.01
    assert run_until_arrival(clocks, 9) == pytest.approx(0.1)
    assert run_until_arrival(clocks, math.inf) == math.inf


def test_nothing_passes_in_an_outage_and_everything_after_it():
    assert arrivals(LinkSettings(OUTAGE), [2], 1)[0] == pytest.approx(21, abs=0.001)
    assert not len(arrivals(LinkSettings(Trace.constant(0)), [0, 1], 99_999))


def test_the_downlink_has_its_own_trace_or_none():
    free, limited = (SimLink(LinkSettings(MBIT, down)).connect() for down in (None, MBIT.scaled(2)))
    free.down.send(0, bytes(10 * SEGMENT_BYTES))
    limited.down.send(0, bytes(10**5))
    assert free.down.receive(9)[0].time_s == 0
    assert limited.down.receive(9)[0].time_s == pytest.approx(wire_bytes(10**5) * 4e-6, rel=0.02)


def test_acknowledgements_use_the_other_direction():
    """At one for two segments, they are all that limits a downlink without a trace."""
    down = SimLink(LinkSettings(MBIT.scaled(0.1))).connect().down
    down.send(0, bytes(2000 * SEGMENT_BYTES))
    assert down.receive(99)[0].time_s > 0.5 * 1000 * 8 * 66 / 1e5


def test_a_full_link_delivers_its_trace_and_records_it():
    link = SimLink(LinkSettings(Trace("steps", [0, 2, 3, 5], [4e6, 0, 8e6]), rtt_ms=4))
    link.connect().up.send(0, bytes(10**7))
    record = link.record(10.5)
    assert [row.capacity_bps for row in record] == [4e6, 4e6, 0, 8e6, 8e6] * 2
    assert relative_error(record) < 0.01


def test_the_flows_of_two_devices_interleave_at_a_bottleneck():
    link = SimLink(LinkSettings(MBIT))
    streams = link.connect().up, link.connect().up
    for stream in streams:
        stream.send(0, bytes(50_000))
    ends_s = [stream.receive(9)[0].time_s for stream in streams]
    assert max(ends_s) == pytest.approx(8 * (2 * wire_bytes(50_000) - bucket_bytes(1e6)) / 1e6)
    assert min(ends_s) > 0.7 * max(ends_s)


def test_a_sender_held_by_its_window_leaves_the_link_to_others():
    link = SimLink(LinkSettings(FAST, rtt_ms=200))
    held, other = link.connect().up, link.connect().up
    held.send(0, bytes(70 * SEGMENT_BYTES))  # 10 segments at once, 20 a round trip later, then 40
    other.send(0.05, b"x")
    assert held.receive(9)[0].time_s == pytest.approx(0.5, abs=0.01)
    assert other.receive(9)[0].time_s == pytest.approx(0.15)


def test_the_window_outlasts_a_pause():
    first_s, second_s = arrivals(LinkSettings(FAST, rtt_ms=200), [0, 10], 70 * SEGMENT_BYTES)
    assert (first_s, second_s - 10) == pytest.approx((0.5, 0.1), abs=0.01)


def test_a_small_queue_drops_and_the_stream_recovers():
    fast = Trace.constant(1e7)
    roomy, tight = (
        arrivals(LinkSettings(fast, rtt_ms=100, queue_bytes=size), [0], 10 * SEGMENT_BYTES)[0]
        for size in (None, 3 * PACKET_BYTES)
    )
    assert roomy < 0.07
    assert roomy + 0.1 < tight < 1


def test_later_segments_reveal_a_loss_in_one_round_trip():
    arrived_s = arrivals(losing(1, 1.001), [1, 1.002, 1.002, 1.002], SEGMENT_BYTES)
    assert arrived_s == pytest.approx(1.002 + 0.1 + 0.05, abs=0.001)


def test_a_probe_reveals_a_lost_tail_after_two_round_trips():
    (arrived_s,) = arrivals(losing(1, 1.001), [1], 2 * SEGMENT_BYTES) - 1
    # The probe, its acknowledgement, and the way of the other segment.
    assert arrived_s == pytest.approx(0.2 + 0.1 + 0.05, abs=0.015)


def test_timeouts_double_up_to_their_cap():
    ends_s = np.arange(1.1, 12, 0.25)
    tries_s = np.unique([arrivals(losing(1, end_s), [1], 1)[0] for end_s in ends_s])
    assert np.diff(tries_s)[:6] == pytest.approx([0.3, 0.6, 1.2, 2, 2, 2], abs=0.01)


def test_lost_acknowledgements_deliver_nothing_twice():
    arrived_s = arrivals(losing(1, 3, upwards=False), [1, 2, 4], 1000)
    assert len(arrived_s) == 3 and arrived_s[[0, 2]] == pytest.approx([1.05, 4.05])


@pytest.mark.parametrize("congestion", CONTROLS)
def test_a_timeout_in_a_delay_spike_is_undone(congestion):
    spike = Steps([0, 3, 3.05, 99], [20, 1500, 20])
    delays = DelayTrace("spike", BothWays(spike, Steps.constant(20)), None)
    link = LinkSettings(MBIT.scaled(4), rtt_ms=None, delay_trace=delays, congestion=congestion)
    states = transfer.simulated(link, np.arange(0, 6, 0.05), 15_000, 6).states
    before, during, after = (states[index][1] for index in (29, 43, 47))
    assert during == 1 and after >= before > 10


def test_jitter_has_its_deviation_and_loss_its_share():
    times_s = 5 * np.arange(2000.0)
    jittered, lossy = (
        arrivals(LinkSettings(MBIT, rtt_ms=100, **path), times_s, 1, until_s=1e5) - times_s
        for path in ({"jitter_ms": 5}, {"loss": 0.1})
    )
    assert (jittered.mean(), jittered.std()) == pytest.approx((0.05, 0.005), rel=0.05)
    assert np.mean(lossy > 0.051) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("congestion", ["cubic", "reno"])
def test_loss_limits_throughput_as_it_does_for_tcp(congestion):
    link = LinkSettings(FAST, rtt_ms=100, loss=0.02, congestion=congestion)
    segments_a_round_trip = 5000 * 0.1 / arrivals(link, [0], 5000 * SEGMENT_BYTES)[0]
    assert segments_a_round_trip == pytest.approx(1.22 / math.sqrt(0.02), rel=0.3)  # Mathis's law


@pytest.mark.parametrize(
    ("congestion", "loss", "mbps", "rtt_ms"),
    [
        ("cubic", 0, 4.77, 431),
        ("reno", 0, 4.77, 331),
        ("bbr", 0, 4.61, 77),
        ("bbr", 0.01, 4.55, 87),
    ],
)
def test_a_bulk_flow_does_what_linux_did(congestion, loss, mbps, rtt_ms):
    """The figures are of `transfer.emulated` on Linux 7.3."""
    path = {"rtt_ms": 60, "loss": loss, "congestion": congestion}
    times_s = [*np.arange(0, 10, 0.05), *[10] * 1200]
    arrivals_s, states = transfer.simulated(LinkSettings(MBIT.scaled(5), **path), times_s, 9375, 25)
    assert sum(each > 10 for each in arrivals_s) * 8 * 9375 / 15e6 == pytest.approx(mbps, rel=0.03)
    assert statistics.median(1e3 * each for each, _ in states[100:]) == pytest.approx(
        rtt_ms, rel=0.1
    )


def test_what_does_not_match_the_kernel_is_refused_by_name():
    with pytest.raises(SettingError, match="BBR flows compete in a CoDel queue"):
        SimLink(LinkSettings(MBIT, congestion="bbr", queue="codel", cross_traffic=1))


def test_cross_traffic_fills_a_drop_tail_queue_and_codel_keeps_it_short():
    times_s = np.arange(10, 20, 0.1)
    waits_s = {}
    for queue in ("drop-tail", "codel"):
        link = LinkSettings(MBIT.scaled(4), rtt_ms=40, queue=queue, cross_traffic=1)
        waits_s[queue] = np.median(arrivals(link, times_s, 100, until_s=22) - times_s) - 0.02
    assert waits_s["drop-tail"] > 0.3 and waits_s["codel"] < 0.01


@pytest.mark.parametrize("congestion", CONTROLS)
@pytest.mark.parametrize("seed", range(6))
def test_one_seed_gives_one_behaviour_and_all_arrives_in_order(congestion, seed):
    poor = {"rtt_ms": 50, "jitter_ms": 30, "loss": 0.1, "loss_burst": 1 + seed, "queue_bytes": 6000}
    link = LinkSettings(OUTAGE, MBIT, **poor, congestion=congestion)
    first, again, other = (
        arrivals(link, np.arange(0, 5, 0.1), 3000, each) for each in (seed, seed, seed + 1)
    )
    assert first.tolist() == again.tolist() != other.tolist()
    assert len(first) == 50 and (np.diff(first) >= 0).all()
