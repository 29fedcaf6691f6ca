import random
import statistics

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netem.trace import Trace
from slam_core.errors import SlamError
from slam_core.protocol import wire
from slam_device.offloading.connected import SILENCE_S
from slam_device.uplink.estimators import OracleEstimator
from slam_device.uplink.sender import GRACE_S, LEAST_BURST_BITS
from slam_edge.serving.server import EdgeServer
from tests.fake_slam import (
    delivered,
    fake_device,
    fake_simulation,
    fake_worker,
    simulate,
    steps,
)


def parts(simulation, number=0):
    name = f"device-{number + 1}"
    (worker,) = [each for each in simulation.server.workers if each.name == name]
    return simulation.devices[number].device, worker.slam


def assert_agreement(simulation, number=0):
    """The edge holds what the device counts as delivered, once each, and all is in order."""
    device, edge = parts(simulation, number)
    assert sorted(edge.keyframes) == delivered(device)
    assert edge.imu == list(range(len(edge.imu)))
    assert device.slam.corrections == list(range(len(edge.optimisations)))
    assert device.has_final_correction and edge.optimisations.count(True) == 1
    assert all(window.sent_bits <= window.budget_bits for window in device.uplink.windows)
    assert not device.refused_messages and not simulation.server.refused_messages


def lose_messages(stream, is_lost):
    """Make a stream lose messages, as a connection does when it breaks and is made again."""
    send = stream.send
    stream.send = lambda now_s, payload: None if is_lost(now_s) else send(now_s, payload)


def test_a_fast_link_carries_everything_within_a_window_and_never_limits():
    simulation = simulate(Trace.constant(40e6), 10, link={"rtt_ms": 40})
    device, edge = parts(simulation)
    assert_agreement(simulation)
    assert edge.keyframes == list(range(40)) and len(edge.imu) == 200
    assert not any(window.limited for window in device.uplink.windows)
    for record in device.uplink.backlog.records.values():
        assert 0.02 < record.arrived_edge_clock_s - record.inserted_s < 0.35
        assert record.corrected_s > record.arrived_edge_clock_s
    assert simulation.now_s < 11


@pytest.mark.parametrize("estimator", ["burst", "harmonic", "oracle"])
@pytest.mark.parametrize("rtt_ms", [0, 100])
def test_a_link_slower_than_a_keyframe_a_window_is_kept_full(estimator, rtt_ms):
    simulation = simulate(
        Trace.constant(1e6),
        38,
        keyframe_bytes=100_000,
        estimator=estimator,
        link={"rtt_ms": rtt_ms},
    )
    assert_agreement(simulation)
    device, edge = parts(simulation)
    most = 40 * 1e6 / wire.link_bits(100_000)
    assert 0.9 * most < len(edge.keyframes) <= most
    assert max(window.unacknowledged_bits for window in device.uplink.windows) < 0.3e6


def test_the_budget_follows_the_trace():
    trace = steps((5, 1.0), (5, 0.4), (5, 2.0), (20, 0.7))
    device, _ = parts(simulate(trace, 20, keyframe_bytes=100_000))
    for start_s in (1, 6, 11, 16):
        budgets = [w.budget_bits for w in device.uplink.windows if 0 <= w.time_s - start_s < 4]
        assert statistics.mean(budgets) == pytest.approx(trace.rate_at(start_s) / 4, rel=0.05)


@given(
    st.lists(st.floats(0, 1e6) | st.floats(0, 5e8), min_size=1, max_size=12),
    st.integers(0, 300_000),
)
@settings(max_examples=60)
def test_no_window_exceeds_its_budget_and_every_byte_counts(rates_bps, keyframe_bytes):
    estimator = OracleEstimator(lambda start_s, end_s: rates_bps[round(4 * start_s)] / 4)
    device = fake_device(estimator, keyframe_bytes=keyframe_bytes)
    for index, rate_bps in enumerate(rates_bps):
        for _ in range(15):
            device.slam.track(0.0, None, None)
        device.map(index / 4)
        messages = device.send(index / 4)
        window = device.uplink.windows[-1]
        assert sum(wire.link_bits(len(message)) for message in messages) == window.sent_bits
        assert window.sent_bits <= window.budget_bits <= max(rate_bps / 4, LEAST_BURST_BITS)


def test_the_backlog_is_not_drained_after_the_grace_period():
    simulation = simulate(Trace.constant(0.2e6), 10)
    assert_agreement(simulation)
    device, _ = parts(simulation)
    last_s = max(record.sent_s or 0 for record in device.uplink.backlog.records.values())
    assert 10 < last_s < 10 + GRACE_S
    assert device.uplink.windows[-1].backlog_keyframes > 20


