"""`adaptslam device --camera` and the webcam example, on a Motion JPEG stream over loopback."""

import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import cv2
import numpy as np
import pytest

import adaptslam
from testbed.errors import InputError
from testbed.live.camera import FrameClock, LiveCamera, track_camera
from testbed.runners.feed import CAMERA_BUFFER_FRAMES
from testbed.scoring.ate import ate
from testbed.sequences import open_sequence
from testbed.settings.model import make_settings
from tests.processes import DEADLINE_S, wait_until

EXAMPLE = Path(__file__).parents[3] / "examples/webcam.py"
HEAD = b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=next\r\n\r\n"
PART = b"--next\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n"


@pytest.fixture(scope="module")
def sequence(demo):
    return open_sequence(demo)


@contextmanager
def serving(*connections, before_each=lambda: time.sleep(0.02)):
    """A camera that sends each list of images on a connection of its own. Yields its address."""

    def serve():
        with suppress(OSError):
            for images in connections:
                with server.accept()[0] as client:
                    client.recv(4096)
                    client.sendall(HEAD)
                    for image in images:
                        before_each()
                        jpeg = cv2.imencode(".jpg", image)[1].tobytes()
                        client.sendall(PART % (len(jpeg), jpeg))
            server.close()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"http://viewer:secret@127.0.0.1:{server.getsockname()[1]}/video"


def test_a_stream_that_breaks_off_is_waited_for_and_its_poses_are_printed(
    start, demo, sequence, tmp_path
):
    images, file = [sequence.image(index) for index in range(44)], tmp_path / "poses.jsonl"
    options = "--calibration", demo / "mav0/cam0/sensor.yaml", "--offload=none", "--poses", file
    with serving(images[:30], images[30:], before_each=lambda: time.sleep(0.05)) as address:
        device = start("device", "--camera", address, *options, "--out", tmp_path / "run")
        wait_until(lambda: device.said.count("waiting for it") == 2 or device.process.poll())
    poses = wait_until(lambda: (x := [*map(json.loads, file.open())])[-1]["frame"] == 43 and x)
    device.process.terminate()
    assert device.finish()["status"] == "complete" and "secret" not in device.said

    assert poses[-1]["state"] == "tracking" and abs(poses[-1]["time_s"] - time.time()) < DEADLINE_S
    assert np.linalg.norm(poses[-1]["quaternion"]) == pytest.approx(1)
    (recorded,) = adaptslam.load_run(tmp_path / "run").devices
    final, frames = recorded.trajectories["final"], recorded.frames
    np.testing.assert_allclose(
        recorded.trajectories["live"].positions[-1], poses[-1]["position"], atol=1e-6
    )
    true_times_s = sequence.times_s[np.searchsorted(frames["time_s"], final.times_s - 1e-5)]
    assert len(frames["frame"]) == 44 and len(true_times_s) > 20
    assert ate((true_times_s, final.poses), sequence.ground_truth, with_scale=True) < 0.02


def test_a_device_that_is_behind_gets_only_the_newest_images(sequence, capsys):
    said, images = [], [np.full((48, 64), 10 * index, np.uint8) for index in range(12)]
    with serving(images) as address, LiveCamera(address, sequence.rig.camera) as camera:
        wait_until(lambda: said.append(capsys.readouterr().err) or "waiting" in "".join(said))
        captures = list(iter(lambda: camera.take(0), None))
    kept = [round(each.image.mean() / 10) for each in captures if each.image is not None]
    assert kept == list(range(12))[-CAMERA_BUFFER_FRAMES:] and len(captures) == 12
    assert (np.diff([each.time_s for each in captures]) > 0).all()


def test_frames_that_come_in_bunches_keep_their_spacing_and_follow_a_drifting_clock():
    clock, captured_s = FrameClock(), np.arange(3000) * 0.05
    arrived_s = 100 + np.ceil(captured_s / 0.2) * 0.2
    source_s = 0.999 * captured_s % 70  # It is slow, and wraps around.
    times_s = np.array([clock.stamp(*each) for each in zip(arrived_s, source_s, strict=True)])
    assert (np.diff(times_s) > 0).all() and np.abs(times_s - 100 - captured_s).max() < 0.21
    assert np.percentile(np.abs(np.diff(times_s) - 0.05), 99) < 0.01


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({}, "--calibration FILE"),
        ({"sensor": "stereo"}, "single images"),
        ({"calibration": "any"}, "play it with --sequence"),
    ],
)
def test_what_a_camera_cannot_do_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        track_camera(make_settings(settings), __file__, None, "phone", "127.0.0.1:1", None)


def test_the_webcam_example(demo, sequence):
    with serving([sequence.image(index) for index in range(30)]) as address:
        command = [sys.executable, EXAMPLE, demo / "mav0/cam0/sensor.yaml", address]
        output = subprocess.check_output(command, text=True, timeout=DEADLINE_S)
    *lines, last = output.splitlines()
    poses, _, _, points, _ = last.split()
    assert len(lines) == 30 and lines[-1].startswith("tracking [")
    assert int(poses) > 20 and int(points) > 100
