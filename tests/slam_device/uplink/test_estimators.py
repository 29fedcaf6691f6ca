import math
import statistics

import pytest

from netem.trace import BothWays, DelayTrace, Steps
from slam_core.plugins import PluginError
from slam_core.protocol import wire
from slam_device.uplink.estimators import INITIAL_BPS, BurstEstimator, Delivery, arrival_rate
from testbed.runners.assembly import make_estimator
from testbed.traces.store import resolve_trace
from tests.fake_slam import estimate_errors, fake_device, fake_simulation, simulate, steps

CHUNK_BITS = 12_000


def burst(arrivals_s, number=0, sent_s=0.0):
    total_bits = CHUNK_BITS * len(arrivals_s)
    return [
        Delivery(
            number, CHUNK_BITS, CHUNK_BITS * (index + 1), total_bits, sent_s, sent_s + arrived_s
        )
        for index, arrived_s in enumerate(arrivals_s)
    ]


def arrival_rate_bps(chunks):
    rate = arrival_rate(chunks)
    return rate and rate.bps


def even(rate_bps, count=16):
    return [index * CHUNK_BITS / rate_bps for index in range(count)]


def test_the_head_that_a_token_bucket_lets_through_is_not_timed():
    assert arrival_rate_bps(burst([0.0] * 4 + even(6e6, 12))) == pytest.approx(6e6)


def test_chunks_read_late_do_not_move_the_rate():
    arrivals_s = even(6e6)
    arrivals_s[9] = arrivals_s[10] = arrivals_s[11]
    arrivals_s[-1] += 0.02
    assert arrival_rate_bps(burst(arrivals_s)) == pytest.approx(6e6)


def test_an_edge_that_reads_in_batches_does_not_move_the_rate():
    read_s = [0.0011, 0.0023, 0.0035, 0.009]  # of chunks 0.3 ms apart; the last batch is late
    arrivals_s = [min(at_s for at_s in read_s if at_s >= each) for each in even(40e6)]
    assert arrival_rate_bps(burst(arrivals_s)) == pytest.approx(40e6)


def test_a_burst_that_the_edge_read_late_does_not_lower_the_estimate():
    estimator = BurstEstimator(1)
    estimator.observe(burst(even(40e6)))
    estimator.observe(burst([0.0] * 7 + [0.012] * 9, 1, 0.25))
    assert estimator.estimate_bps(0.5, 0.25, 0) == pytest.approx(40e6)


