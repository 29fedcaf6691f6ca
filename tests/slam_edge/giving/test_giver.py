import numpy as np
import pytest

from slam_core.geometry import transform
from slam_core.protocol import regions, wire
from slam_edge.atlas import Atlas
from slam_edge.serving.worker import MapWorker
from slam_edge.slam import EdgeSlam
from tests import scenes

SCENE = scenes.make_scene(56)  # a lap and a bit
NOTHING = SCENE.descriptors[:0]


def edge_with(keyframes, **options):
    edge = EdgeSlam(scenes.RIG, seed=0, **options)
    for index in keyframes:
        edge.add_keyframe(SCENE.message(index, anchor=index - 1 if index > keyframes[0] else -1))
        if index % 4 == 3:
            edge.optimise()
    return edge


def request(first, last, descriptors=NOTHING):
    return regions.encode_request(regions.Request(np.array([[first, last]]), descriptors))


def error_m(region, points):
    placed = transform(SCENE.poses[region.anchor_id], region.points)
    return np.median(np.linalg.norm(placed - SCENE.points[points], axis=1))


def test_a_device_gets_what_it_has_forgotten_on_its_return_and_each_descriptor_once():
    edge = edge_with(range(56))
    assert edge.give_region() is None
    edge.take_request(request(44, 55))
    region = regions.decode_region(edge.give_region())
    assert np.isin(SCENE.seen[55], region.names).mean() > 0.9
    assert np.isin(SCENE.seen[8], region.names).mean() > 0.9  # where it is going
    assert not np.isin(SCENE.seen[28], region.names).any()
    assert error_m(region, region.names) < 0.1
    assert np.array_equal(region.descriptors, SCENE.descriptors[region.names])
    again = regions.decode_region(edge.give_region())
    assert set(again.names) == set(region.names) and not len(again.descriptors)


def test_what_a_device_has_just_left_behind_is_not_given():
    edge = edge_with(range(20))
    edge.take_request(request(17, 19))
    assert edge.give_region() is None


def test_a_lost_device_is_answered_with_the_place_that_it_sees_or_with_nothing():
    edge = edge_with(range(32))
    edge.take_request(request(24, 31, SCENE.descriptors[SCENE.seen[6]]))
    region = regions.decode_region(edge.give_region())
    assert region.is_answer and np.isin(SCENE.seen[6], region.names).mean() > 0.9
    edge.take_request(request(24, 31, ~SCENE.descriptors[SCENE.seen[6]]))
    region = regions.decode_region(edge.give_region())
    assert region.is_answer and not len(region.names) and not edge.is_asked


def test_a_device_gets_what_another_mapped_under_ids_that_it_cannot_make():
    atlas = Atlas(seed=0)
    edge_with(range(28), atlas=atlas, name="first")
    second = edge_with(range(4, 12), atlas=atlas, name="second", renames=True)
    region = regions.decode_region(second.give_region())
    points = [(SCENE.descriptors == each).all(axis=1).argmax() for each in region.descriptors]
    own = np.isin(points, np.concatenate(SCENE.seen[4:12]))
    assert (~own).sum() > 50 and (region.names[~own] >= 2**31).all()
    assert error_m(region, points) < 0.1


@pytest.mark.parametrize("abilities", [[], ["region"]])
def test_regions_go_only_to_a_device_that_declared_them(abilities):
    worker = MapWorker("device", edge_with(range(12)), 1.0, lambda: 0.0)
    worker.abilities = frozenset(abilities)
    worker.put(wire.RecordKind.REGION_REQUEST, request(8, 11, SCENE.descriptors[SCENE.seen[2]]))
    worker.work(0.0)
    assert [each.topic for each in worker.take_results()] == [wire.Topic.REGION] * len(abilities)
