"""A device with a small bound, its edge and the link between them, on the rendered demo."""

import numpy as np
import pytest

import adaptslam
from netem.link import LinkSettings
from netem.sim import SimLink
from slam_edge.serving.server import EdgeServer
from testbed.runners import assembly
from testbed.runners.feed import Feed
from testbed.runners.inputs import open_device_sequence
from testbed.runners.sim.event_loop import SimulatedDevice, Simulation
from testbed.scoring.ate import ate
from testbed.settings.model import make_settings
from tests.fake_slam import steps

BOUND = 12
AMPLE, DEAD = [(100, 100)], [(1000, 0), (1, 100)]


def play(trace, frames=None, shown=None, **options):
    """The device and its sequence after a run in which frame i shows the image `shown(i)`."""
    settings = make_settings({"device_keyframes": BOUND, **options})
    sequence = open_device_sequence(settings)
    if shown:
        image = sequence.image
        sequence.image = lambda index: image(shown(index))
    estimator = assembly.make_estimator("burst")
    device = assembly.make_device("device", settings, 1, sequence.rig, estimator, 0)
    link = SimLink(LinkSettings(steps(*trace)), seed=0).connect()
    played = SimulatedDevice(device, Feed(sequence, device, frames, virtual_clock=True), link)
    server = EdgeServer(1, assembly.worker_maker(1.0, 0))
    Simulation([played], server).run(lambda: True)
    assert played.error is None and not device.refused_messages and not server.refused_messages
    assert device.statistics()["most_keyframes"] == BOUND
    return device, sequence


def test_a_device_tracks_in_what_the_edge_gives_back_and_every_frame_gains_by_the_loop():
    device, demo = play(AMPLE)
    live, final = (ate(each, demo.ground_truth, True) for each in device.trajectories())
    assert len(device.trajectories().final[0]) == len(demo.times_s)
    assert final < 0.0025 and final < 0.6 * live
    statistics = device.statistics()
    assert statistics["forgotten_keyframes"] > 3 * BOUND and statistics["borrowed_landmarks"] > 200
    assert statistics["landmarks"] < 2500


def test_keyframes_forgotten_in_an_outage_reach_the_edge_in_the_gravity_aligned_world():
    device, demo = play([(1, 100), (9, 0), (100, 100)], frames=260, sensor="mono-inertial")
    kept = [each for key, each in device.keyframes.items() if not device.slam.is_culled(key)]
    assert len(kept) > 3 * BOUND and all(each.corrected_s is not None for each in kept)
    assert ate(device.trajectories().final, demo.ground_truth, False) < 0.005


def test_the_imu_starts_in_the_smallest_map(mh_05, tmp_path):
    settings = {"sensor": "mono-inertial", "start_frame": 280, "frames": 160, "device_keyframes": 8}
    run = adaptslam.run(sequence=mh_05, network="sim", trace="100mbit", out=tmp_path, **settings)
    summary = run.devices[0].summary
    assert summary["slam"]["imu_initialised_s"] < 4 and summary["ate_m"]["final"] < 0.06


@pytest.mark.parametrize(
    ("trace", "offload", "is_found"),
    [(AMPLE, "keyframes", True), (DEAD, "keyframes", False), (DEAD, "none", True)],
)
def test_a_device_carried_to_a_forgotten_place_needs_the_global_map(trace, offload, is_found):
    device, _ = play(trace, 190, lambda index: index if index < 170 else 10, offload=offload)
    statistics, poses = device.statistics(), device.trajectories().final[1]
    assert (statistics["maps"], statistics["relocalisations"]) == (1, is_found)
    assert np.allclose(poses[-1], poses[10], atol=0.02) == is_found
