import numpy as np
import pytest

from slam_core.geometry import transform
from slam_core.protocol import submaps, wire
from slam_edge.atlas import Atlas
from slam_edge.serving.worker import MapWorker
from slam_edge.slam import EdgeSlam
from tests import scenes

SCENE = scenes.make_scene(56)  # a lap and a bit
NOTHING = SCENE.descriptors[:0]


def edge_with(keyframes, **options):
    edge = EdgeSlam(scenes.RIG, seed=0, **options)
    for index in keyframes:
        edge.add_keyframe(SCENE.keyframe(index, anchor=index - 1 if index > keyframes[0] else -1))
        if index % 4 == 3:
            edge.optimise()
    return edge


def request(first, last, descriptors=NOTHING):
    return submaps.Request(np.array([[first, last]]), descriptors)


def error_m(submap, points):
    placed = transform(SCENE.poses[submap.anchor_id], submap.points)
    return np.median(np.linalg.norm(placed - SCENE.points[points], axis=1))


def test_a_device_gets_what_it_has_forgotten_on_its_return_and_each_descriptor_once():
    edge = edge_with(range(56))
    assert edge.give_submap() is None
    edge.take_request(request(44, 55))
    submap = edge.give_submap()
    assert np.isin(SCENE.seen[55], submap.landmark_ids).mean() > 0.9
    assert np.isin(SCENE.seen[8], submap.landmark_ids).mean() > 0.9  # where it is going
    assert not np.isin(SCENE.seen[28], submap.landmark_ids).any()
    assert error_m(submap, submap.landmark_ids) < 0.1
    assert np.array_equal(submap.descriptors, SCENE.descriptors[submap.landmark_ids])
    again = edge.give_submap()
    assert set(again.landmark_ids) == set(submap.landmark_ids) and not len(again.descriptors)


def test_what_a_device_has_just_left_behind_is_not_given():
    edge = edge_with(range(20))
    edge.take_request(request(17, 19))
    assert edge.give_submap() is None


def test_a_lost_device_is_answered_with_the_place_that_it_sees_or_with_nothing():
    edge = edge_with(range(32))
    edge.take_request(request(24, 31, SCENE.descriptors[SCENE.seen[6]]))
    submap = edge.give_submap()
    assert submap.is_answer and np.isin(SCENE.seen[6], submap.landmark_ids).mean() > 0.9
    edge.take_request(request(24, 31, ~SCENE.descriptors[SCENE.seen[6]]))
    submap = edge.give_submap()
    assert submap.is_answer and not len(submap.landmark_ids) and not edge.is_asked


def test_a_device_gets_what_another_mapped_under_ids_that_it_cannot_make():
    atlas = Atlas(seed=0)
    edge_with(range(28), atlas=atlas, name="first")
    second = edge_with(range(4, 12), atlas=atlas, name="second", renames=True)
    submap = second.give_submap()
    points = [(SCENE.descriptors == each).all(axis=1).argmax() for each in submap.descriptors]
    own = np.isin(points, np.concatenate(SCENE.seen[4:12]))
    assert (~own).sum() > 50 and (submap.landmark_ids[~own] >= 2**31).all()
    assert error_m(submap, points) < 0.1


@pytest.mark.parametrize("abilities", [[], ["region"]])
def test_regions_go_only_to_a_device_that_declared_them(abilities):
    worker = MapWorker("device", edge_with(range(12)), 1.0, lambda: 0.0)
    worker.abilities = frozenset(abilities)
    lost = request(8, 11, SCENE.descriptors[SCENE.seen[2]])
    worker.put(wire.RecordKind.REGION_REQUEST, submaps.encode_request(lost))
    worker.work(0.0)
    assert [each.topic for each in worker.take_results()] == [wire.Topic.SUBMAP] * len(abilities)
