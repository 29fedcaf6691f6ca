import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from slam_core.geometry import make_pose, retract
from slam_core.map import Map
from slam_core.matching import match
from slam_core.optimise.map_bundle import BundleAdjustment
from slam_core.protocol.reference_depths import relative_scale, take_reference_depths
from tests import scenes


def map_of(scene):
    slam_map = Map()
    for time_s, pose, seen, pixels in zip(
        scene.times_s, scene.poses, scene.seen, scene.pixels, strict=True
    ):
        slam_map.add_keyframe(time_s, pose, 0, seen, scenes.LENS.measure(pixels))
        slam_map.positions[seen], slam_map.located[seen] = scene.points[seen], True
    return slam_map


def small_map(*views):
    slam_map = Map()
    for time_s, landmarks in enumerate(views):
        slam_map.add_keyframe(
            time_s, np.eye(4), 0, np.array(landmarks), np.zeros((len(landmarks), 7))
        )
    slam_map.located[: slam_map.landmark_count] = True
    return slam_map


def test_covisibility_counts_shared_landmarks():
    slam_map = small_map([0, 1, 2], [1, 2, 3], [2, 4], [5])
    assert [each.tolist() for each in slam_map.covisible(0)] == [[1, 2], [2, 1]]
    assert slam_map.covisible(3)[0].tolist() == []


def test_fusion_joins_sightings_and_no_keyframe_sees_a_landmark_twice():
    slam_map = small_map([0], [0, 1], [1])
    slam_map.fuse(1, 0)
    seen, starts = slam_map.observations_of(np.array([0, 1]))
    assert slam_map.observers[seen].tolist() == [2, 1, 0]
    assert starts.tolist() == [0, 3, 3]


def test_a_landmark_left_with_one_sighting_loses_its_position():
    slam_map = small_map([0, 1], [0, 1], [1])
    slam_map.remove_keyframe(0)
    assert slam_map.located[:2].tolist() == [False, True]
    assert slam_map.keyframes_of(0).tolist() == [1, 2]


def test_reference_depths_tell_the_scale_of_a_moved_copy():
    scene = scenes.make_scene(3)
    slam_map, copy = map_of(scene), map_of(scene)
    copy.move(np.arange(3), make_pose(1.7 * np.eye(3), np.ones(3)))
    assert np.isclose(relative_scale(slam_map, 1, *take_reference_depths(copy, 1)), 1.7)


def test_an_adjustment_uses_and_moves_exactly_the_keyframes_given():
    scene = scenes.make_scene(8, noise_px=0)
    slam_map = map_of(scene)
    slam_map.poses[3:8] = retract(slam_map.poses[3:8], np.full(6, 0.002))
    before = slam_map.poses[:8].copy()
    adjustment = BundleAdjustment(slam_map, np.array([4, 6]), np.array([1, 2]))
    adjustment.run(10, tolerance=1e-9)
    assert np.allclose(slam_map.poses[[4, 6]], scene.poses[[4, 6]], atol=1e-5)
    others = [0, 1, 2, 3, 5, 7]
    assert np.array_equal(slam_map.poses[others], before[others])


def test_a_wrong_observation_is_removed():
    slam_map = map_of(scenes.make_scene(8))
    seen = slam_map.seen_by(4)
    wrong = seen[np.diff(slam_map.observations_of(slam_map.observed[seen])[1]).argmax()]
    slam_map.measurements[wrong, 1] += 0.05
    adjustment = BundleAdjustment(slam_map, np.arange(2, 8), np.arange(2))
    adjustment.run(10)
    assert adjustment.remove_outliers() == 1
    assert slam_map.observed[wrong] == -1


def test_matching_takes_near_descriptors_and_leaves_ambiguous_ones():
    descriptors = np.random.default_rng(0).integers(0, 256, (5, 32), dtype=np.uint8)
    known = descriptors[[0, 1, 1, 2, 2]]
    queries = descriptors[:4].copy()
    queries[:, 0] ^= 0xFF
    # Descriptor 1 is two views of one landmark; descriptor 2 belongs to two landmarks.
    here, there = match(queries, known, np.array([10, 11, 11, 12, 13]))
    assert (here.tolist(), there.tolist()) == ([0, 1], [0, 1])


@given(st.lists(st.sets(st.integers(0, 11), min_size=1), min_size=2, max_size=8), st.data())
def test_compacting_keeps_every_pose_and_only_the_observations_of_resident_keyframes(views, data):
    *views, later = map(sorted, views)
    slam_map = small_map(*views)
    slam_map.positions[: slam_map.landmark_count, 0] = np.arange(slam_map.landmark_count)
    kept = sorted(data.draw(st.sets(st.sampled_from(range(len(views))), min_size=1)))
    slam_map.resident[: len(views)] = np.isin(np.arange(len(views)), kept)
    slam_map.compact()
    labels = sorted({each for row in kept for each in views[row]})
    assert slam_map.positions[: slam_map.landmark_count, 0].tolist() == labels
    assert slam_map.times_s[: slam_map.keyframe_count].tolist() == list(range(len(views)))
    assert slam_map.located.sum() == len(labels)
    slam_map.add_keyframe(9.0, np.eye(4), 0, np.array(later), np.zeros((len(later), 7)))
    views = [[labels.index(each) for each in view if row in kept] for row, view in enumerate(views)]
    views.append(later)
    for landmark in range(slam_map.landmark_count):
        observers = slam_map.observers[slam_map.observations_of(np.array([landmark]))[0]].tolist()
        assert observers[::-1] == [row for row, view in enumerate(views) if landmark in view]
