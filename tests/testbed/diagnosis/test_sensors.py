"""Sensors that disagree with the camera's motion are named, and sound ones are not."""

import re

import cv2
import numpy as np
import pytest

from testbed.diagnosis.bundle_adjustment import fit_motion, fit_rotation
from testbed.diagnosis.clips import Footage, track_clips
from testbed.diagnosis.hypotheses import best_fault
from testbed.diagnosis.inertial import ImuComparison
from testbed.diagnosis.second_images import depth_hypotheses, right_hypotheses
from testbed.diagnosis.tracking_loss import with_parallax
from testbed.render.built_in import locate
from testbed.scoring.trajectory import Trajectory, make_poses
from testbed.sequences import open_sequence

FRAMES = 100


@pytest.fixture(scope="module")
def walk(demo):
    return open_sequence(demo, sensor="mono-inertial")


def compared(sequence, scale=1.0, change=np.eye(6)):  # noqa: B008
    """The IMU, changed by a matrix, beside the true poses with the camera's path at a scale."""
    truth, body_from_camera = sequence.ground_truth, sequence.rig.body_from_camera
    rows = np.searchsorted(truth.times_s, sequence.times_s).clip(max=len(truth.times_s) - 1)
    cameras = truth.poses[rows] @ body_from_camera
    cameras[:, :3, 3] *= scale
    body = Trajectory(truth.times_s[rows], cameras @ np.linalg.inv(body_from_camera))
    samples = np.column_stack([sequence.imu[:, 0], sequence.imu[:, 1:] @ change.T])
    return ImuComparison(body, samples, body_from_camera)


IMU_FAULTS = {
    "accelerometer's sign is reversed, as iPhones log it": np.diag([1, 1, 1, -1, -1, -1]),
    "accelerometer's sign is reversed along z.": np.diag([1, 1, 1, 1, 1, -1]),
    "accelerometer's axes are swapped. Take its columns z, x, y": np.eye(6)[[0, 1, 2, 4, 5, 3]],
    "gyroscope's sign is reversed. Multiply its three": np.diag([-1, -1, -1, 1, 1, 1]),
    "gyroscope reads 2.00 times": np.diag([2, 2, 2, 1, 1, 1]),
    "gyroscope's axes are 120 degrees from": np.eye(6)[[1, 2, 0, 4, 5, 3]],
}


@pytest.mark.parametrize("scale", [0.1, 30.0])
@pytest.mark.parametrize("words", IMU_FAULTS)
def test_a_fault_of_the_imu_is_named_at_any_scale(walk, scale, words):
    assert compared(walk, scale).fault(None) is None
    assert words in compared(walk, scale, IMU_FAULTS[words]).fault(None)


def test_a_real_accelerometer_passes_and_fails_reversed(mh_05):
    flight = open_sequence(mh_05, sensor="mono-inertial")
    assert compared(flight).fault(str) is None
    assert "iPhones" in compared(flight, 0.2, np.diag([1, 1, 1, -1, -1, -1])).fault(None)


@pytest.mark.parametrize("factor", [0.5, 1.2, 2.5])
def test_the_imu_tells_a_wrong_baseline_with_its_factor(walk, factor):
    assert compared(walk).fault(str) is None
    found = re.search(r"baseline disagree.* (\S+) times", compared(walk, factor).fault(str))
    assert float(found[1]) == pytest.approx(factor, rel=0.03)


def test_an_accelerometer_of_another_gain_is_not_taken_for_a_wrong_baseline(walk):
    comparison = compared(walk, change=np.diag([1, 1, 1, 1.25, 1.25, 1.25]))
    assert comparison.fault(str) is None
    assert "reads gravity as 12." in comparison.why_not_initialised()


@pytest.mark.parametrize(("seconds", "why"), [(2, "never lasted"), (4, "at rest"), (20, "at rest")])
def test_noise_at_rest_is_no_evidence_but_is_why_the_imu_does_not_start(seconds, why):
    for seed in range(10):
        random, times_s = np.random.default_rng(seed), np.arange(200 * seconds) / 200
        samples = np.column_stack(
            [times_s, random.normal((0, 0, 0, 0, 0, 9.81), 0.03, (len(times_s), 6))]
        )
        drift = random.normal(0, 1e-4, (len(times_s[::10]), 3)).cumsum(axis=0)
        body = Trajectory(times_s[::10], make_poses(np.eye(3), drift))
        comparison = ImuComparison(body, samples, np.eye(4))
        assert comparison.fault(str) is None and why in comparison.why_not_initialised()


def footage(sequence, read, late=0):
    times_s = sequence.times_s[:FRAMES]
    return Footage(lambda index: read(max(index - late, 0)), times_s, sequence.rig.camera)


@pytest.mark.parametrize(
    ("late", "words"), [(0, None), (1, "a frame off.* 50 ms earlier"), (-2, "2 frames off.*later")]
)
def test_right_images_of_another_moment(late, words):
    pairs = open_sequence(locate("demo", "stereo"), sensor="stereo", playback_only=True)
    left, right = footage(pairs, pairs.image), footage(pairs, pairs.second, late)
    fault = best_fault(right_hypotheses(left, right, pairs.rig))
    assert re.search(words, fault) if words else fault is None


@pytest.fixture(scope="module")
def depth_fault():
    rgbd = open_sequence(locate("demo", "rgbd"), sensor="rgbd", playback_only=True)
    rotation = fit_rotation(track_clips(footage(rgbd, rgbd.image)), rgbd.rig.camera)
    motion = fit_motion(rotation)

    def fault(change=np.asarray, late=0):
        depth = footage(rgbd, lambda index: change(rgbd.second(index)), late)
        return best_fault(depth_hypotheses(motion, with_parallax(rotation, motion), depth))

    return fault


@pytest.mark.parametrize(("zoom", "shift_px"), [(0.69, 8), (1.15, 0), (1.0, -25)])
def test_depth_of_another_view(depth_fault, zoom, shift_px):
    warp = np.array([[zoom, 0, 320 * (1 - zoom) + shift_px], [0, zoom, 240 * (1 - zoom)]])
    fault = depth_fault(lambda x: cv2.warpAffine(x, warp, (640, 480), flags=cv2.INTER_NEAREST))
    found = re.search(r"not aligned with the image.* (\S+) times as wide.*\((\S+),", fault)
    assert float(found[1]) == pytest.approx(1 / zoom, rel=0.04)
    assert int(found[2]) == pytest.approx(shift_px, abs=6)


def test_depth_that_is_sound_mirrored_or_late(depth_fault):
    assert depth_fault() is None and depth_fault(lambda depth: 5 * depth) is None
    assert "if it is mirrored" in depth_fault(np.fliplr)
    assert "depth images are 3 frames off" in depth_fault(late=3)
