"""Computing takes time under `sim`. The SLAM is a stand-in that declares its times."""

import re

import pytest

from netem.link import LinkSettings
from netem.sim import SimLink
from slam_core.work import Mailbox, charge
from slam_device.uplink.estimators import BurstEstimator
from slam_edge.serving.server import EdgeServer
from testbed.runners.feed import CAMERA_BUFFER_FRAMES
from testbed.runners.sim.event_loop import SimulatedDevice, SimulatedEdge, Simulation
from testbed.runners.sim.machine import Machine
from testbed.settings.costs import COSTS_US
from testbed.settings.profile import Profile
from tests.fake_slam import FRAME_S, fake_device, fake_feed, fake_worker, steps


def slowed(owner, method, seconds):
    inner = getattr(owner, method)
    setattr(owner, method, lambda *given, **named: charge(seconds) or inner(*given, **named))


def simulation_of(
    seconds, tracking_s=0.0, mapping_s=0.0, edge_s=0.0, *, devices=1, speed=1.0, **edge_options
):
    played = []
    for number in range(devices):
        device = fake_device(BurstEstimator(1), number)
        slowed(device.slam, "track", tracking_s)
        slowed(device.slam, "optimise_local", mapping_s)
        feed, link = fake_feed(device, seconds), SimLink(LinkSettings(steps((99, 50))))
        feed.virtual_clock = False
        machine = Machine(Profile(speed=speed, cores=4))
        played.append(SimulatedDevice(device, feed, link.connect(), machine=machine))

    def make_worker(*arguments):
        worker = fake_worker(*arguments)
        slowed(worker.slam, "optimise", edge_s)
        return worker

    machine = Machine(Profile(speed=1.0, cores=edge_options.pop("cores", 1)))
    edge = SimulatedEdge(EdgeServer(1, make_worker), machine=machine, **edge_options)
    return Simulation(played, edge)


def finished(simulation):
    simulation.run(lambda: True)
    assert all(each.error is None for each in simulation.devices)
    assert all(each.device.has_final_correction for each in simulation.devices)
    return simulation


def test_a_pose_comes_when_its_time_is_up_and_a_slower_profile_takes_longer():
    for speed in (1.0, 0.5):
        (played,) = finished(simulation_of(2, tracking_s=0.01, speed=speed)).devices
        records = list(played.feed.records)
        assert all(each.computing_s == pytest.approx(0.01 / speed) for each in records)
        assert all(0.01 / speed - 1e-9 <= each.latency_s < 0.013 / speed for each in records)
        assert not any(played.device.slam.lateness)


def test_a_slow_tracker_drops_frames_as_the_cameras_buffer_overflows():
    (played,) = finished(simulation_of(10, tracking_s=2.5 * FRAME_S)).devices
    tracked = [each for each in played.feed.records if each.state == "tracking"]
    assert len(tracked) / played.feed.count == pytest.approx(1 / 2.5, abs=0.025)
    for each in tracked[10:-CAMERA_BUFFER_FRAMES]:
        assert each.waiting_s / FRAME_S == pytest.approx(CAMERA_BUFFER_FRAMES - 0.5, abs=0.6)
        assert each.latency_s == pytest.approx(each.waiting_s + each.tracking_s)
    assert min(played.device.slam.lateness[10:]) > 1


def test_slow_mapping_holds_up_uploads_but_no_frame():
    (played,) = finished(simulation_of(3, tracking_s=0.01, mapping_s=0.4)).devices
    assert max(each.latency_s for each in played.feed.records) < 0.02
    assert all(each.sent_s >= each.inserted_s + 0.4 for each in played.device.keyframes.values())


@pytest.mark.parametrize(
    ("options", "least_s", "most_s"),
    [
        ({"cores": 1}, 0.8, 0.9),
        ({"cores": 4}, 0.2, 0.6),
        ({"cores": 4, "has_common_map": True}, 0.8, 0.9),
    ],
)
def test_corrections_wait_for_the_edges_cores_and_for_a_common_map(options, least_s, most_s):
    simulation = finished(simulation_of(1, edge_s=0.2, devices=4, **options))
    firsts = [each.device.keyframes[0] for each in simulation.devices]
    waits_s = [each.corrected_s - each.arrived_edge_clock_s for each in firsts]
    assert min(waits_s) >= 0.2 and least_s - 0.01 <= max(waits_s) <= most_s


def test_a_restarted_edge_loses_the_work_that_was_under_way():
    simulation = simulation_of(3, edge_s=50.0)
    simulation.run(lambda: True, until_s=1.5)
    assert 1.4 < simulation.now_s <= 1.5
    simulation.server = EdgeServer(2, fake_worker)
    assert finished(simulation).now_s < 5 and simulation.edge.machine.processor.busy_s < 2


def test_what_a_step_hands_over_is_hidden_until_it_ends():
    machine, mailbox = Machine(Profile(speed=2.0)), Mailbox()
    machine.run("thread", lambda: charge(1.0) or mailbox.append("result"))
    machine.processor.advance(0.499)
    assert not mailbox and not machine.is_free("thread")
    machine.processor.advance(0.5)
    assert list(mailbox) == ["result"] and machine.is_free("thread")


def test_the_kinds_of_work_that_are_counted_are_those_with_a_cost(request):
    root, counted = request.config.rootpath, set()
    for path in (*root.glob("slam_*/**/*.py"), *root.glob("testbed/runners/**/*.py")):
        for call in re.findall(r'(?:(?<![\w.])|work\.)count\(\s*("[^,)]*)', path.read_text()):
            counted.update(re.findall(r'"(\w+)"', call))
    assert counted == set(COSTS_US)
