"""One direction of the path, against what its definitions give."""

import math
import random
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from netem.channel import Channel
from netem.errors import SettingError
from netem.link import PACKET_BYTES, LinkSettings, bucket_bytes
from netem.trace import BothWays, DelayTrace, Steps, Trace

FAST = Trace.constant(1e10)
PACKET_BITS = 8 * PACKET_BYTES


def mahimahi(*times_ms):
    counts = np.bincount(times_ms)[1:]
    edges_s = np.arange(len(counts) + 1) / 1e3
    return Trace("chances", edges_s, 12e6 * counts, deliveries_ms=np.array(times_ms))


def both(edges_s, values, factor=1):
    return BothWays(Steps(edges_s, values), Steps(edges_s, factor * np.array(values)))


def carried(link, times_s, size=PACKET_BYTES, seed=0):
    """When each packet arrives, by its number."""
    channel = Channel(link.up, random.Random(seed))
    for number, time_s in enumerate(times_s):
        channel.send(time_s, size, number)
    return {number: at_s for at_s, number in channel.receive(1e6)}


@pytest.mark.parametrize("seed", range(5))
def test_a_full_link_carries_its_trace_through_outages_and_laps(seed):
    rng = np.random.default_rng(seed)
    rates_bps = [2e6, *rng.choice([0, 1e5, 3e6, 2e7], 9)]
    trace = Trace("drawn", np.cumsum([0, *rng.uniform(0.001, 0.1, 10)]), rates_bps).shifted(seed)
    left_s = carried(LinkSettings(trace, queue_bytes=10**7), [0.0] * 2000)
    bucket_bits = 8 * bucket_bytes(trace.rate_at(0)) if trace.rate_at(0) else 0
    due_s = [trace.time_to_send(0, max(k * PACKET_BITS - bucket_bits, 0)) for k in range(1, 2001)]
    assert list(left_s.values()) == pytest.approx(due_s, abs=1e-6)


def test_a_dead_link_keeps_what_fits_its_queue():
    channel = Channel(LinkSettings(Trace.constant(0), queue_bytes=4000).up, random.Random(0))
    assert [channel.send(1, 1514, k) for k in range(3)] == [True, True, False]
    assert (channel.next_event_s, channel.receive(math.inf), channel.dropped) == (math.inf, [], 1)


@pytest.mark.parametrize(
    ("trace", "sent_ms", "size", "left_ms"),
    [
        (mahimahi(3, 3, 7, 20), [0] * 6, 1514, [3, 3, 7, 20, 23, 23]),
        (mahimahi(3, 3, 7, 20), [4, 21, 39], 1514, [7, 23, 40]),  # unused chances are lost
        (mahimahi(3, 7, 20), [0] * 4, 614, [3, 3, 7, 7]),
        (mahimahi(3, 7, 20).shifted(0.005), [0] * 3, 1514, [2, 15, 18]),
        (mahimahi(3, 7, 20).scaled(0.5), [0] * 2, 1514, [7, 23]),
        (mahimahi(3, 7, 20).scaled(3), [0] * 4, 1514, [3, 3, 3, 7]),
    ],
)
def test_mahimahi_delivers_at_its_own_milliseconds(trace, sent_ms, size, left_ms):
    left_s = carried(LinkSettings(trace), [time_ms / 1e3 for time_ms in sent_ms], size)
    assert [1e3 * time_s for time_s in left_s.values()] == pytest.approx(left_ms)


def test_delay_and_loss_follow_their_traces_in_order():
    path = DelayTrace("path", both([0, 1, 2], [300, 10]), both([0, 1.5, 1.7, 2], [0, 1, 0]))
    arrived_s = carried(
        LinkSettings(FAST, delay_trace=path),
        [-0.5, 0.9, 1.0, 1.4, 1.6, 1.8, 2.1],
    )
    assert arrived_s == pytest.approx({0: -0.2, 1: 1.2, 2: 1.2, 3: 1.41, 5: 1.81, 6: 2.4})


def test_given_values_replace_a_delay_trace_which_replaces_the_traces_own():
    own = DelayTrace("own", both([0, 1], [5], 2), both([0, 1], [0.1], 2))
    trace = replace(FAST, delay_trace=own, downlink=Trace.constant(7))

    def met(**options):
        link = LinkSettings(trace, **options)
        return [steps.mean for way in (link.up, link.down) for steps in (way.delay_ms, way.loss)]

    ping = DelayTrace("ping", both([0, 1], [30]))
    assert met() == [5, 0.1, 10, 0.2]
    assert met(delay_trace=ping) == [30, 0.1, 30, 0.2]
    assert met(delay_trace=ping, rtt_ms=0, loss=0.3) == [0, 0.3, 0, 0.3]
    assert met(downlink=replace(FAST, delay_trace=ping)) == [5, 0.1, 30, 0.2]
    assert LinkSettings(trace).down.rate.mean_bps == 7


@pytest.mark.parametrize(
    ("loss", "burst", "mean_burst"), [(0.2, None, 1.25), (0.1, 1, 1), (0.1, 6, 6), (0.8, 2, 4)]
)
def test_loss_has_its_share_and_its_mean_burst(loss, burst, mean_burst):
    link = LinkSettings(FAST, loss=loss, loss_burst=burst)
    arrived = carried(link, (np.arange(40_000) / 1e4).tolist())
    runs = [
        len(list(run)) for kept, run in groupby(k in arrived for k in range(40_000)) if not kept
    ]
    assert sum(runs) / 40_000 == pytest.approx(loss, rel=0.12)
    assert np.mean(runs) == pytest.approx(mean_burst, rel=0.12)


def test_codel_drops_by_its_control_law_and_wastes_no_rate():
    link = LinkSettings(Trace.constant(1e3 * PACKET_BITS), queue="codel", queue_bytes=10**7)
    arrived_s = carried(link, [0.0] * 1500)
    drops_s = [arrived_s[k + 1] for k in range(1499) if k not in arrived_s]
    # The sojourn passes 5 ms at 5 ms. The first drop is 100 ms later, and the next after 100/√n.
    due_s = 0.105 + np.cumsum([0, *(0.1 / np.sqrt(np.arange(1, len(drops_s))))])
    assert len(drops_s) > 40
    assert drops_s == pytest.approx(due_s, abs=0.0021)
    assert max(arrived_s.values()) == pytest.approx((len(arrived_s) - 2) / 1e3)


def test_codel_spares_a_short_burst_and_a_slow_links_only_packet():
    burst = LinkSettings(Trace.constant(1e3 * PACKET_BITS), queue="codel")
    assert len(carried(burst, [0.0] * 90 + [0.2] * 90)) == 180
    slow = LinkSettings(Trace.constant(10 * PACKET_BITS), queue="codel")
    assert len(carried(slow, [0.0, *(np.arange(50) / 10).tolist()])) == 51


@pytest.mark.parametrize(
    "options",
    [{"loss_burst": 0.5}, {"queue": "red"}, {"congestion": "vegas"}, {"cross_traffic": -1}],
)
def test_impossible_settings_are_refused(options):
    with pytest.raises(SettingError):
        LinkSettings(FAST, **options)


@pytest.mark.parametrize(("loss", "words"), [(None, ["no effect"]), (0.5, []), (0.8, ["longer"])])
def test_a_burst_length_that_cannot_hold_is_noted(loss, words):
    notes = LinkSettings(FAST, loss=loss, loss_burst=2).notes
    assert [word in note for word, note in zip(words, notes, strict=True)] == [True] * len(words)
