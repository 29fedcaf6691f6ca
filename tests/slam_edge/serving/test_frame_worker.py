import sys

import numpy as np
import pytest

from slam_core.errors import MessageError
from slam_core.protocol import frames, wire
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig
from slam_edge.serving.frame_worker import STALE_BEHIND_FRAMES
from testbed.runners.assembly import worker_maker
from tests.fake_slam import fake_frame_worker, fake_worker


def frame(number):
    imu = np.full((1, 7), float(number))
    return frames.encode_frame(frames.Frame(number, float(number), b"image", b"", imu))


def work_off(worker, payloads):
    for payload in payloads:
        worker.put(wire.RecordKind.FRAME, payload)
    while due := [job for job in worker.jobs if job.due_s <= 0]:
        due[0].work(0.0)
    return [frames.decode_answer(payload)[0] for payload, *_ in worker.take_results()]


def test_an_edge_that_is_behind_tracks_the_newest_frames_with_every_imu_sample():
    worker = fake_frame_worker("phone", b"", None)
    assert work_off(worker, map(frame, range(10))) == list(range(10 - STALE_BEHIND_FRAMES, 10))
    assert worker.whole.imu_times_s == list(range(10))


def test_bad_frames_are_counted_and_tracking_goes_on():
    worker = fake_frame_worker("phone", b"", None)
    answers = [work_off(worker, [each]) for each in (frame(5), b"junk", frame(4), frame(6))]
    assert answers == [[5], [], [], [6]] and worker.refused_messages == {"malformed": 2}


def test_frames_and_keyframes_do_not_mix():
    with pytest.raises(MessageError, match="KEYFRAME"):
        fake_frame_worker("phone", b"", None).put(wire.RecordKind.KEYFRAME, b"")
    with pytest.raises(MessageError, match="FRAME"):
        fake_worker("phone", b"", None).put(wire.RecordKind.FRAME, frame(0))


@pytest.mark.parametrize(
    ("codec", "selector", "cause"),
    [("av1", "random", "jpeg, h264"), ("h264", "random", "PyAV"), ("jpeg", "mine", "'mine'")],
)
def test_an_edge_says_what_it_lacks(monkeypatch, codec, selector, cause):
    monkeypatch.setitem(sys.modules, "av", None)
    rig, tracking = Rig(Camera(8, 8, 8.0, 8.0, 4.0, 4.0)), frames.TrackerSettings(selector, 9, 9, 0)
    setup = frames.encode_request(frames.Request(rig, codec, tracking))
    with pytest.raises(MessageError, match=cause):
        worker_maker(1.0, 0)("phone", setup, wire.RecordKind.TRACKING_HELLO)
