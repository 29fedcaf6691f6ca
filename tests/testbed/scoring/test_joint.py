"""Scores of several devices, and trajectories that follow their keyframes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from testbed.results.joint import groups_over_time, outside_the_saved_map, summarise_joint
from testbed.results.schema import DeviceSummary, Merge
from testbed.scoring.ate import Similarity, ate
from testbed.scoring.joint import compare_jointly, moved_with, paired, seen_from
from testbed.scoring.trajectory import Trajectory, make_poses, write_tum
from testbed.scoring.worlds import Worlds, scales_into_final

TIMES_S = np.arange(200) / 20
CHANGE = Similarity(2.5, Rotation.from_rotvec([0.3, -1.0, 0.6]).as_matrix(), np.array([4, 0, -1]))


def walk(phase):
    angles = 0.4 * TIMES_S + phase
    positions = np.column_stack([2 * np.cos(angles), np.sin(angles), 0.2 * np.sin(3 * angles)])
    turns = Rotation.from_rotvec(angles[:, None] * [0, 0, 1]).as_matrix()
    return Trajectory(TIMES_S, make_poses(turns, positions))


def changed(path, change=CHANGE):
    return Trajectory(path.times_s, change.of_poses(path.poses))


def shifted(path, shift):
    return changed(path, Similarity(1.0, np.eye(3), np.array(shift)))


def test_the_joint_error_sees_an_offset_between_devices_that_their_own_errors_hide():
    truth = walk(0)
    estimates = [changed(truth), changed(shifted(truth, [0, 0, 0.2]))]
    assert all(ate(each, truth, with_scale=True) < 1e-9 for each in estimates)
    devices = [paired(each, truth, 0.0) for each in estimates]
    assert compare_jointly(devices, with_scale=True).rmse_m == pytest.approx(0.1, rel=0.01)
    assert compare_jointly(devices[:1] * 2, with_scale=True).rmse_m < 1e-9
    assert compare_jointly(devices[:1] * 2, with_scale=False).rmse_m > 1
    assert compare_jointly([paired(None, truth, 0), paired(truth, None, 0)], True) is None


def test_one_device_is_seen_from_another_only_while_both_run():
    first, second = walk(0), walk(2)
    observer = paired(changed(first), first, 0.0)
    observed = paired(changed(shifted(second, [0.03, 0, 0.04])), second, 6.0)
    errors_m, distances_m = seen_from(observer, observed, np.array([3.0, 7.0, 12.0]), 0.1, 0.4)
    assert errors_m == pytest.approx([np.nan, 0.05, np.nan], nan_ok=True)
    apart_m = np.linalg.norm(first.positions[140] - second.positions[20])
    assert distances_m[1] == pytest.approx(apart_m)


def test_an_observer_that_is_turned_misplaces_the_other_by_their_distance():
    truth, other = walk(0), shifted(walk(0), [10, 0, 0])
    turn = make_poses(Rotation.from_rotvec([[0, 0, 0.01]]).as_matrix(), np.zeros((1, 3)))
    turned, exact = (
        paired(Trajectory(TIMES_S, truth.poses @ turn), truth, 0),
        paired(other, other, 0),
    )
    assert seen_from(turned, exact, TIMES_S, 0.1, 1.0)[0] == pytest.approx(0.1, rel=1e-3)
    assert seen_from(exact, turned, TIMES_S, 0.1, 1.0)[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("keyframes", [slice(30, 150, 7), slice(0, 200, 199)])
def test_frames_follow_their_keyframes_into_another_world(keyframes):
    path, expected = walk(0), changed(walk(0))
    moved = moved_with(path, Trajectory(TIMES_S[keyframes], expected.poses[keyframes]), True)
    np.testing.assert_allclose(moved.poses, expected.poses, atol=1e-9)


def test_frames_follow_a_correction_that_bends_the_path_and_its_scale():
    truth = walk(0)
    steps = np.diff(truth.positions, axis=0, prepend=0) * np.linspace(1, 0.5, 200)[:, None]
    drifted = Trajectory(TIMES_S, make_poses(truth.poses[:, :3, :3], steps.cumsum(axis=0)))
    moved = moved_with(drifted, Trajectory(TIMES_S[::8], truth.poses[::8]), with_scale=True)
    assert ate(drifted, truth, with_scale=True) > 0.1
    assert np.abs(moved.positions - truth.positions).max() < 0.03


def test_only_a_world_that_was_rescaled_later_has_a_scale_of_its_own():
    final = walk(0)
    earlier, nearly = (changed(final, CHANGE._replace(scale=scale)).poses for scale in (2.5, 1.01))
    live = Trajectory(TIMES_S, np.concatenate([earlier[:100], nearly[100:]]))
    scales = scales_into_final(live, Worlds(TIMES_S >= 5, np.zeros(200, bool)), final)
    assert scales == pytest.approx([0.4] * 100 + [1] * 100)


def test_merges_tie_devices_through_each_other_and_only_while_they_stand():
    merges = [
        {"devices": ["a", "b"], "time_s": 1.0, "undone": True, "undone_s": 3.0},
        {"devices": ["b", "saved"], "time_s": 2.0, "undone": False, "undone_s": None},
        {"devices": ["c", "saved"], "time_s": 2.0, "undone": False, "undone_s": None},
    ]
    a, b, c = groups_over_time(
        [Merge(**each) for each in merges], "abc", np.array([0.5, 1.5, 2.5, 3.5])
    )
    assert (a == b).tolist() == [False, True, True, False]
    assert (a == c).tolist() == [False, False, True, False]
    assert (b == c).tolist() == [False, False, True, True]


def test_a_device_outside_the_saved_world_is_named():
    entries = [
        DeviceSummary(name=name, edge_slam={"world": world})
        for name, world in (("a", "saved/0"), ("b", "b/0"), ("c", None))
    ]
    assert [each.split()[0] for each in outside_the_saved_map(entries)] == ["b"]


@pytest.mark.parametrize("offload, on_edge", [("none", 9), ("keyframes", 0), ("frames", None)])
def test_a_device_outside_the_common_map_is_not_scored_jointly(tmp_path, offload, on_edge):
    (tmp_path / "edge.json").write_text('{"statistics": {"maps": 1, "merges": []}}')
    inside = {"alignment": "sim3", "keyframes": {"on_edge": 9}}
    outside = {"alignment": "se3", "keyframes": {"on_edge": on_edge}, "offload": offload}
    entries, warnings = [], []
    for name, keys, final in (("a", inside, changed(walk(0))), ("b", outside, walk(0))):
        (tmp_path / name).mkdir()
        write_tum(tmp_path / name / "final.tum", final)
        write_tum(tmp_path / name / "truth.tum", walk(0))
        entries.append(DeviceSummary(name=name, tracked_frames=200, edge_slam={"maps": 1}, **keys))
    joint = summarise_joint(tmp_path, entries, 0.0, warnings)
    assert joint.ate_m < 1e-6 and (joint.alignment, joint.maps) == ("sim3", 1)
    assert warnings == ["b has no keyframe in the common map, so the joint scores leave it out."]
    assert summarise_joint(tmp_path, entries[1:], 0.0, []).ate_m is None


def test_keyframes_of_another_map_move_nothing():
    path = walk(0)
    assert moved_with(path, Trajectory(TIMES_S + 99, changed(path).poses), True) is path
