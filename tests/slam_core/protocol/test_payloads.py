import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_core.errors import MessageError
from slam_core.protocol import payloads
from tests import scenes

SCENE = scenes.make_scene(1, points=100)
KEYFRAME = SCENE.message(0)
DECODERS = [
    payloads.decode_keyframe,
    payloads.decode_correction,
    payloads.decode_imu,
    payloads.decode_rig,
]


def test_a_keyframe_arrives_as_it_was_sent_and_within_its_stated_size():
    message = payloads.decode_keyframe(KEYFRAME)
    assert np.array_equal(message.landmarks, SCENE.seen[0])
    assert np.array_equal(message.pose, SCENE.poses[0])
    assert np.allclose(
        message.pixels * payloads.pixel_step_px(scenes.CAMERA), SCENE.pixels[0], atol=0.01
    )
    body = len(message.landmarks) * (payloads.FEATURE_BYTES + 32)
    assert len(KEYFRAME) <= payloads.KEYFRAME_HEADER_BYTES + body


@pytest.mark.parametrize(
    "rig", [scenes.RIG, scenes.INERTIAL_RIG, scenes.STEREO_RIG, scenes.DEPTH_RIG]
)
def test_a_rig_arrives_as_it_was_sent(rig):
    decoded = payloads.decode_rig(payloads.encode_rig(rig))
    assert (decoded.camera, decoded.imu) == (rig.camera, rig.imu)
    assert np.array_equal(decoded.body_from_camera, rig.body_from_camera)
    assert decoded.sensor == rig.sensor
    if rig.right:
        assert decoded.right.camera == rig.right.camera
        assert np.array_equal(decoded.right.left_from_right, rig.right.left_from_right)


def test_half_a_right_camera_is_refused():
    fields = msgpack.unpackb(payloads.encode_rig(scenes.STEREO_RIG))
    del fields["left_from_right"]
    with pytest.raises(MessageError, match="incomplete"):
        payloads.decode_rig(msgpack.packb(fields))


def test_depths_travel_only_if_they_were_measured():
    assert payloads.decode_keyframe(KEYFRAME).inverse_depths is None
    depths = SCENE.inverse_depths(0)
    payload = SCENE.message(0, inverse_depths=depths)
    assert np.allclose(payloads.decode_keyframe(payload).inverse_depths, depths, rtol=1e-3)
    added = len(payload) - len(KEYFRAME)
    assert added <= payloads.DEPTH_HEADER_BYTES + payloads.DEPTH_BYTES * len(depths)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pose": 2 * np.eye(4)}, "not a rotation"),
        ({"time_s": np.nan}, "time_s holds a number that is out of range"),
        ({"distances": np.ones(1)}, "distances has the wrong type or size"),
        ({"landmarks": np.zeros(len(SCENE.seen[0]))}, "sees a landmark twice"),
        ({"descriptors": np.zeros((500, 32))}, "fewer than descriptors"),
    ],
)
def test_a_bad_keyframe_is_refused_with_its_cause(changes, cause):
    with pytest.raises(MessageError, match=cause):
        payloads.decode_keyframe(SCENE.message(0, **changes))


@given(st.sampled_from(DECODERS), st.binary(max_size=200))
def test_arbitrary_bytes_are_refused(decode, payload):
    with pytest.raises(MessageError):
        decode(payload)


@given(st.integers(0, len(KEYFRAME) - 1), st.binary(min_size=1, max_size=8))
def test_a_damaged_keyframe_is_refused_or_still_well_formed(position, junk):
    with contextlib.suppress(MessageError):
        message = payloads.decode_keyframe(
            KEYFRAME[:position] + junk + KEYFRAME[position + len(junk) :]
        )
        assert np.isfinite(message.distances).all() and np.isfinite(message.pose).all()
        assert len(message.pixels) == len(message.landmarks) == len(message.shapes)
