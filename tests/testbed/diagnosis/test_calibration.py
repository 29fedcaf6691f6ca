import re
from dataclasses import replace

import cv2
import numpy as np
import pytest

from testbed.diagnosis.bundle_adjustment import fit_motion, fit_rotation
from testbed.diagnosis.calibration import calibration_warning
from testbed.diagnosis.clips import Footage, track_clips
from testbed.diagnosis.tracking_loss import with_parallax
from testbed.sequences import open_sequence


def clips_of(path, frames=slice(None)):
    """From where the ground truth turns most, as a run's own trajectory would have them."""
    sequence = open_sequence(path, sensor="mono")
    whole = Footage(sequence.image, sequence.times_s, sequence.rig.camera)
    footage = whole.part(*frames.indices(len(sequence))[:2])
    return track_clips(footage, sequence.ground_truth), footage.camera


def warning_of(clips, camera):
    return calibration_warning(fit_motion(fit_rotation(clips, camera)))


def stretched(camera, factor):
    return replace(camera, fx=camera.fx * factor, fy=camera.fy * factor)


def named_focal_length(warning):
    return int(re.search(r"a focal length of about (\d+) px instead of", warning)[1])


@pytest.fixture(scope="module")
def demo_clips(demo):
    return clips_of(demo, slice(120))


@pytest.fixture(scope="module")
def flight_clips(mh_05):
    return clips_of(mh_05, slice(-200, None))


@pytest.mark.parametrize("factor", [1.15, 2.0])
def test_the_focal_length_that_was_rendered_is_found(demo_clips, factor):
    clips, camera = demo_clips
    warning = warning_of(clips, stretched(camera, factor))
    assert named_focal_length(warning) == pytest.approx(camera.fx, rel=0.01)


@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_the_focal_length_of_a_real_camera_is_found(flight_clips, factor):
    clips, camera = flight_clips
    warning = warning_of(clips, stretched(camera, factor))
    assert named_focal_length(warning) == pytest.approx(camera.fx, rel=0.04)


def test_distortion_that_was_left_out_is_found(flight_clips):
    clips, camera = flight_clips
    warning = warning_of(clips, replace(camera, distortion=()))
    named = re.search(r"focal length of (\d+) px.*? k1 = (\S+)", warning)
    assert float(named[1]) == pytest.approx(camera.fx, rel=0.05)
    assert float(named[2]) == pytest.approx(camera.distortion[0], abs=0.04)


def test_a_calibration_for_another_size_gets_the_whole_lens(demo_clips):
    clips, camera = demo_clips
    larger = replace(stretched(camera, 1.25), cx=1.25 * camera.cx, cy=1.25 * camera.cy)
    named = re.search(
        r"of (\d+) px, a principal point of \((\d+), (\d+)\)", warning_of(clips, larger)
    )
    assert [*map(int, named.groups())] == pytest.approx([camera.fx, camera.cx, camera.cy], abs=4)


@pytest.mark.parametrize("factor", [1.0, 1.03])
def test_a_calibration_that_is_near_enough_passes(demo_clips, factor):
    clips, camera = demo_clips
    assert warning_of(clips, stretched(camera, factor)) is None


@pytest.mark.parametrize(
    "name",
    [
        "euroc/MH_05_clip",
        "euroc/MH_01_clip",
        "kitti/sequences/00",
        "tum-rgbd/rgbd_dataset_freiburg1_xyz",
        "hololens",
    ],
)
def test_real_sequences_raise_no_alarm(data, name):
    clips, camera = clips_of(data / name)
    assert len(clips.pixels) >= 2
    turns = fit_rotation(clips, camera)
    motion = fit_motion(turns)
    assert calibration_warning(motion) is None
    assert with_parallax(turns, motion).any()


def test_large_images_are_judged_in_their_own_pixels(demo):
    sequence = open_sequence(demo, sensor="mono", playback_only=True)
    small = sequence.rig.camera
    camera = replace(stretched(small, 3), cx=3 * small.cx + 1, cy=3 * small.cy + 1)
    camera = replace(camera, width=3 * small.width, height=3 * small.height)

    def read(index):
        return cv2.resize(sequence.image(index), None, fx=3, fy=3)

    clips = track_clips(Footage(read, sequence.times_s[:65], camera))
    assert clips.pixel_px == 2
    warning = warning_of(clips, stretched(camera, 0.7))
    assert named_focal_length(warning) == pytest.approx(camera.fx, rel=0.02)


@pytest.mark.parametrize("image", [None, np.zeros((480, 640), np.uint8)])
def test_frames_that_show_nothing_give_no_clips(demo_clips, image):
    footage = Footage(lambda index: image, np.arange(100) / 20, demo_clips[1])
    assert not len(track_clips(footage).pixels)