@pytest.mark.parametrize("mbps", [1.2, 40])
@pytest.mark.parametrize("rtt_ms", [0, 40])
@pytest.mark.parametrize("start_s", [5.0, 5.01, 5.13])
def test_an_outage_holds_keyframes_back_and_sending_resumes_within_two_windows(
    mbps, rtt_ms, start_s
):
    simulation = simulate(steps((start_s, mbps), (20, 0), (60, mbps)), 30, link={"rtt_ms": rtt_ms})
    assert_agreement(simulation)
    device, _ = parts(simulation)
    during = [each for each in device.uplink.windows if 0 <= each.time_s - start_s < 20]
    assert sum(window.sent_keyframes for window in during) <= 3
    assert during[-1].backlog_keyframes >= 76
    after = [each for each in device.uplink.windows if each.time_s >= start_s + 20][:2]
    assert max(window.sent_bits for window in after) > 0.3 * mbps * 1e6 / 4


@pytest.mark.parametrize(
    "link",
    [
        {"loss": 0.05, "rtt_ms": 40},
        {"rtt_ms": 300},
        {"rtt_ms": 60, "jitter_ms": 20},
        {"queue_bytes": 10_000, "rtt_ms": 40},
        {"downlink": steps((3, 1), (8, 0), (60, 1))},
    ],
)
def test_a_poor_path_still_delivers_most_keyframes_once_each(link):
    simulation = simulate(Trace.constant(10e6), 30, link=link)
    assert_agreement(simulation)
    assert len(parts(simulation)[1].keyframes) >= 110


@pytest.mark.parametrize("link", [{"loss": 0.05}, {"queue_bytes": 10_000}, {"jitter_ms": 20}])
def test_a_poor_path_never_lures_the_backlog_out_of_the_selectors_reach(link):
    simulation = simulate(
        Trace.constant(1e6), 60, keyframe_bytes=100_000, link={"rtt_ms": 40} | link
    )
    device, edge = parts(simulation)
    assert max(window.unacknowledged_bits for window in device.uplink.windows) < 1e6
    assert len(edge.keyframes) > 0.6 * 62e6 / wire.link_bits(100_000)


@pytest.mark.parametrize("seed", range(12))
def test_messages_lost_in_either_direction_are_repeated(seed):
    simulation, chance = fake_simulation(Trace.constant(5e6), 20), random.Random(seed)
    for stream in simulation.devices[0].connection:
        breaks_s = [chance.uniform(-0.5, 12) for _ in range(4)]
        lose_messages(
            stream,
            lambda now_s, breaks_s=breaks_s: (
                any(0 <= now_s - each < 0.7 for each in breaks_s)
                or (now_s < 13 and chance.random() < 0.03)
            ),
        )
    simulation.run(lambda: True)
    assert_agreement(simulation)
    assert len(parts(simulation)[1].keyframes) == 80


@pytest.mark.parametrize("killed_s", [0.01, 0.3, 5.1, 9.9])
@pytest.mark.parametrize("down_s", [0, 0.6])
def test_an_edge_that_restarts_gets_everything_again(killed_s, down_s):
    simulation = fake_simulation(Trace.constant(40e6), 10, link={"rtt_ms": 40})
    lose_messages(simulation.devices[0].connection.up, lambda now_s: 0 < now_s - killed_s < down_s)
    simulation.run(lambda: simulation.now_s < killed_s)
    simulation.server = EdgeServer(2, fake_worker)
    simulation.run(lambda: True)
    assert_agreement(simulation)
    device, edge = parts(simulation)
    assert len(edge.keyframes) == 40 and len(edge.imu) == 200
    assert device.uplink.edge_restarts == (killed_s > 0.1)


def test_an_edge_that_restarts_after_the_last_upload_still_gives_the_final_correction():
    simulation = fake_simulation(Trace.constant(0.2e6), 5, link={"rtt_ms": 400})
    simulation.run(lambda: simulation.devices[0].device.uplink.closed_s is None)
    simulation.server = EdgeServer(2, fake_worker)
    simulation.run(lambda: True)
    device = simulation.devices[0].device
    assert device.has_final_correction and device.refusal is None and 19 in delivered(device)


def test_a_device_without_an_edge_tracks_to_the_end_and_gives_up_in_time():
    simulation = simulate(Trace.constant(0), 60)
    device = simulation.devices[0].device
    assert device.slam.frames == 1200 and delivered(device) == []
    assert not device.has_final_correction
    assert simulation.now_s == pytest.approx(60 + GRACE_S + SILENCE_S, abs=0.5)
    assert device.uplink.stream.unacknowledged_bits < 0.5e6


def test_devices_behind_one_bottleneck_get_like_shares_of_all_of_it():
    simulation = simulate(Trace.constant(3e6), 38, devices=3, keyframe_bytes=100_000)
    counts = []
    for number in range(3):
        assert_agreement(simulation, number)
        counts.append(len(parts(simulation, number)[1].keyframes))
    assert sum(counts) > 0.9 * 40 * 3e6 / wire.link_bits(100_000)
    assert min(counts) > 0.75 * max(counts)


