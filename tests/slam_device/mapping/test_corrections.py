import numpy as np

from slam_core.geometry import make_pose
from slam_device.mapping.corrections import returned_neighbours, scales_from_steps
from slam_device.mapping.device_map import DeviceMap
from tests import scenes


def along_x(places):
    return make_pose(np.tile(np.eye(3), (len(places), 1, 1)), np.outer(places, (1, 0, 0)))


def evicted_at(places):
    """A map of returned and evicted keyframes, each of which saw landmarks 5 units away."""
    slam_map = DeviceMap(scenes.LENS)
    for keyframe, pose in enumerate(along_x(places)):
        ids = 40 * keyframe + np.arange(40)
        slam_map.add(float(keyframe), pose, 0, ids, np.zeros((40, 7)))
        slam_map.positions[ids], slam_map.located[ids] = pose[:3, 3] + (0, 0, 5), True
        slam_map.returned[keyframe] = True
    slam_map.evict(np.arange(len(places)))
    return slam_map


def test_steps_tell_the_scale_of_evicted_keyframes_even_across_a_jump():
    places = np.arange(12.0)
    moved = 2 * places + 30 * (places > 5)
    scales = scales_from_steps(evicted_at(places), np.arange(12), along_x(moved))
    assert np.allclose(scales, 2, rtol=0.01)


def test_a_merge_rescales_evicted_keyframes_that_hardly_moved_like_the_rest():
    places = np.cumsum([0.001] * 6 + [0.04] * 6 + [1.0] * 6)
    slam_map = evicted_at(places)
    for factor in (7, 0.01, 3):
        places = factor * places
        assert np.allclose(scales_from_steps(slam_map, np.arange(18), along_x(places)), factor)
        slam_map.move(np.arange(18), np.tile(np.diag([factor] * 3 + [1.0]), (18, 1, 1)))


def test_the_jitter_of_a_camera_at_rest_is_no_change_of_scale():
    jitter = 1e-4 * np.arange(6)
    scales = scales_from_steps(evicted_at(jitter), np.arange(6), along_x(9 * jitter))
    assert np.allclose(scales, 1, rtol=0.01)


def test_the_reference_depths_of_an_evicted_keyframe_grow_with_the_map():
    slam_map = evicted_at(np.arange(2.0))
    slam_map.move(np.array([1]), np.diag([3.0, 3, 3, 1])[None])
    assert [slam_map.reference_depths(each)[1][0] for each in (0, 1)] == [5, 15]


def test_a_keyframe_lies_between_its_returned_neighbours_or_beside_the_outermost():
    slam_map = evicted_at(np.arange(8.0))
    slam_map.returned[:8] = np.isin(np.arange(8), [1, 6])
    around = returned_neighbours(slam_map)
    assert around.nearer.tolist() == [1, 1, 1, 1, 6, 6, 6, 6]
    assert around.farther.tolist() == [1, 1, 6, 6, 1, 1, 6, 6]
    assert np.allclose(around.share, [0, 0, 0.2, 0.4, 0.4, 0.2, 0, 0])
