from dataclasses import replace

import numpy as np
import pytest

from slam_edge.atlas import Atlas
from slam_edge.mapping.device_ids import ids_for
from slam_edge.mapping.optimisation import MAX_JOINT_DEVICES
from tests import scenes
from tests.slam_edge.players import SCENE, WIDE_RIG, Player, joint_error_m, other_looks

MONO, INERTIAL, DEPTH, STEREO = scenes.RIG, scenes.INERTIAL_RIG, scenes.DEPTH_RIG, scenes.STEREO_RIG


def kinds(atlas):
    return [event.kind for event in atlas.events]


@pytest.mark.parametrize(
    ("first", "second", "world"),
    [
        (MONO, WIDE_RIG, "a/0"),
        (MONO, DEPTH, "b/0"),
        (STEREO, MONO, "a/0"),
        (MONO, INERTIAL, "b/0"),
        (DEPTH, INERTIAL, "b/0"),
        (INERTIAL, INERTIAL, "a/0"),
    ],
)
def test_two_devices_end_in_the_world_that_knows_most(first, second, world):
    atlas = Atlas(seed=0)
    a, b = Player(atlas, "a", first).play(range(12)), Player(atlas, "b", second).play(range(9, 21))
    in_metres = first.sensor.in_metres or second.sensor.in_metres
    assert a.statistics["world"] == b.statistics["world"] == world
    assert a.statistics["world_in_metres"] == in_metres and a.statistics["shares_with"] == ["b"]
    assert joint_error_m(a, b, with_scale=not in_metres) < 0.015
    if second.imu:
        ours, true = a.positions()
        assert np.ptp(ours[:, 2] - true[:, 2]) < 0.03  # gravity still points down

    assert a.edge.has_news
    a.optimise()
    assert not a.edge.has_news
    for each in (a, b):
        last = each.corrections[-1]
        assert sorted(last.keyframe_ids) == each.sent
        assert set(last.gravity_aligned) == {each.rig.imu is not None}
        assert (set(last.map_ids) == {0}) == world.startswith(each.name)
        assert np.isin(last.reference_landmarks[0], each.ids[SCENE.seen[each.sent[0]]]).all()


def test_a_device_that_takes_no_new_numbers_keeps_that_of_its_map():
    atlas = Atlas(seed=0)
    Player(atlas, "a").play(range(6))
    b = Player(atlas, "b")
    b.edge.device.renames = False
    assert set(b.play(range(3, 9)).corrections[-1].map_ids) == {0}
    assert kinds(atlas) == ["merged"]


def test_a_map_is_shared_only_once_its_imu_has_started():
    atlas = Atlas(seed=0)
    a = Player(atlas, "a").play(range(6))
    b = Player(atlas, "b", INERTIAL).play(range(3, 16), final=False, gravity_aligned=False)
    assert kinds(atlas) == []
    b.play(range(16, 19))  # far from a by now
    assert kinds(atlas) == ["merged"]
    assert joint_error_m(a, b, with_scale=False) < 0.03


def test_a_loop_closes_over_two_devices():
    atlas = Atlas(seed=0)
    a, b = Player(atlas, "a").play(range(0, 28, 2)), Player(atlas, "b")
    b.play(range(24, 40, 2), final=False)
    b.poses[47:, :3, 3] += b.scale * np.array([0.2, 0.1, 0.1])  # It drifts during an outage.
    b.play(range(47, 50))
    assert b.statistics["loops_with_others"] == 1
    assert kinds(atlas) == ["merged"]
    assert joint_error_m(a, b) < 0.05


@pytest.mark.parametrize(("rig", "unit"), [(DEPTH, 1.06), (STEREO, 0.8), (INERTIAL, 5.0)])
def test_maps_whose_scales_disagree_stay_apart(rig, unit):
    atlas = Atlas(seed=0)
    a = Player(atlas, "a", rig).play(range(12))
    Player(atlas, "b", DEPTH, unit=unit).play(range(6, 18))
    ((first, second, ratio),) = atlas.merge_validator.scale_conflicts()
    assert (first.name, second.name) == ("a", "b") and ratio == pytest.approx(unit, rel=0.02)
    assert kinds(atlas) == [] and joint_error_m(a, with_scale=False) < 0.015


def test_a_wrong_scale_does_not_get_in_through_a_monocular_partner():
    atlas = Atlas(seed=0)
    Player(atlas, "a", DEPTH).play(range(6))
    Player(atlas, "b").play(range(3, 24))
    c = Player(atlas, "c", DEPTH, unit=1.2).play(range(18, 26))
    assert c.statistics["shares_with"] == []
    assert [(a.name, b.name) for a, b, _ in atlas.merge_validator.scale_conflicts()] == [("a", "c")]


