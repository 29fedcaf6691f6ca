"""The edge refines the calibration of each device that asks for it."""

from dataclasses import replace

import numpy as np
import pytest

from slam_core.errors import MessageError
from slam_core.geometry import exp_rotation, make_pose
from slam_core.protocol.calibration import decode_calibration, encode_calibration
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.refinement import IMU_ROTATION, TERMS
from slam_edge.atlas import Atlas
from slam_edge.persistence.saved_map import map_arrays
from slam_edge.persistence.state import atlas_from_state, state_arrays
from tests import scenes
from tests.slam_edge.players import SCENE, Player, joint_error_m

BENT = replace(scenes.CAMERA, distortion=(-0.04, 0.0, 0.0, 0.0))


def lens_error_px(player):
    """How far the edge's lens for a player is from its real one."""
    rays = player.lens.unproject(np.array([[320.0, 60.0], [100.0, 240.0], [560.0, 400.0]]))
    return np.abs(player.edge.device.lens.camera.project(rays) - player.lens.project(rays)).max()


def test_each_device_of_a_shared_map_gets_its_own_calibration_if_it_asks():
    atlas = Atlas(seed=0)
    sound = Player(atlas, "sound", refines=True).play(range(22))
    bent = Player(atlas, "bent", lens=replace(BENT, fx=392.0, fy=392.0), refines=True).play(
        range(10, 32)
    )
    assert bent.statistics["shares_with"] == ["sound"]
    assert not sound.edge.device.refinement.terms.any()
    assert lens_error_px(bent) < 1 and joint_error_m(sound, bent) < 0.01

    released = Player(Atlas(seed=0), "bent", lens=BENT).play(range(10, 32))
    assert lens_error_px(released) > 5 and joint_error_m(released) > 2 * joint_error_m(bent)


def test_a_refined_calibration_survives_a_restart_and_a_saved_map_has_the_real_pixels():
    player = Player(Atlas(seed=0), "bent", lens=BENT, refines=True).play(range(18), final=False)
    terms = player.edge.take_calibration()
    assert terms.any() and player.edge.take_calibration() is None

    player.reconnect(atlas_from_state(state_arrays(player.edge.atlas), seed=0))
    assert np.array_equal(player.edge.take_calibration(), terms)
    player.play(range(18, 26))
    assert not np.array_equal(player.edge.take_calibration(), terms)
    assert lens_error_px(player) < 1

    saved = map_arrays(player.edge.atlas)
    first = saved["observation_pixels"][saved["observation_keyframes"] == 0]
    true = BENT.project(
        (SCENE.points[SCENE.seen[0]] - SCENE.poses[0, :3, 3]) @ SCENE.poses[0, :3, :3]
    )
    assert np.linalg.norm(first[:, None] - true, axis=2).min(axis=1).mean() < 0.5


def test_refining_moves_the_map_less_than_it_would_about_its_first_keyframe():
    player = Player(Atlas(seed=0), "bent", lens=BENT).play(range(20))
    before = player.positions()[0]
    player.edge.device.refines = True
    player.optimise(final=True)
    after = player.positions()[0]
    assert lens_error_px(player) < 1.5
    assert np.allclose(after.mean(axis=0), before.mean(axis=0))
    assert np.linalg.norm(after - before) < 0.8 * np.linalg.norm(
        after - after[0] - before + before[0]
    )


def test_the_imus_rotation_is_found_before_the_imu_is_initialised():
    turn = np.array([0.0, 0.1, np.pi / 2])
    mounting = scenes.MOUNTING @ make_pose(exp_rotation(-turn), np.zeros(3))
    rig = replace(scenes.INERTIAL_RIG, body_from_camera=mounting)
    player = Player(Atlas(seed=0), "turned", rig, refines=True)
    player.play(range(16), gravity_aligned=False)
    assert np.allclose(player.edge.device.refinement.terms[IMU_ROTATION], turn, atol=0.05)


@pytest.mark.parametrize("terms", [np.full(TERMS, 3.0), np.full(TERMS, np.nan), np.zeros(3)])
def test_a_bad_calibration_is_refused(terms):
    with pytest.raises(MessageError):
        decode_calibration(encode_calibration(terms))


def test_a_device_whose_imu_samples_have_not_arrived_keeps_its_imus_calibration():
    player = Player(Atlas(seed=0), "late", scenes.INERTIAL_RIG, refines=True)
    player.edge.device.imu = ImuLog()
    for index in range(0, 36, 3):  # and whose keyframes are too far apart for the gyroscope
        player.edge.add_keyframe(player.keyframe(index, gravity_aligned=False))
        player.sent.append(index)
    player.optimise(final=True)
    assert not player.edge.device.refinement.terms.any()
