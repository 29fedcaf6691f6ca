import os
import sys

import numpy as np
import pytest

from testbed.errors import RunError
from testbed.runners.inputs import open_device_sequence
from testbed.runners.real_time.camera import CameraClient, started_camera
from testbed.settings.file import write_settings
from testbed.settings.model import make_settings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only mininet uses it")


def client_of(options, monkeypatch):
    numbers = " ".join(str(os.dup(each)) for each in options["pass_fds"])
    monkeypatch.setenv("ADAPTSLAM_CAMERA_FDS", numbers)
    return CameraClient.inherited()


def test_the_cameras_process_gives_the_recordings_frames_whichever_are_dropped(
    tmp_path, monkeypatch
):
    settings = make_settings({"sensor": "rgbd", "start_frame": 2, "frames": 30})
    sequence = open_device_sequence(settings, playback_only=True)
    write_settings(tmp_path / "config.toml", settings)
    with started_camera(tmp_path / "config.toml", 1) as options:
        camera = client_of(options, monkeypatch)
        frames = (0, 1, 5, 8, 20, 21)
        images = [(camera.image(frame), camera.second(frame)) for frame in frames]
    for frame, (image, depth) in zip(frames, images, strict=True):
        assert np.array_equal(image, sequence.image(frame)) and image.flags.writeable
        assert np.array_equal(depth, sequence.second(frame))
    assert np.array_equal(camera.times_s, sequence.times_s[:30])
    assert camera.rig.camera == sequence.rig.camera
    with pytest.raises(RunError, match="has ended"):
        camera.image(29)


def test_a_camera_that_cannot_open_its_recording_says_why(tmp_path, monkeypatch):
    write_settings(tmp_path / "config.toml", make_settings({"sequence": tmp_path / "gone"}))
    with (
        started_camera(tmp_path / "config.toml", 1) as options,
        pytest.raises(RunError, match="gone"),
    ):
        client_of(options, monkeypatch)