def test_a_poor_monocular_partner_leaves_a_device_in_metres_as_it_was():
    alone = Player(Atlas(seed=0), "a", DEPTH).play(range(8)).play(range(8, 20))
    atlas = Atlas(seed=0)
    a = Player(atlas, "a", DEPTH).play(range(8))
    Player(atlas, "b", lens=replace(scenes.CAMERA, fx=408.0)).play(range(4, 24))
    a.play(range(8, 20), final=False)
    assert kinds(atlas) == ["merged"] and a.edge.give_submap() is None
    a.edge.add_keyframe(a.keyframe(20))
    a.optimise(final=True)
    assert a.edge.advice().known == []
    assert joint_error_m(a, with_scale=False) < 1.25 * joint_error_m(alone, with_scale=False)


def test_devices_in_different_places_never_merge():
    atlas = Atlas(seed=0)
    a = Player(atlas, "a").play(range(9))
    b = Player(atlas, "b", looks=other_looks()).play(range(9))
    assert kinds(atlas) == [] and not a.edge.has_news
    assert b.statistics["world"] == "b/0" and b.statistics["localised_s"] is None


@pytest.mark.parametrize("other_came_first", [True, False])
def test_a_merge_at_a_look_alike_is_undone_and_leaves_no_trace(other_came_first):
    atlas = Atlas(seed=0)
    a, b = Player(atlas, "a"), Player(atlas, "b", looks=other_looks(alike=[0]))
    a.play(range(24))
    b.play(range(24) if other_came_first else range(23, -1, -1))
    a.optimise(), b.optimise()
    assert kinds(atlas) == ["merged", "undone"]
    assert a.statistics["shares_with"] == [] and b.statistics["merges_undone"] == 1
    slam_map = atlas.slam_map
    seen = slam_map.seen_by(np.arange(slam_map.keyframe_count))
    assert (
        slam_map.owners[slam_map.first_observers[slam_map.observed[seen]]]
        == slam_map.owners[slam_map.observers[seen]]
    ).all()
    assert len(seen) > 0.98 * slam_map.observation_count
    assert max(joint_error_m(a), joint_error_m(b)) < 0.01


def test_the_devices_that_agree_stay_together_when_one_is_taken_out():
    atlas = Atlas(seed=0)
    wrong = Player(atlas, "wrong", looks=other_looks(alike=[0])).play(range(24))
    a, b = Player(atlas, "a").play(range(3)), Player(atlas, "b").play(range(3))
    assert a.statistics["shares_with"] == ["wrong", "b"]
    for index in range(3, 24, 3):
        a.play(range(index, index + 3), final=False), b.play(range(index, index + 3), final=False)
    a.play([]), b.play([])
    assert a.statistics["shares_with"] == ["b"] and wrong.statistics["shares_with"] == []
    assert joint_error_m(a, b) < 0.01


def test_more_than_a_crowd_in_one_place_all_fit():
    atlas = Atlas(seed=0)
    players = [Player(atlas, f"d{n}").play(range(n, n + 9)) for n in range(MAX_JOINT_DEVICES + 3)]
    assert len(atlas.slam_map.separate_maps()) == 1
    assert joint_error_m(*players) < 0.015


def test_a_keyframe_may_report_landmarks_that_the_edge_gave():
    atlas = Atlas(seed=0)
    a, b = Player(atlas, "a").play(range(18)), Player(atlas, "b").play(range(3))
    rows = np.array([a.edge.device.landmarks[each] for each in a.ids[SCENE.seen[14]]])
    ids = ids_for(b.edge.slam_map, b.edge.device, rows)
    assert (ids >= 2**31).all()
    b.edge.add_keyframe(b.keyframe(14, ids=ids))
    newest = atlas.slam_map.keyframe_count - 1
    assert (
        atlas.slam_map.observed[atlas.slam_map.observation_range(newest)].tolist() == rows.tolist()
    )
    assert ids_for(b.edge.slam_map, b.edge.device, rows).tolist() == ids.tolist()


def test_the_advice_tells_known_places_from_new_ones():
    atlas = Atlas(seed=0)
    Player(atlas, "a").play(range(6))
    b = Player(atlas, "b").play([2, 3], final=False)
    assert (b.edge.advice().known, b.edge.advice().novel) == ([2, 3], [])
    b.play(range(4, 21), final=False)
    assert (b.edge.advice().known, b.edge.advice().novel) == ([], [20])
    lone = Player(atlas, "c").play([3], final=False)  # No second keyframe confirms it.
    assert lone.edge.advice().wanted == [3]
