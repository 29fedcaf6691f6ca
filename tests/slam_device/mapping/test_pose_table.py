import numpy as np

from slam_core.geometry import make_pose
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS
from slam_device.mapping.pose_table import PoseTable
from slam_device.tracking.frame_log import FrameLog
from testbed.runners.keeping.spool import Spool


def along_x(places):
    return make_pose(np.tile(np.eye(3), (len(places), 1, 1)), np.outer(places, (1, 0, 0)))


def pose_table_at(places):
    pose_table = PoseTable()
    for keyframe, pose in enumerate(along_x(places)):
        pose_table.add(float(keyframe), 0, 1.0)
        pose_table.poses[keyframe], pose_table.returned[keyframe] = pose, True
        pose_table.note_forgotten(
            keyframe, (np.arange(REFERENCE_DEPTHS), np.full(REFERENCE_DEPTHS, 5.0))
        )
    return pose_table


def test_steps_tell_the_scale_of_forgotten_keyframes_even_across_a_jump():
    places = np.arange(12.0)
    moved = 2 * places + 30 * (places > 5)
    scales = pose_table_at(places).scales_from_steps(np.arange(12), along_x(moved))
    assert np.allclose(scales, 2, rtol=0.01)


def test_the_jitter_of_a_camera_at_rest_is_no_change_of_scale():
    jitter = 1e-4 * np.arange(6)
    scales = pose_table_at(jitter).scales_from_steps(np.arange(6), along_x(9 * jitter))
    assert np.allclose(scales, 1, rtol=0.01)


def test_the_reference_depths_of_a_forgotten_keyframe_grow_with_the_map():
    pose_table = pose_table_at(np.arange(2.0))
    pose_table.move(np.array([1]), np.diag([3.0, 3, 3, 1])[None])
    assert [pose_table.reference_depths(each)[1][0] for each in (0, 1)] == [5, 15]


def test_frames_that_went_to_disk_come_back_with_their_keyframes(tmp_path):
    log, spool, poses = FrameLog(), Spool(tmp_path), along_x(np.arange(2000.0))
    for frame, pose in enumerate(poses):
        keyframe = max(frame - 1, 0) // 10
        log.add(float(frame), pose, keyframe, poses[10 * keyframe], 1.0)
        if frame and frame % 10 == 0:
            log.make_keyframe(frame // 10)
        log.put_away(spool.store)
    entries = np.concatenate(list(log.pages()))
    spool.close()
    assert np.array_equal(entries["live"], poses) and not any(tmp_path.iterdir())
    assert np.allclose(poses[10 * entries["keyframe_id"]] @ entries["relative"], poses)
    assert np.abs(entries["relative"][:1990, 0, 3]).max() == 5


def test_a_keyframe_lies_between_its_returned_neighbours_or_beside_the_outermost():
    pose_table = pose_table_at(np.arange(8.0))
    pose_table.returned[:8] = np.isin(np.arange(8), [1, 6])
    around = pose_table.returned_around()
    assert around.nearer.tolist() == [1, 1, 1, 1, 6, 6, 6, 6]
    assert around.farther.tolist() == [1, 1, 6, 6, 1, 1, 6, 6]
    assert np.allclose(around.share, [0, 0, 0.2, 0.4, 0.4, 0.2, 0, 0])
