"""A thin client and its edge over the simulated link, with stand-ins for the SLAM and the codec."""

from types import SimpleNamespace

import numpy as np
import pytest

from netem.link import LinkSettings
from netem.sim import SimLink
from slam_core.protocol import frames, wire
from slam_device.offloading.frames import ThinDevice
from slam_device.slam import Tracked
from slam_device.uplink.estimators import BurstEstimator
from slam_device.uplink.frames import BUDGET_SHARE, FrameSender
from slam_edge.serving.server import EdgeServer
from testbed.runners.feed import Feed
from testbed.runners.sim.event_loop import SimulatedDevice, Simulation
from tests.fake_slam import FRAME_S, FakeCodec, fake_frame_worker, steps


def thin(trace, seconds, window_s=0.25, **link):
    imu = np.zeros((round(100 * seconds), 7))
    imu[:, 0] = np.arange(len(imu)) / 100
    times_s = FRAME_S * np.arange(round(seconds / FRAME_S))
    sequence = SimpleNamespace(times_s=times_s, image=bytes, second=lambda index: None, imu=imu)
    hello = wire.encode_hello("phone", b"")
    device = ThinDevice(FrameSender(hello, 0, FakeCodec, BurstEstimator(1), window_s))
    connection = SimLink(LinkSettings(trace, **link), seed=1).connect()
    played = SimulatedDevice(device, Feed(sequence, device, None, virtual_clock=True), connection)
    return Simulation([played], EdgeServer(1, fake_frame_worker)), device


def finish(simulation):
    simulation.run(lambda: True)
    (played,) = simulation.devices
    played.feed.settle()
    assert played.error is None and not simulation.server.refused_messages
    assert all(each.sent_bits <= each.budget_bits for each in played.device.uplink.windows)
    return played.feed.records


def during(records, start_s, end_s):
    return [each for each in records if start_s <= each.time_s < end_s]


@pytest.mark.parametrize(("rtt_ms", "age_s"), [(10, 0.05), (160, 0.2)])
def test_on_an_ample_link_every_frame_goes_at_its_best_and_waits_only_for_the_path(rtt_ms, age_s):
    simulation, device = thin(steps((99, 100)), 8, rtt_ms=rtt_ms)
    for record in during(finish(simulation), 5, 8):
        assert record.state == "tracking" and record.sent_bytes > FakeCodec.MOST_BYTES
        assert record.pose_age_s == pytest.approx(age_s)
        assert record.shown_pose[0, 3] == pytest.approx(record.time_s)
    assert device.has_final_correction and device.statistics() == {"maps": 1}
    assert device.trajectories().final[0].tolist() == simulation.server.workers[0].whole.times_s


def test_no_poor_frame_is_sent_before_the_link_is_measured():
    sizes = [each.sent_bytes for each in finish(thin(steps((99, 100)), 1)[0]) if each.sent_bytes]
    assert len(sizes) == 16 and min(sizes) > 25_000


def test_quality_follows_the_link_and_then_the_frame_rate_does():
    simulation, _ = thin(steps((5, 8), (5, 2), (8, 0.4), (99, 8)), 24, rtt_ms=20)
    records = finish(simulation)
    for start_s, rate_bps in ((3, 8e6), (8, 2e6), (22, 8e6)):
        sizes = [each.sent_bytes for each in during(records, start_s, start_s + 2)]
        assert 8 * np.mean(sizes) / FRAME_S == pytest.approx(BUDGET_SHARE * rate_bps, rel=0.12)
    slow = during(records, 13, 18)
    assert 25 < sum(each.state == "tracking" for each in slow) < 50
    assert max(each.pose_age_s for each in slow) < 0.6
    imu_times_s = simulation.server.workers[0].whole.imu_times_s
    assert np.allclose(np.diff(imu_times_s), 0.01) and imu_times_s[-1] > 23.9


def test_an_outage_shows_in_the_age_and_leaves_no_queue_of_stale_frames():
    simulation, _ = thin(steps((4, 20), (4, 0), (99, 20)), 16, rtt_ms=20)
    records = finish(simulation)
    assert sum(each.sent_bytes is not None for each in during(records, 4, 8)) <= 4
    assert 4 < max(each.pose_age_s or 0 for each in records) < 5.5
    assert all(each.shown_pose is not None for each in during(records, 1, 16))
    assert all(each.pose_age_s < 0.11 for each in during(records, 11, 16))


@pytest.mark.parametrize("window_s", [0.01, 2.0])
def test_windows_shorter_or_much_longer_than_a_frame_serve_too(window_s):
    records = during(finish(thin(steps((99, 10)), 8, window_s)[0]), 4, 8)
    assert all(each.state == "tracking" and each.pose_age_s < 0.16 for each in records)


def test_a_restarted_edge_gives_poses_in_a_new_world():
    simulation, device = thin(steps((99, 20)), 6)
    simulation.run(lambda: simulation.now_s < 2)
    simulation.server = EdgeServer(2, fake_frame_worker)
    records = finish(simulation)
    assert {each.world for each in during(records, 1, 1.9)} == {0}
    assert {each.world for each in during(records, 2.5, 6)} == {1}
    assert device.uplink.edge_restarts == 1 and device.trajectories().live[0][0] >= 2


def test_if_the_link_never_comes_back_the_poses_that_came_are_the_result():
    simulation, device = thin(steps((2, 20), (999, 0)), 4)
    posed = [each.time_s for each in finish(simulation) if each.pose is not None]
    assert device.trajectories().final[0].tolist() == posed and len(posed) > 30
    assert not device.has_final_correction and device.statistics() is None


def test_a_pose_of_no_frame_and_junk_are_refused():
    simulation, device = thin(steps((99, 20)), 2)
    simulation.run(lambda: simulation.now_s < 1)
    stray = frames.encode_answer(999, vars(Tracked(np.eye(4), "tracking", 9, None)))
    for payload, final in ((stray, False), (b"junk", False), (b"junk", True), (b"", True)):
        correction = wire.Correction(1, device.uplink.corrections, payload, final, 0.0)
        device.receive(wire.encode(correction), 1.0)
    assert device.refused_messages == {"malformed": 4} and not device.has_final_correction
