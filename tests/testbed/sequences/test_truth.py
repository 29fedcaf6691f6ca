"""Ground truth that is sparse, has no times, or is corrected by options."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory, make_poses, write_tum
from testbed.sequences import open_sequence

TIMES_S = 100 + np.arange(60) / 20


def swaying(times_s, rate=2.0):
    waves = np.sin(rate * times_s[:, None] + (0, 1, 2))
    return Trajectory(times_s, make_poses(Rotation.from_rotvec(waves / 4).as_matrix(), waves))


@pytest.fixture
def own(tmp_path):
    (tmp_path / "images").mkdir()
    for index in range(len(TIMES_S)):
        cv2.imwrite(str(tmp_path / f"images/{index}.png"), np.zeros((48, 64), np.uint8))
    np.savetxt(tmp_path / "times.txt", TIMES_S, "%.3f")
    (tmp_path / "calibration.yaml").write_text(
        "intrinsics: [60, 60, 32, 24]\ndistortion_model: none\n"
    )
    return tmp_path


def opened(folder, truth, **choices):
    path = folder / "groundtruth.txt"
    write_tum(path, truth) if isinstance(truth, Trajectory) else np.savetxt(path, truth, "%.9g")
    return open_sequence(folder, **choices)


def test_sparse_truth_is_interpolated_but_not_across_a_loss(own):
    times_s = np.delete(99.025 + np.arange(50) / 10, range(20, 24))
    sequence = opened(own, swaying(times_s))
    scored_s = TIMES_S[(TIMES_S < 100.925) | (TIMES_S > 101.425)]
    np.testing.assert_allclose(sequence.ground_truth.times_s, scored_s)
    np.testing.assert_allclose(sequence.ground_truth.poses, swaying(scored_s).poses, atol=3e-4)
    assert "10 poses a second, and is interpolated for 50 of 60" in sequence.warnings[0]


def test_truth_that_is_too_sparse_for_the_motion_is_not(own):
    sequence = opened(own, swaying(99.025 + np.arange(10) / 2, rate=4))
    assert sequence.ground_truth is None and "too sparse for the motion" in sequence.warnings[0]


def test_dense_truth_is_left_as_it_is(own):
    truth = swaying(np.delete(99.503 + np.arange(400) / 100, range(100, 104)))
    sequence = opened(own, truth)
    np.testing.assert_allclose(sequence.ground_truth.poses, truth.poses, atol=1e-8)
    assert not sequence.warnings


TRUE = swaying(TIMES_S)
ROWS = np.column_stack([TRUE.positions, Rotation.from_matrix(TRUE.poses[:, :3, :3]).as_quat()])
NUMBERED = np.column_stack([np.arange(60), ROWS])


@pytest.mark.parametrize(
    ("rows", "frames"),
    [
        (NUMBERED[1:], slice(1, None)),  # ICL-NUIM
        (NUMBERED + np.eye(8)[0], slice(None)),
        (ROWS, slice(None)),
        (TRUE.poses[:, :3].reshape(-1, 12), slice(None)),
        (TRUE.poses.reshape(-1, 16), slice(None)),
    ],
)
def test_truth_without_times_is_paired_by_frame(own, rows, frames):
    sequence = opened(own, rows)
    np.testing.assert_allclose(sequence.ground_truth.times_s, TIMES_S[frames])
    np.testing.assert_allclose(sequence.ground_truth.poses, TRUE.poses[frames], atol=1e-7)
    assert "paired with the frames by number" in sequence.warnings[0]


@pytest.mark.parametrize("last", ["frame", "quality"])
def test_a_named_position_is_never_taken_for_the_time(own, last):
    rows = np.column_stack([np.arange(60) / 7, ROWS[:, 1:], np.arange(60) * (last == "frame")])
    np.savetxt(own / "groundtruth.txt", rows, "%.9g", header=f"x y z qx qy qz qw {last}")
    truth = open_sequence(own).ground_truth
    np.testing.assert_allclose(truth.times_s, TIMES_S)
    np.testing.assert_allclose(truth.positions, rows[:, :3], atol=1e-7)


def test_whole_milliseconds_are_no_frame_numbers(own):
    np.savetxt(own / "times.txt", TIMES_S - 100, "%.3f")
    sequence = opened(own, np.column_stack([50 * np.arange(60), ROWS]))
    np.testing.assert_allclose(sequence.ground_truth.times_s, TIMES_S - 100, atol=1e-9)
    assert not sequence.warnings


def test_poses_without_times_or_numbers_must_be_one_for_each_frame(own):
    with pytest.raises(InputError, match="59 poses without times for 60 frames"):
        opened(own, ROWS[1:])


def test_options_correct_the_truth_that_is_scored(own):
    poses = np.linalg.inv(TRUE.poses @ make_poses(np.eye(3), np.array([[0, 0, 0.5]])))
    poses[:, :3, 3] *= 1000
    options = {"offset": -50, "scale": 1000, "invert": "poses", "lever": "0,0,-0.5"}
    options = {f"truth_{key}": value for key, value in options.items()}
    sequence = opened(own, Trajectory(TIMES_S + 50, poses), **options)
    np.testing.assert_allclose(sequence.ground_truth.times_s, TIMES_S)
    np.testing.assert_allclose(sequence.ground_truth.poses, TRUE.poses, atol=1e-7)
