"""The accelerometer's check, losses and failures, on inputs that need no run."""

import numpy as np
import pytest

from testbed.diagnosis import run
from testbed.diagnosis.accelerometer import accelerometer_warning
from testbed.diagnosis.clips import Footage
from testbed.diagnosis.tracking_loss import loss_warnings
from testbed.scoring.trajectory import Trajectory, make_poses
from testbed.sequences import open_sequence


@pytest.fixture(scope="module")
def walk(demo):
    return open_sequence(demo, sensor="mono-inertial")


def as_one_camera_sees(sequence, scale):
    """The true body poses at the frames' rate, with the camera's path at another scale."""
    truth, body_from_camera = sequence.ground_truth, sequence.rig.body_from_camera
    rows = np.searchsorted(truth.times_s, sequence.times_s).clip(max=len(truth.times_s) - 1)
    cameras = truth.poses[rows] @ body_from_camera
    cameras[:, :3, 3] *= scale
    return Trajectory(truth.times_s[rows], cameras @ np.linalg.inv(body_from_camera))


def signed(samples, signs):
    return samples * (1, 1, 1, 1, *signs)


@pytest.mark.parametrize("scale", [0.1, 1.0, 30.0])
@pytest.mark.parametrize(
    ("signs", "words"),
    [((1, 1, 1), None), ((-1, -1, -1), "as iPhones log it"), ((1, 1, -1), "reversed along z:")],
)
def test_the_reversed_axes_are_named_at_any_scale(walk, scale, signs, words):
    body = as_one_camera_sees(walk, scale)
    warning = accelerometer_warning(body, signed(walk.imu, signs), walk.rig.body_from_camera)
    assert warning is None if words is None else words in warning


def test_a_real_accelerometer_passes_and_fails_reversed(mh_05):
    flight = open_sequence(mh_05, sensor="mono-inertial")
    body, lever = as_one_camera_sees(flight, 0.2), flight.rig.body_from_camera
    assert accelerometer_warning(body, flight.imu, lever) is None
    assert "iPhones" in accelerometer_warning(body, signed(flight.imu, (-1, -1, -1)), lever)


@pytest.mark.parametrize("seconds", [4, 6, 20])
def test_noise_at_rest_is_no_evidence(seconds):
    for seed in range(40):
        random, times_s = np.random.default_rng(seed), np.arange(200 * seconds) / 200
        samples = np.column_stack(
            [times_s, random.normal((0, 0, 0, 0, 0, 9.81), 0.03, (len(times_s), 6))]
        )
        drift = random.normal(0, 1e-4, (len(times_s[::10]), 3)).cumsum(axis=0)
        body = Trajectory(times_s[::10], make_poses(np.eye(3), drift))
        assert accelerometer_warning(body, samples, np.eye(4)) is None


def losses(*stretches, posed=False):
    """The warnings for states that each last some seconds, at 10 frames a second."""
    states = np.array([state for state, seconds in stretches for _ in range(round(10 * seconds))])
    numbers = np.arange(len(states))
    footage = Footage(lambda index: None, 500 + numbers / 10, None)
    return loss_warnings(footage, states, numbers, posed | (states == "tracking"), True)


def test_a_long_loss_is_given_with_its_times():
    assert losses(
        ("tracking", 30), ("coasting", 1), ("dropped", 1), ("lost", 1), ("tracking", 7.1)
    ) == ["tracking was lost for 3.0 of 40.0 s: from 30.0 s (frame 300) to 33.0 s."]


def test_many_short_losses_count_together():
    [warning] = losses(*[("tracking", 2), ("lost", 0.5)] * 5, ("tracking", 1))
    assert warning.startswith("tracking was lost for 2.5 of 13.4 s: from ")
    assert warning.endswith(", and 2 more.")


@pytest.mark.parametrize("gap", [("lost", 1), ("dropped", 9), ("skipped", 9), ("unreadable", 9)])
def test_a_short_loss_and_frames_that_no_tracker_saw_are_no_alarm(gap):
    assert losses(("initialising", 1), ("tracking", 10), gap, ("tracking", 10)) == []


def test_a_late_start_counts_unless_its_frames_got_their_poses():
    stretches = ("initialising", 5), ("tracking", 10)
    assert losses(*stretches) == ["no map began until 5.0 s (frame 50)."]
    assert losses(*stretches, posed=True) == []


def test_a_check_that_fails_is_a_warning_and_the_others_still_run(walk, tmp_path, monkeypatch):
    rows = [f"{n},{walk.times_s[n]},{'lost' if n > 9 else 'tracking'}\n" for n in range(20)]
    (tmp_path / "frames.csv").write_text("frame,time_s,state\n" + "".join(rows))
    monkeypatch.setattr(run, "track_clips", lambda *_: 1 / 0)
    failure, loss = run.diagnose([(tmp_path, walk), (tmp_path / "killed", walk)])
    assert "the calibration could not be checked: ZeroDivisionError" in failure
    assert "tracking was lost" in loss
