import numpy as np
import pytest

from slam_core.errors import MessageError
from slam_core.geometry import exp_rotation, invert, make_pose, move_poses
from slam_edge.slam import EdgeSlam
from testbed.errors import InputError
from testbed.results.map_file import load_map, save_map
from testbed.scoring.ate import ate
from tests import scenes

LAP = 50  # keyframes


def error_m(edge, scene):
    inertial = edge.rig.imu is not None
    truth = scenes.body_poses(scene.times_s) if inertial else scene.poses
    return ate(edge.trajectory(), (scene.times_s, truth), not edge.rig.sensor.in_metres)


def send(edge, scene, order, **options):
    for index in order:
        frozen = edge.keyframe_ids()
        anchor = min(frozen, key=lambda other: abs(other - index), default=-1)
        own = {name: value(index) if callable(value) else value for name, value in options.items()}
        edge.add_keyframe(scene.keyframe(index, anchor=anchor, **own))
        if len(frozen) % 4 == 3:
            edge.optimise()
    return edge.optimise(final=True)


def new_ids_on_return(scene):
    """As a device numbers landmarks: one that left the view comes back as another."""
    ids, current, count = [], {}, 0
    for seen in scene.seen:
        current = {point: current.get(point, count + k) for k, point in enumerate(seen)}
        ids.append(np.array(list(current.values())))
        count += len(seen)
    return ids


def test_keyframes_that_come_late_twice_and_with_gaps_make_the_right_map():
    scene, edge = scenes.make_scene(24), EdgeSlam(scenes.RIG, seed=0)
    order = [0, 1, 6, 3, 9, 9, 12, 2, 16, 20, 14, 23, 7]
    correction = send(edge, scene, order)
    assert sorted(correction.keyframe_ids) == sorted(edge.keyframe_ids()) == sorted(set(order))
    assert error_m(edge, scene) < 0.01


def test_an_inertial_map_is_metric_whatever_the_order():
    scene, edge = scenes.make_scene(24), EdgeSlam(scenes.INERTIAL_RIG, seed=0)
    edge.add_imu(scenes.imu_samples(10))
    too_large = move_poses(make_pose(1.15 * np.eye(3), np.zeros(3)), scene.poses)
    send(
        edge,
        scene,
        [0, 1, 6, 3, 9, 12, 2, 16, 20, 14, 23, 7],
        poses=too_large,
        scale=1.15,
        gravity_aligned=True,
    )
    assert error_m(edge, scene) < 0.02


@pytest.mark.parametrize("same_place", [True, False])
def test_a_loop_closes_where_the_place_is_the_same_and_only_there(same_place):
    scene, edge = scenes.make_scene(LAP + 4, noise_px=0.5), EdgeSlam(scenes.RIG, seed=0)
    ids, random = new_ids_on_return(scene), np.random.default_rng(0)
    look_alikes = scene.descriptors.copy()
    first = scene.seen[0]
    look_alikes[:] = random.integers(0, 256, look_alikes.shape)
    look_alikes[first] = scene.descriptors[random.permutation(first)]  # the same things, elsewhere

    def descriptors(index):
        return (scene.descriptors if same_place or index < LAP // 2 else look_alikes)[
            scene.seen[index]
        ]

    send(edge, scene, range(LAP + 4), ids=ids.__getitem__, descriptors=descriptors)
    loops = edge.statistics()["loops"]
    assert bool(loops) == same_place
    assert all(abs(later - earlier - scenes.LAP_S) < 4.5 for earlier, later in loops)
    if same_place:
        assert error_m(edge, scene) < 0.01


