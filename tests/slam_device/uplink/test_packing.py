"""Which features a compact keyframe keeps."""

from dataclasses import replace

import numpy as np

from slam_core.protocol import payloads
from slam_core.protocol.compact.keyframes import KeyframeDecoder
from slam_device.uplink.packing import LEAST_BYTES, CompactPacker
from tests import scenes

COUNT = 400
IDS = np.arange(COUNT)


def packed(distances, views, detail):
    random = np.random.default_rng(0)
    message = payloads.KeyframeMessage(
        keyframe_id=0,
        time_s=0.0,
        map_id=0,
        gravity_aligned=False,
        pose=np.eye(4),
        motion=np.zeros(9),
        anchor_id=-1,
        anchor_pose=np.eye(4),
        anchor_landmarks=np.zeros(16),
        anchor_distances=np.zeros(16),
        landmarks=IDS,
        pixels=random.integers(5000, 40000, (COUNT, 2)).astype(np.uint16),
        shapes=np.zeros(COUNT, dtype=np.uint8),
        distances=distances,
        descriptors=random.integers(0, 256, (COUNT, 32), dtype=np.uint8),
    )
    return CompactPacker(scenes.RIG).keyframe(replace(message, views=views), detail)[1]


def kept(distances, views):
    payload = packed(distances, views, 0.01)
    assert len(payload) < 1.1 * LEAST_BYTES
    return KeyframeDecoder(scenes.RIG).decode(payload).landmarks


def test_a_whole_keyframe_describes_the_landmarks_that_have_two_views():
    payload = packed(np.full(COUNT, 5.0), np.where(IDS % 2, 2, 1), 1.0)
    message = KeyframeDecoder(scenes.RIG).decode(payload)
    assert sorted(message.landmarks[: len(message.descriptors)]) == IDS[1::2].tolist()


def test_of_landmarks_equally_far_it_keeps_those_seen_most():
    landmarks = kept(np.full(COUNT, 5.0), np.where(IDS % 2, 9, 3))
    assert len(landmarks) > 100 and (landmarks % 2 == 1).all()


def test_a_near_landmark_beats_a_far_one_that_is_seen_somewhat_longer():
    landmarks = kept(np.where(IDS % 2, 5.0, 40.0), np.where(IDS % 2, 4, 8))
    assert len(landmarks) > 100 and (landmarks % 2 == 1).all()


def test_it_keeps_no_landmark_without_a_position():
    assert sorted(kept(np.where(IDS < 30, 5.0, 0.0), np.full(COUNT, 5))) == list(range(30))
    assert not len(kept(np.zeros(COUNT), np.full(COUNT, 5)))
