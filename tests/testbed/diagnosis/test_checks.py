"""Losses and failures, on inputs that need no run."""

import numpy as np
import pytest

from testbed.diagnosis import run
from testbed.diagnosis.clips import Footage
from testbed.diagnosis.tracking_loss import loss_warnings
from testbed.sequences import open_sequence


@pytest.fixture(scope="module")
def walk(demo):
    return open_sequence(demo, sensor="mono-inertial")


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