def test_two_maps_of_one_place_become_one():
    scene, edge = scenes.make_scene(20), EdgeSlam(scenes.RIG, seed=0)
    send(edge, scene, range(10))
    elsewhere = make_pose(
        0.4 * exp_rotation(np.array([0.5, -1.0, 2.0])), np.array([5.0, 1.0, -3.0])
    )
    poses = move_poses(elsewhere, scene.poses)
    for index in range(10, 20):
        anchor, ids = index - 1 if index > 10 else -1, scene.seen[index] + 5000
        edge.add_keyframe(scene.keyframe(index, poses, anchor, ids, 0.4, map_id=1))
    assert edge.statistics()["maps"] == 2
    correction = edge.optimise(final=True)
    assert correction.map_ids.tolist() == [0] * 20
    assert edge.statistics()["maps_merged"] == 1
    assert error_m(edge, scene) < 0.01


@pytest.mark.parametrize("rig", [scenes.STEREO_RIG, scenes.DEPTH_RIG])
def test_measured_depths_put_a_map_of_the_wrong_size_right(rig):
    scene, edge = scenes.make_scene(12), EdgeSlam(rig, seed=0)
    poses = move_poses(make_pose(1.1 * np.eye(3), np.zeros(3)), scene.poses)
    send(edge, scene, range(12), poses=poses, scale=1.1, inverse_depths=scene.inverse_depths)
    assert error_m(edge, scene) < 0.005


def test_keyframes_that_share_nothing_keep_the_devices_poses():
    scene, edge = scenes.make_scene(40), EdgeSlam(scenes.RIG, seed=0)
    send(edge, scene, [0, 1, 2, 18, 19, 20, 35])
    assert error_m(edge, scene) < 0.03


@pytest.mark.parametrize("gravity_aligned", [False, True])
def test_keyframes_without_features_or_imu_samples_do_no_harm(gravity_aligned):
    scene, edge = scenes.make_scene(6, points=0), EdgeSlam(scenes.INERTIAL_RIG, seed=0)
    send(edge, scene, range(6), gravity_aligned=gravity_aligned)
    assert np.allclose(edge.trajectory()[1], scene.poses @ invert(scenes.MOUNTING), atol=1e-6)


def test_a_refused_keyframe_changes_nothing():
    scene, edge = scenes.make_scene(2), EdgeSlam(scenes.RIG, seed=0)
    depths = {"inverse_depths": scene.inverse_depths(0)}
    for changes in (
        {"gravity_aligned": True},
        depths,
        {"pixels": np.full((len(scene.seen[0]), 2), 65000)},
    ):
        with pytest.raises(MessageError):
            edge.add_keyframe(scene.keyframe(0, **changes))
    assert edge.keyframe_ids() == [] and edge.optimise(final=True) is None


@pytest.mark.parametrize("order", [[], [0, 4, 2, 1, 3]])
def test_the_saved_map_reprojects_and_its_cloud_matches(tmp_path, order):
    scene, edge = scenes.make_scene(5, noise_px=0), EdgeSlam(scenes.RIG, seed=0)
    send(edge, scene, order)
    save_map(edge, tmp_path)
    saved = load_map(tmp_path / "map.npz")
    assert saved["keyframe_ids"].tolist() == sorted(order)
    poses = invert(saved["world_from_camera"])[saved["observation_keyframes"]]
    points = saved["landmark_positions"][saved["observation_landmarks"]]
    local = np.einsum("nij,nj->ni", poses[:, :3, :3], points) + poses[:, :3, 3]
    assert np.allclose(scenes.CAMERA.project(local), saved["observation_pixels"], atol=0.1)
    header, body = (tmp_path / "map.ply").read_bytes().split(b"end_header\n")
    assert f"element vertex {len(saved['landmark_positions'])}\n".encode() in header
    assert np.allclose(
        np.frombuffer(body, "<f4").reshape(-1, 3), saved["landmark_positions"], atol=1e-5
    )


def test_a_map_of_a_later_format_is_refused(tmp_path):
    np.savez(tmp_path / "map.npz", format=99)
    with pytest.raises(InputError, match="map format 99"):
        load_map(tmp_path / "map.npz")
