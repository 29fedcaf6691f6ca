"""What the edge's advice changes in the uploads."""

import pytest

from slam_core.protocol.advice import Advice
from slam_device.uplink.policies.guidance import SCOUT_S
from tests.fake_slam import FRAME_S, FRAMES_A_KEYFRAME, fake_simulation, steps
from tests.slam_device.uplink.test_uplink import assert_agreement, parts

KNOWN = range(8, 40)  # of 56 keyframes
SCOUTED = round(SCOUT_S / (FRAMES_A_KEYFRAME * FRAME_S))


def uploads(selector, advise):
    """The keyframes that reach an edge whose advice is `advise(new keyframes)`."""
    simulation = fake_simulation(steps((60, 40)), 14, selector=selector)
    simulation.run(lambda: not simulation.server.workers)
    device, edge = parts(simulation)
    judged = set()

    def advice():
        new = sorted(set(edge.keyframes) - judged)
        judged.update(new)
        return advise(new)

    edge.advice = advice
    simulation.run(lambda: True)
    assert_agreement(simulation)
    return set(edge.keyframes), device.uplink.keyframe_counts()["spared"]


def in_a_common_map(new):
    return Advice([i for i in new if i in KNOWN], [i for i in new if i not in KNOWN])


@pytest.mark.parametrize("selector", ["adaptslam", "coverage"])
def test_known_places_get_only_scouts_and_new_ground_gets_all(selector):
    sent, spared = uploads(selector, in_a_common_map)
    assert set(range(56)) - set(KNOWN) <= sent and spared == 56 - len(sent)
    assert len(sent & set(KNOWN)) < len(KNOWN) / 2
    assert all(sent & set(range(first, first + SCOUTED + 1)) for first in KNOWN)


@pytest.mark.parametrize("selector", ["adaptslam", "coverage"])
def test_nothing_of_a_devices_own_map_is_spared(selector):
    def in_its_own_map(new):
        return Advice(novel=new, revisited=[i for i in new if i in KNOWN])

    assert uploads(selector, in_its_own_map) == (set(range(56)), 0)


def test_the_last_keyframe_goes_though_its_place_is_known():
    sent, spared = uploads("adaptslam", Advice)
    assert 55 in sent and spared > 30