def test_bursts_on_a_link_that_serves_in_slots_count_together():
    """Each slot passes 20 chunks at once, 5 ms after the one before: 48 Mbit/s."""
    estimator, estimates_bps = BurstEstimator(1), []
    for number in range(40):
        arrivals_s = [(number * 7 % 20 + index) // 20 * 0.005 for index in range(10)]
        estimator.observe(burst(arrivals_s, number, number / 4))
        estimates_bps.append(estimator.estimate_bps(number / 4, 0.25, 0))
    assert estimates_bps[20:] == pytest.approx([48e6] * 20, rel=0.35)


def test_only_the_rate_after_an_outage_counts():
    arrivals_s = even(6e6, 11) + [20 + each for each in even(1e6, 5)]
    assert arrival_rate_bps(burst(arrivals_s)) == pytest.approx(1e6)
    assert arrival_rate_bps(burst(arrivals_s)[:13]) is None


def test_a_burst_too_quick_to_time_gives_a_finite_rate():
    assert arrival_rate_bps(burst([0.0] * 16)) == pytest.approx(16 * CHUNK_BITS / 0.002)


def test_chunks_released_together_after_a_loss_are_no_fast_link():
    estimator = BurstEstimator(1)
    estimator.observe(burst(even(1e6)))
    for number in (1, 2, 3):
        estimator.observe(burst([0.76 - number / 4] * 16, number, sent_s=number / 4))
    assert estimator.estimate_bps(1, 0.25, 0) == pytest.approx(2 * 48 * CHUNK_BITS / 0.51)


def test_burst_takes_the_last_rate_and_harmonic_the_mean_of_five():
    rates_bps = [9e6, 1e6, 2e6, 4e6, 4e6, 2e6]
    estimators = [make_estimator("burst"), make_estimator("harmonic")]
    assert [each.estimate_bps(0, 0.25, 0) for each in estimators] == [INITIAL_BPS] * 2
    for estimator in estimators:
        for number, rate_bps in enumerate(rates_bps):
            estimator.observe(burst(even(rate_bps), number, number))
    assert [each.estimate_bps(2, 0.25, 0) for each in estimators] == pytest.approx([2e6, 2e6])
    for estimator in estimators:
        estimator.observe(burst(even(8e6), 9, 9))
    assert [each.estimate_bps(3, 0.25, 0) for each in estimators] == pytest.approx([8e6, 40e6 / 13])


def test_a_stall_lowers_the_estimate_only_while_it_lasts():
    estimator = BurstEstimator(1)
    estimator.observe(burst(even(6e6)))
    assert estimator.estimate_bps(3, 0.25, stalled_s=2) == 8 * 1514 / 2  # not even a packet
    assert estimator.estimate_bps(4, 0.25, stalled_s=0) == pytest.approx(6e6)


def test_oracle_reads_its_share_of_the_coming_window():
    oracle = make_estimator("oracle", steps((1, 2), (1, 6)), sharers=2)
    assert oracle.estimate_bps(0.5, 1.0, 0) == pytest.approx(2e6)
    with pytest.raises(PluginError, match="needs a trace"):
        make_estimator("oracle")


def test_an_unknown_estimator_lists_the_known_ones():
    with pytest.raises(PluginError, match="burst, harmonic, oracle"):
        make_estimator("psychic")


@pytest.mark.parametrize("scale", [1, 0.03])
@pytest.mark.parametrize("number", [1, 3, 5])
def test_the_default_estimator_is_within_15_percent_on_the_foot_traces(shared, number, scale):
    trace = resolve_trace(str(shared / f"traces/ghent/report_foot_000{number}.log")).scaled(scale)
    device = simulate(trace, 170).devices[0].device
    assert statistics.median(estimate_errors(device, trace)) <= 0.15
    windows = device.uplink.windows
    assert sum(each.probe_bits for each in windows) <= sum(w.offered_bits for w in windows) / 4


@pytest.mark.parametrize("kbps", [10, 25, 60])
def test_a_link_slower_than_a_packet_a_window_is_measured_by_its_data(kbps):
    trace = steps((90, kbps / 1000))
    device = simulate(trace, 30, selector="coverage", encoding="compact").devices[0].device
    assert statistics.median(estimate_errors(device, trace)) <= 0.05
    assert sum(window.probe_bits for window in device.uplink.windows[1:]) == 0


def windows_between(device, start_s, end_s):
    return [each for each in device.uplink.windows if start_s <= each.time_s < end_s]


@pytest.mark.parametrize("keyframe_bytes", [0, 150_000])
def test_a_rise_of_the_delay_is_not_taken_for_an_outage(keyframe_bytes):
    delay_ms = Steps([0, 4, 12, 99], [20, 200, 20])
    link = {"rtt_ms": None, "delay_trace": DelayTrace("rise", BothWays(delay_ms, delay_ms), None)}
    run = simulate(steps((99, 4)), 14, link=link, keyframe_bytes=keyframe_bytes)
    device = run.devices[0].device
    risen = windows_between(device, 7, 12)
    assert min(each.budget_bits for each in risen) > 0.5 * 1e6
    assert statistics.median(each.estimate_bps for each in risen) == pytest.approx(4e6, rel=0.1)
    assert max(each.estimate_bps for each in device.uplink.windows) < 1.2 * 4e6
    assert device.uplink.stream.path_round_trip_s < 0.05


@pytest.mark.parametrize("keyframe_bytes", [0, 150_000])
def test_an_outage_is_not_taken_for_a_rise_of_the_delay(keyframe_bytes):
    """So the next outage, soon after, stops the sending as quickly."""
    trace = steps((3, 4), (3, 0), (1, 4), (3, 0), (99, 4))
    run = fake_simulation(trace, 12, link={"rtt_ms": 40}, keyframe_bytes=keyframe_bytes)
    device, round_trips_s = run.devices[0].device, set()
    run.run(lambda: not round_trips_s.add(device.uplink.stream.path_round_trip_s))
    assert max(round_trips_s - {math.inf}) < 0.1
    for start_s in (3, 7):
        during = windows_between(device, start_s + 0.5, start_s + 3)
        assert max(each.estimate_bps for each in during) < 0.1 * 4e6


def test_the_time_to_encode_a_burst_is_no_delay_of_the_path():
    device = fake_device(make_estimator("burst"))
    chunks = [wire.decode(each, 2**20) for each in device.send(0.0)]
    device.end_step(0.01)
    serials, received = [each.serial for each in chunks], sum(len(each.data) for each in chunks)
    fields = dict.fromkeys(wire.Acknowledgement._fields, 0)
    fields |= {"serials": serials, "arrivals_s": [7.0] * len(serials), "received": received}
    device.uplink.acknowledge(wire.Acknowledgement(**fields | {"sent_s": 7.0, "epoch": 1}), 0.05)
    stream = device.uplink.stream
    assert stream.path_round_trip_s == stream.smoothed_round_trip_s == pytest.approx(0.04)
