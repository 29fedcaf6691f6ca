import math

import numpy as np
import pytest

from netem.emulated.measure import relative_error
from netem.link import PACKET_BYTES, SEGMENT_BYTES, LinkSettings, bucket_bytes, wire_bytes
from netem.sim import SimLink
from netem.trace import Trace

MBIT = Trace.constant(1e6)
OUTAGE = Trace("outage", [0, 1, 21, 99], [1e6, 0, 1e6])


def arrivals(link, times_s, size, seed=0):
    stream = SimLink(link, seed).connect().up
    return np.array([stream.send(time_s, bytes(size)) for time_s in times_s])


def test_a_message_takes_its_wire_bytes_less_the_bucket_and_half_the_round_trip():
    (arrived_s,) = arrivals(LinkSettings(MBIT, rtt_ms=40), [5], 10_000)
    assert wire_bytes(10_000) == 10_000 + 7 * 66
    assert arrived_s == pytest.approx(5 + 8 * (10_462 - bucket_bytes(1e6)) / 1e6 + 0.02)


def test_messages_are_received_once_in_order_and_not_early():
    stream = SimLink(LinkSettings(MBIT, rtt_ms=100)).connect().up
    first_s, second_s = stream.send(0, b"a" * 9000), stream.send(0, b"b")
    assert stream.receive(first_s - 1e-6) == []
    assert stream.next_arrival_s() == first_s
    assert stream.receive(9) == [(first_s, b"a" * 9000), (second_s, b"b")]
    assert (stream.receive(9), stream.next_arrival_s()) == ([], math.inf)


def test_nothing_passes_in_an_outage_and_everything_after_it():
    assert arrivals(LinkSettings(OUTAGE), [2], 1)[0] == pytest.approx(21, abs=0.001)
    assert arrivals(LinkSettings(Trace.constant(0)), [0, 1], 99_999).tolist() == [math.inf] * 2


def test_the_downlink_has_its_own_trace_or_none():
    free, limited = (SimLink(LinkSettings(MBIT, down)).connect() for down in (None, MBIT.scaled(2)))
    assert free.down.send(0, bytes(10**6)) == 0
    assert limited.down.send(0, bytes(10**5)) == pytest.approx(wire_bytes(10**5) * 4e-6, rel=0.02)


def test_a_full_link_delivers_its_trace_and_records_it():
    link = SimLink(LinkSettings(Trace("steps", [0, 2, 3, 5], [4e6, 0, 8e6]), rtt_ms=4))
    link.connect().up.send(0, bytes(10**7))
    record = link.record(10.5)
    assert [row.capacity_bps for row in record] == [4e6, 4e6, 0, 8e6, 8e6] * 2
    assert relative_error(record) < 0.01


def test_devices_share_a_bottleneck():
    link = SimLink(LinkSettings(MBIT))
    one, two = link.connect().up, link.connect().up
    ends_s = [stream.send(0, bytes(50_000)) for stream in (one, two)]
    assert max(ends_s) == pytest.approx(8 * (2 * wire_bytes(50_000) - bucket_bytes(1e6)) / 1e6)


def test_a_sender_held_by_its_window_leaves_the_link_to_others():
    link = SimLink(LinkSettings(Trace.constant(1e8), rtt_ms=200))
    # 10 segments go at once, 20 a round trip later, and 40 after two.
    assert link.connect().up.send(0, bytes(70 * SEGMENT_BYTES)) == pytest.approx(0.5, abs=0.01)
    assert link.connect().up.send(0.05, b"x") == pytest.approx(0.15)


def test_a_small_queue_drops_and_the_stream_recovers():
    fast = Trace.constant(1e7)
    roomy, tight = (
        arrivals(LinkSettings(fast, rtt_ms=100, queue_bytes=size), [0], 10 * SEGMENT_BYTES)[0]
        for size in (None, 3 * PACKET_BYTES)
    )
    assert roomy < 0.07
    assert roomy + 0.1 < tight < 1


def test_jitter_has_its_deviation_and_loss_its_share():
    times_s = np.arange(2000.0)
    jittered = arrivals(LinkSettings(MBIT, rtt_ms=100, jitter_ms=5), times_s, 1) - times_s
    assert (jittered.mean(), jittered.std()) == pytest.approx((0.05, 0.005), rel=0.05)
    lossy = arrivals(LinkSettings(MBIT, rtt_ms=100, loss=0.1), times_s, 1) - times_s
    assert np.mean(lossy > 0.051) == pytest.approx(0.1, abs=0.02)


def test_loss_limits_throughput_as_it_does_for_tcp():
    link = LinkSettings(Trace.constant(1e8), rtt_ms=100, loss=0.02)
    segments_a_round_trip = 5000 * 0.1 / arrivals(link, [0], 5000 * SEGMENT_BYTES)[0]
    assert segments_a_round_trip == pytest.approx(1.22 / math.sqrt(0.02), rel=0.3)  # Mathis's law


def test_one_seed_gives_one_behaviour_and_order_is_kept():
    link = LinkSettings(MBIT, rtt_ms=50, jitter_ms=30, loss=0.1)
    first, again, other = (arrivals(link, np.arange(0, 5, 0.05), 3000, seed) for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert (np.diff(first) >= 0).all()