def test_a_device_that_fails_leaves_the_others_running(capsys):
    simulation = fake_simulation(Trace.constant(40e6), 5, devices=2)
    simulation.run(lambda: simulation.now_s < 2)
    simulation.devices[0].device.slam.track = lambda *arguments: 1 / 0
    simulation.run(lambda: True)
    assert simulation.devices[0].error == "ZeroDivisionError: division by zero"
    assert "Traceback" in capsys.readouterr().err
    assert_agreement(simulation, 1)
    assert len(parts(simulation, 1)[1].keyframes) == 20


def test_a_map_that_fails_on_the_edge_is_reported_to_its_device_alone():
    simulation = fake_simulation(Trace.constant(40e6), 5, devices=2)
    simulation.run(lambda: simulation.now_s < 2)
    parts(simulation)[1].optimise = lambda final: 1 / 0
    simulation.run(lambda: True)
    assert "division by zero" in simulation.devices[0].device.refusal
    assert simulation.devices[0].device.slam.frames == 100
    assert_agreement(simulation, 1)


@pytest.mark.parametrize("selector", ["adaptslam", "random", "drop-oldest", "uniform", "full"])
def test_an_upload_fraction_is_met_and_leaves_the_selector_a_choice(selector):
    simulation = simulate(Trace.constant(40e6), 11, selector=selector, fraction=0.5)
    assert_agreement(simulation)
    chosen = sorted(parts(simulation)[1].keyframes)
    assert len(chosen) == 22
    if selector == "drop-oldest":
        assert chosen[:10] == [5, 6, 7, 8, 9, 15, 16, 17, 18, 19]
    if selector == "full":
        assert chosen == list(range(22))


def test_separate_maps_both_get_keyframes_through():
    simulation = fake_simulation(Trace.constant(0.3e6), 20)
    slam = simulation.devices[0].device.slam
    (keyframes,) = slam.export.keyframes_by_map().values()
    slam.export.keyframes_by_map = lambda: {0: keyframes[:40], 1: keyframes[40:]}
    simulation.run(lambda: True)
    in_first = np.array(parts(simulation)[1].keyframes) < 40
    assert abs(in_first.sum() - (~in_first).sum()) <= 2


def test_a_busy_device_records_the_windows_it_missed():
    device = fake_device(OracleEstimator(lambda start_s, end_s: 1e6))
    device.send(0.0)
    device.send(0.8)
    assert [window.time_s for window in device.uplink.windows] == [0, 0.25, 0.5, 0.75]
    assert [window.budget_bits > 0 for window in device.uplink.windows] == [
        True,
        False,
        False,
        True,
    ]


def test_the_edges_clock_is_found_from_round_trips():
    device = simulate(Trace.constant(40e6), 3, link={"rtt_ms": 80}).devices[0].device
    assert device.uplink.stream.round_trip_s == pytest.approx(0.08, abs=0.002)
    assert device.uplink.stream.edge_clock_offset_s == pytest.approx(0, abs=0.002)


@pytest.mark.parametrize("rate_bps", [float("nan"), float("inf"), -1.0])
def test_an_impossible_estimate_is_an_error(rate_bps):
    with pytest.raises(SlamError, match="estimator gave"):
        fake_device(OracleEstimator(lambda start_s, end_s: rate_bps)).send(0.0)


def test_a_device_refuses_and_counts_bad_messages():
    device = fake_device(OracleEstimator(lambda start_s, end_s: 1e6))
    own_chunk = device.send(0.0)[0]
    too_far = wire.Acknowledgement(1, 10**9, [0], [0.0], 0.0, 0, 0)
    unsent = wire.Acknowledgement(1, 0, [999], [0.0], 0.0, 0, 0)
    for message in (b"\xc1", own_chunk, wire.encode(too_far), wire.encode(unsent), b"\x91\x02"):
        device.receive(message, 0.1)
    assert device.refused_messages == {"malformed": 4, "wrong_version": 1}
    assert device.uplink.epoch == 0


@pytest.mark.parametrize("encoding", ["plain", "compact"])
@pytest.mark.parametrize(("payload", "counts"), [(b"", True), (b"junk", False)])
def test_only_a_sound_final_correction_counts_but_either_ends_the_wait(encoding, payload, counts):
    device = fake_device(OracleEstimator(lambda start_s, end_s: 1e6), encoding=encoding)
    device.end_sequence(0.0)
    device.send(GRACE_S)
    assert not device.is_finished(GRACE_S)
    device.receive(wire.encode(wire.Correction(0, 0, payload, True, 0.0)), GRACE_S)
    assert device.has_final_correction == counts and device.is_finished(GRACE_S)
    assert device.refused_messages.total() == (not counts)
