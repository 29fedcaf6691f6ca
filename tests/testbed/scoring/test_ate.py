"""ATE against evo, and trajectory files."""

import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface
from scipy.spatial.transform import Rotation

from testbed.errors import InputError
from testbed.scoring.ate import ate, compare
from testbed.scoring.trajectory import Trajectory, make_poses, read_tum, write_tum
from testbed.sequences.tables.truth import read_ground_truth

PAIRS = [
    (
        "V102.txt",
        "motion/V1_02_medium/mav0/state_groundtruth_estimate0/data.csv",
        False,
        0.091727,
        798,
    ),
    (
        "freiburg1_xyz-ORB_kf_mono.txt",
        "tum-rgbd/rgbd_dataset_freiburg1_xyz/groundtruth.txt",
        True,
        0.009755,
        32,
    ),
]


def evo_ate(estimate_file, truth_file, with_scale):
    is_euroc = truth_file.suffix == ".csv"
    read = (
        file_interface.read_euroc_csv_trajectory
        if is_euroc
        else file_interface.read_tum_trajectory_file
    )
    truth, estimate = sync.associate_trajectories(
        read(truth_file), file_interface.read_tum_trajectory_file(estimate_file)
    )
    estimate.align(truth, correct_scale=with_scale)
    metric = metrics.APE(metrics.PoseRelation.translation_part)
    metric.process_data((truth, estimate))
    return metric.get_statistic(metrics.StatisticsType.rmse)


def wander(times_s, seed=0):
    generator = np.random.default_rng(seed)
    rotations = Rotation.from_quat(generator.normal(size=(len(times_s), 4))).as_matrix()
    return Trajectory(
        times_s, make_poses(rotations, generator.normal(size=(len(times_s), 3)).cumsum(0))
    )


@pytest.mark.parametrize(("estimate", "truth", "with_scale", "expected_m", "pairs"), PAIRS)
def test_ate_equals_evos_on_real_estimates(data, estimate, truth, with_scale, expected_m, pairs):
    estimate, truth = data / "trajectory-pairs" / estimate, data / truth
    ours = compare(read_tum(estimate), read_ground_truth(truth)[0], with_scale)
    assert len(ours.times_s) == pairs
    assert ours.rmse_m == pytest.approx(expected_m, abs=5e-7)
    assert ours.rmse_m == pytest.approx(evo_ate(estimate, truth, with_scale), abs=1e-9)


@pytest.mark.parametrize("with_scale", [False, True])
@pytest.mark.parametrize("truth_hz", [7, 130])
def test_ate_equals_evos_whichever_trajectory_is_denser(tmp_path, with_scale, truth_hz):
    files = tmp_path / "estimate.tum", tmp_path / "truth.tum"
    write_tum(files[0], wander(1.4e9 + np.arange(0, 20, 1 / 30), 1))
    write_tum(files[1], wander(1.4e9 + np.arange(0.0031, 18, 1 / truth_hz), 2))
    assert ate(*map(read_tum, files), with_scale) == pytest.approx(evo_ate(*files, with_scale))


def test_only_sim3_forgives_scale_and_nothing_forgives_a_mirror():
    truth = wander(np.arange(50.0))
    turned = Rotation.from_rotvec([1, 2, 0]).apply(truth.positions) + 5
    scaled, mirrored = (
        (truth.times_s, make_poses(np.eye(3), positions)) for positions in (3 * turned, -turned)
    )
    assert ate(scaled, truth, True) < 1e-9
    assert ate(scaled, truth, False) > 1
    assert ate(mirrored, truth, True) > 0.5


def test_there_is_no_ate_without_enough_to_align():
    truth = wander(np.arange(10.0))
    still = truth.times_s, np.tile(np.eye(4), (10, 1, 1))
    assert ate(truth, None, True) is None
    assert ate(truth.between(0, 1), truth, True) is None
    assert ate(truth.between(20, 30), truth, False) is None
    assert ate((truth.times_s + 0.5, truth.poses), truth, False) is None
    assert ate(still, truth, True) is None
    assert ate(truth, still, True) is None  # a scale of zero would score perfectly


@pytest.mark.parametrize("count", [0, 1, 200])
def test_tum_files_round_trip(tmp_path, count):
    written = wander(1403636579.763556 + np.arange(200) / 20)
    written.poses[:3, :3, :3] = Rotation.from_rotvec(np.pi * np.eye(3)).as_matrix()
    write_tum(tmp_path / "a.tum", (written.times_s[:count], written.poses[:count]))
    read = read_tum(tmp_path / "a.tum")
    np.testing.assert_allclose(read.times_s, written.times_s[:count], rtol=0, atol=1e-6)
    np.testing.assert_allclose(read.poses, written.poses[:count], atol=1e-8)


def test_a_tum_quaternion_ends_with_its_scalar(tmp_path):
    (tmp_path / "a.tum").write_text("1.5  1 2 3  0 0 0.6 0.8\n")
    expected = Rotation.from_quat([0, 0, 0.6, 0.8]).as_matrix()
    np.testing.assert_allclose(read_tum(tmp_path / "a.tum").poses[0, :3, :3], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("3 0 0 nan 0 0 0 1", "line 3: 'nan' .* not a finite"),
        ("3 0 0 0 0 0 0 2", "line 3: .* no unit quaternion"),
        ("0 0 0 0 0 0 0 1", "line 3: time goes backwards"),
        ("3 0 0 0 0", "line 3: .* cut short"),
    ],
)
def test_a_bad_row_is_named(tmp_path, last, cause):
    (tmp_path / "a.tum").write_text(f"1 0 0 0 0 0 0 1\n2 0 0 0 0 0 0 1\n{last}\n")
    with pytest.raises(Exception, match=cause) as caught:
        read_tum(tmp_path / "a.tum")
    assert caught.typename == InputError.__name__
