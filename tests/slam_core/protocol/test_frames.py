import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slam_core.errors import MessageError
from slam_core.protocol import frames
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig, RightCamera
from slam_device.slam import Tracked

CAMERA = Camera(64, 48, 50.0, 50.0, 32.0, 24.0)
TRACKING = frames.TrackerSettings("adaptslam", 10, 9, 3)
REQUEST = frames.Request(Rig(CAMERA, right=RightCamera(CAMERA, np.eye(4))), "jpeg", TRACKING)
FRAME = frames.Frame(7, 1403638518.077829, b"left", b"", np.arange(14.0).reshape(2, 7))
TRACKED = Tracked(np.eye(4), "tracking", 99, 0, 2, True, 0.5, np.arange(9.0))
ENDING = frames.Ending(np.array([1.0, 2.0]), np.stack([np.eye(4)] * 2), {"maps": 1, "at_s": None})
PAYLOADS = {
    frames.decode_request: frames.encode_request(REQUEST),
    frames.decode_frame: frames.encode_frame(FRAME),
    frames.decode_answer: frames.encode_answer(7, vars(TRACKED)),
    frames.decode_ending: frames.encode_ending(ENDING),
}


def test_every_payload_comes_back_as_it_was():
    request, frame, answer, ending = (decode(payload) for decode, payload in PAYLOADS.items())
    assert (request.rig.right.camera, *request[1:]) == (CAMERA, "jpeg", TRACKING)
    np.testing.assert_equal((*frame, *ending), (*FRAME, *ENDING))
    np.testing.assert_equal(answer, (7, vars(TRACKED)))
    lost = Tracked(None, "lost", 0, None)
    assert Tracked(**frames.decode_answer(frames.encode_answer(0, vars(lost)))[1]) == lost


@pytest.mark.parametrize(
    ("decode", "field", "value"),
    [
        (frames.decode_request, "keyframes", bytes(8)),
        (frames.decode_request, "rig", b""),
        (frames.decode_frame, "time_s", np.float64("nan").tobytes()),
        (frames.decode_frame, "imu", b"junk"),
        (frames.decode_answer, "state", b"\x09"),
        (frames.decode_answer, "pose", bytes(128)),
        (frames.decode_answer, "jump", np.float32(-1).tobytes()),
        (frames.decode_ending, "times_s", np.array([2.0, 1.0]).tobytes()),
        (frames.decode_ending, "times_s", bytes(8)),
        (frames.decode_ending, "statistics", b'{"maps": "<b>"}'),
        (frames.decode_ending, "statistics", b'{"maps": NaN}'),
        (frames.decode_ending, "statistics", b"[" * 5000),
    ],
    ids=lambda each: getattr(each, "__name__", None) or str(each)[:16],
)
def test_a_wrong_value_is_refused(decode, field, value):
    with pytest.raises(MessageError):
        decode(msgpack.packb(msgpack.unpackb(PAYLOADS[decode]) | {field: value}))


@given(st.sampled_from(list(PAYLOADS)), st.data())
@settings(max_examples=150)
def test_damage_raises_nothing_but_a_refusal(decode, data):
    whole = PAYLOADS[decode]
    changes = data.draw(
        st.dictionaries(st.integers(0, len(whole)), st.integers(0, 255), max_size=3)
    )
    fields = msgpack.unpackb(whole)
    junk = st.none() | st.integers(0, 9) | st.text(max_size=3) | st.binary(max_size=16)
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(junk)
    changed = bytes(changes.get(place, byte) for place, byte in enumerate(whole))
    for payload in (changed, msgpack.packb(fields)):
        with contextlib.suppress(MessageError):
            decode(payload)
    with pytest.raises(MessageError):
        decode(whole[: data.draw(st.integers(0, len(whole) - 1))])
