import numpy as np

from slam_core.geometry import make_pose
from slam_core.protocol.soundings import SOUNDINGS
from slam_device.mapping.ledger import Ledger
from slam_device.tracking.frame_log import FrameLog
from testbed.runners.keeping.spool import Spool


def along_x(places):
    return make_pose(np.tile(np.eye(3), (len(places), 1, 1)), np.outer(places, (1, 0, 0)))


def ledger_at(places):
    ledger = Ledger()
    for keyframe, pose in enumerate(along_x(places)):
        ledger.add(float(keyframe), 0, 1.0)
        ledger.poses[keyframe], ledger.returned[keyframe] = pose, True
        ledger.note_forgotten(keyframe, (np.arange(SOUNDINGS), np.full(SOUNDINGS, 5.0)))
    return ledger


def test_steps_tell_the_scale_of_forgotten_keyframes_even_across_a_jump():
    places = np.arange(12.0)
    moved = 2 * places + 30 * (places > 5)
    scales = ledger_at(places).scales_from_steps(np.arange(12), along_x(moved))
    assert np.allclose(scales, 2, rtol=0.01)


def test_the_jitter_of_a_camera_at_rest_is_no_change_of_scale():
    jitter = 1e-4 * np.arange(6)
    scales = ledger_at(jitter).scales_from_steps(np.arange(6), along_x(9 * jitter))
    assert np.allclose(scales, 1, rtol=0.01)


def test_the_soundings_of_a_forgotten_keyframe_grow_with_the_map():
    ledger = ledger_at(np.arange(2.0))
    ledger.move(np.array([1]), np.diag([3.0, 3, 3, 1])[None])
    assert [ledger.soundings(each)[1][0] for each in (0, 1)] == [5, 15]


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
    ledger = ledger_at(np.arange(8.0))
    ledger.returned[:8] = np.isin(np.arange(8), [1, 6])
    around = ledger.returned_around()
    assert around.nearer.tolist() == [1, 1, 1, 1, 6, 6, 6, 6]
    assert around.farther.tolist() == [1, 1, 6, 6, 1, 1, 6, 6]
    assert np.allclose(around.share, [0, 0, 0.2, 0.4, 0.4, 0.2, 0, 0])
