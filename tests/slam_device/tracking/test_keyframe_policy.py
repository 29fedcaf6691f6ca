import numpy as np
import pytest

from slam_core.geometry import make_pose
from slam_device.tracking.keyframe_policy import KeyframePolicy
from slam_device.tracking.tracks import Tracks
from tests import scenes


def tracks_of(count, landmarks):
    """Tracks of which some have a landmark, 10 m away."""
    tracks = Tracks.start(0, np.zeros((99, 99), np.uint8), np.full((count, 2), 50.0), scenes.LENS)
    tracks.positions[:landmarks], tracks.inverse_distances[:] = (0, 0, 10), 0.1
    return tracks


@pytest.mark.parametrize(
    ("followed", "landmarks", "moved_m", "unmapped", "is_due"),
    [
        (300, 220, 1.0, 0, False),
        (300, 180, 0.0, 0, True),
        (240, 200, 0.0, 0, True),
        (500, 400, 1.3, 0, True),
        (500, 400, 1.3, 2, False),
        (300, 100, 0.0, 0, True),
        (400, 100, 0.5, 0, False),
        (400, 100, 0.7, 0, True),
        (400, 40, 0.2, 2, True),
        (400, 40, 0.0, 0, False),
        (400, 0, 0.0, 0, True),
    ],
)
def test_keyframes_come_sooner_with_fewer_landmarks(followed, landmarks, moved_m, unmapped, is_due):
    policy = KeyframePolicy(inertial=False, wideness=1.0)
    policy.set_keyframe(0.0, np.eye(4), tracks_of(500, 250))
    pose, tracks = make_pose(np.eye(3), np.array([moved_m, 0, 0])), tracks_of(followed, landmarks)
    assert policy.wants_keyframe(1.0, pose, tracks, unmapped) == is_due


def test_plenty_of_landmarks_put_a_keyframe_off_for_seven_frames_at_most():
    policy, tracks = KeyframePolicy(inertial=False, wideness=1.0), tracks_of(300, 220)
    for _ in range(2):
        policy.set_keyframe(0.0, np.eye(4), tracks_of(500, 250))
        due = [policy.wants_keyframe(0.1 * frame, np.eye(4), tracks, 0) for frame in range(1, 9)]
        assert due == [False] * 7 + [True]
