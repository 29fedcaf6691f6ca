"""The path that is rendered agrees with the IMU and with the ground truth."""

import json
import shutil
import subprocess
import sys

import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from testbed.errors import InputError
from testbed.render import writer
from testbed.render.generated import demo_scenario
from testbed.render.recorded import read_motion
from testbed.render.smoothing import smooth_motion
from testbed.scoring.trajectory import Trajectory, make_poses
from testbed.sequences import open_sequence
from testbed.text.numeric_table import interpolate


def differences(first, second):
    change = np.linalg.inv(first) @ second
    return np.linalg.norm(change[:, :3, 3], axis=1), Rotation.from_matrix(
        change[:, :3, :3]
    ).magnitude()


def dead_reckoning_errors(motion, imu, starts, samples=100):
    """How far GTSAM's integration of the IMU ends from the motion, in metres and radians."""
    predicted = []
    for start in starts:
        rates = interpolate(imu[start : start + 1, 0], motion.times_s, motion.rates)[0]
        bias = gtsam.imuBias.ConstantBias(rates[6:], rates[3:6])
        integral = gtsam.PreintegratedImuMeasurements(
            gtsam.PreintegrationParams.MakeSharedU(9.81), bias
        )
        for before, after in zip(imu[start : start + samples], imu[start + 1 :], strict=False):
            mean = (before + after) / 2
            integral.integrateMeasurement(mean[4:], mean[1:4], after[0] - before[0])
        state = gtsam.NavState(gtsam.Pose3(motion.poses_at(imu[[start], 0])[0]), rates[:3])
        predicted.append(integral.predict(state, bias).pose().matrix())
    return differences(np.array(predicted), motion.poses_at(imu[np.add(starts, samples), 0]))


def test_the_demos_imu_follows_from_its_motion():
    demo = demo_scenario()
    metres, radians = dead_reckoning_errors(demo.motion, demo.imu, range(0, 4000, 400))
    assert metres.max() < 0.003 and radians.max() < 0.0006


def test_the_demo_turns_its_back_on_the_start_and_comes_back():
    demo = demo_scenario()
    poses = demo.motion.poses_at(np.array(demo.stamps_ns) / 1e9) @ demo.rig.body_from_camera
    facing, distances_m = (
        poses[:, :3, 2] @ poses[0, :3, 2],
        np.linalg.norm(poses[:, :3, 3] - poses[0, :3, 3], axis=1),
    )
    assert len(poses) == 400 and distances_m[10] > 0.25
    assert np.all(facing[100:220] < 0)
    assert facing[320] > 0.95 and distances_m[320] < 0.5


def test_fusion_removes_jitter_and_glitches_and_bridges_a_gap():
    demo, generator = demo_scenario(), np.random.default_rng(0)
    times_s = np.arange(0.01, 21.9, 1 / 120)
    times_s = times_s[(times_s < 8) | (times_s > 11.2)]
    jitter = generator.normal(size=(2, len(times_s), 3)) * np.array([0.004, 0.002])[:, None, None]
    jitter[:, 300:306] = 0.3
    shaken = demo.motion.poses_at(times_s) @ make_poses(
        Rotation.from_rotvec(jitter[0]).as_matrix(), jitter[1]
    )
    motion = smooth_motion(demo.imu, demo.rig.imu, Trajectory(times_s, shaken))
    everywhere_s = motion.times_s
    metres, radians = differences(motion.poses_at(everywhere_s), demo.motion.poses_at(everywhere_s))
    assert np.median(metres) < np.median(np.linalg.norm(jitter[1], axis=1)) / 3
    assert radians.max() < np.median(np.linalg.norm(jitter[0], axis=1)) / 3
    assert metres.max() < 0.01  # in the gap and at the glitch of 0.5 m too
    np.testing.assert_allclose(motion.rates[:, 3:6], demo.motion.rates[:, 3:6], atol=3e-4)


@pytest.fixture
def room1(data, tmp_path):
    """Ten seconds of TUM-VI's room1, with a gap of 1.06 s in the motion capture."""
    folder = shutil.copytree(data / "motion/dataset-room1_512_16", tmp_path / "room1")
    listing = folder / "mav0/cam0/data.csv"
    listing.write_text("\n".join(listing.read_text().splitlines()[1960:2160]))
    return folder


def test_a_real_motion_agrees_with_its_imu_across_a_gap(room1):
    scenario, warnings = read_motion(room1)
    ((start_s, end_s),) = scenario.origin["bridged_s"]
    assert end_s - start_s == pytest.approx(1.06, abs=0.01)
    assert np.count_nonzero(~scenario.scored) == 21 and "21 frames" in warnings[0]
    assert scenario.origin["fit_to_recorded_ground_truth"]["median_m"] < 0.003
    imu = np.loadtxt(room1 / "mav0/imu0/data.csv", delimiter=",") / [1e9, *[1] * 6]
    starts = np.searchsorted(imu[:, 0], start_s) + np.arange(-100, 1500, 50)
    metres, radians = dead_reckoning_errors(scenario.motion, imu, starts)
    assert metres.max() < 0.01 and radians.max() < 0.001


def test_the_right_camera_is_that_of_the_calibration_in_use(room1, tmp_path):
    right = read_motion(room1)[0].stereo_rig.right
    assert right.camera.fx == pytest.approx(190.442, abs=0.001)
    assert right.left_from_right[:3, 3] == pytest.approx([0.101, 0.002, 0.001], abs=0.001)
    lens = tmp_path / "lens.yaml"
    lens.write_text("intrinsics: [50, 50, 31, 24]\nresolution: [64, 48]\ndistortion_model: none")
    right = read_motion(room1, lens)[0].stereo_rig.right
    assert right.camera.fx == 50 and right.left_from_right[0, 3] == 0.11


def test_ground_truth_in_another_frame_is_refused(room1):
    path = room1 / "mav0/mocap0/data.csv"
    rows = np.loadtxt(path, delimiter=",")
    np.savetxt(path, rows[:, [0, 1, 2, 3, 5, 6, 7, 4]], delimiter=",")
    with pytest.raises(InputError, match="IMU and the ground truth disagree"):
        read_motion(room1)


def test_the_command_writes_a_labelled_sequence_with_the_real_imu(room1, tmp_path):
    out = tmp_path / "out"
    command = [sys.executable, "-m", "testbed", "render", "--motion", room1, "--out", out]
    done = subprocess.run([*command, "--frames", "12", "--json"], capture_output=True, check=True)
    assert json.loads(done.stdout)["frames"] == 12
    sequence = open_sequence(out, sensor="mono-inertial")
    assert sequence.rendered and sequence.rig.camera.model == "equidistant"
    assert len(sequence) == 12 and sequence.image(11).std() > 20
    before_gap_s = sequence.times_s[sequence.times_s < 1520530406.531]
    assert len(before_gap_s) < 12
    np.testing.assert_array_equal(sequence.ground_truth.times_s, before_gap_s)
    assert (out / "mav0/imu0/data.csv").read_bytes() == (room1 / "mav0/imu0/data.csv").read_bytes()
    assert [len(list(path.iterdir())) for path in out.glob("mav0/*/data")] == [12, 12, 12]
    again = subprocess.run(command, capture_output=True, text=True)
    assert again.returncode == 2 and "not an empty folder" in again.stderr


def test_an_interrupt_leaves_no_half_sequence(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(writer, "render_stream", interrupt)
    with pytest.raises(KeyboardInterrupt):
        writer.write_sequence(demo_scenario(), tmp_path, seed=0)
    assert list(tmp_path.iterdir()) == []
