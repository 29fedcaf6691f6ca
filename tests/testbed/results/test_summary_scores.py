"""The scores of a device's files: made-up ones whose errors are known, and those of real runs."""

import json
import os
import shutil

import cv2
import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface
from scipy.spatial.transform import Rotation

from testbed.results.run_files import DeviceFiles
from testbed.results.schema import DeviceSummary
from testbed.results.summary_scores import scores
from testbed.scoring.ate import Similarity
from testbed.scoring.trajectory import make_poses, write_tum
from tests.processes import adaptslam

TIMES_S = 1.4e9 + np.arange(200) / 20
ANGLES = np.linspace(0, 5, 200)
TRUTH = make_poses(
    Rotation.from_rotvec(np.outer(ANGLES, [0.1, 0.2, 1])).as_matrix(),
    np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.sin(3 * ANGLES) / 5]),
)
LATER = np.arange(200) >= 80


def moved(poses, scale):
    turn = Rotation.from_rotvec([scale, 1, 2]).as_matrix()
    return Similarity(scale, turn, np.array([4.0, scale, 6])).of_poses(poses)


def scored(folder, alignment, columns, **trajectories):
    for name, poses in {"truth": TRUTH, "final": TRUTH, **trajectories}.items():
        write_tum(folder / f"{name}.tum", (TIMES_S[: len(poses)], poses))
    columns = {"frame": np.arange(200), "time_s": TIMES_S, "jump": np.zeros(200)} | columns
    rows = np.column_stack(list(columns.values()))
    np.savetxt(folder / "frames.csv", rows, "%.6f", ",", header=",".join(columns), comments="")
    return scores(DeviceFiles(folder, DeviceSummary(alignment=alignment)), TIMES_S).stored()


def test_a_change_of_world_is_no_error_but_a_wrong_scale_in_metres_is(tmp_path):
    columns = {"world": LATER, "in_metres": LATER}
    live = np.concatenate([moved(TRUTH[:80], 0.3), moved(TRUTH[80:], 1)])
    assert scored(tmp_path, "se3", columns, live=live)["ate_m"]["live"] < 1e-6
    live[80:] = moved(TRUTH[80:], 1.2)
    assert scored(tmp_path, "se3", columns, live=live)["ate_m"]["live"] > 0.1


def test_many_worlds_cannot_hide_a_bad_map(tmp_path):
    bent = TRUTH.copy()
    bent[:, 2, 3] += (ANGLES - 2.5) ** 2 / 5
    columns = {"world": np.arange(200) // 5, "in_metres": np.zeros(200)}
    errors_m = scored(tmp_path, "sim3", columns, live=bent, final=bent)["ate_m"]
    assert errors_m["live"] == pytest.approx(errors_m["final"]) and errors_m["live"] > 0.05


def test_shown_poses_go_on_through_a_change_of_world_however_late_they_are(tmp_path):
    live = np.concatenate([moved(TRUTH[:80], 0.3), moved(TRUTH[80:], 7)])
    step_m = np.linalg.norm(np.diff(TRUTH[:, :3, 3], axis=0), axis=1).max()
    found = {}
    for lag in (0, 5):
        source = np.maximum(np.arange(200) - lag, 0)
        columns = {"world": LATER, "in_metres": np.zeros(200), "shown_frame": source}
        found[lag] = scored(tmp_path, "sim3", columns, shown=live[source])["rpe_m"]["shown"]
    assert 0 < found[0] < step_m / 2 < found[5] < 5 * step_m


def test_a_frozen_pose_shows_in_the_shown_rpe_alone(tmp_path):
    frozen = np.where(LATER, 79, np.arange(200))
    columns = {"world": np.zeros(200), "in_metres": np.ones(200), "shown_frame": frozen}
    found = scored(tmp_path, "se3", columns, shown=TRUTH[frozen], final=TRUTH[:80])
    assert found["rpe_m"]["final"] < 1e-6 and found["rpe_m"]["shown"] > 0.3
    assert found["all_frames_score"] == pytest.approx(0.4)


def test_jumps_are_in_metres_and_leave_out_the_step_into_a_new_world(tmp_path):
    jump = np.zeros(200)
    jump[[20, 80, 150]] = 0.05, 9, 0.3
    live = np.concatenate([moved(TRUTH[:80], 0.5), moved(TRUTH[80:], 1)])
    found = scored(tmp_path, "se3", {"world": LATER, "in_metres": LATER, "jump": jump}, live=live)
    assert found["jumps_m"] == pytest.approx({"count": 2, "mean": 0.2, "max": 0.3})


def test_only_a_sensor_that_tells_the_scale_has_a_scale_error(tmp_path):
    large = moved(TRUTH, 1.03)
    assert scored(tmp_path, "se3", {}, final=large)["scale_error"] == pytest.approx(0.03)
    assert scored(tmp_path, "sim3", {}, final=large)["scale_error"] is None


def evo_rpe(folder, name, with_scale):
    read = file_interface.read_tum_trajectory_file
    truth, poses = sync.associate_trajectories(read(folder / "truth.tum"), read(folder / name))
    poses.align(truth, correct_scale=with_scale)
    metric = metrics.RPE(delta=20, all_pairs=True)
    metric.process_data((truth, poses))
    return metric.get_statistic(metrics.StatisticsType.rmse)


@pytest.mark.parametrize("alignment", ["sim3", "se3"])
def test_rpe_equals_evos(tmp_path, alignment):
    drift = np.random.default_rng(0).normal(scale=0.003, size=(200, 6)).cumsum(axis=0)
    poses = moved(
        TRUTH @ make_poses(Rotation.from_rotvec(drift[:, 3:]).as_matrix(), drift[:, :3]), 2
    )
    found = scored(tmp_path, alignment, {}, final=poses[:150], shown=poses)["rpe_m"]
    for name, error_m in found.items():
        assert error_m == pytest.approx(evo_rpe(tmp_path, f"{name}.tum", alignment == "sim3"))


def test_blacking_out_half_of_a_sequence_lowers_the_all_frames_score(demo, tmp_path):
    dark = shutil.copytree(demo, tmp_path / "dark", copy_function=os.symlink)
    for image in sorted(dark.glob("mav0/cam0/data/*"), key=lambda path: int(path.stem))[30:60]:
        black = 0 * cv2.imread(str(image), cv2.IMREAD_GRAYSCALE)
        image.unlink()
        cv2.imwrite(str(image), black)

    def run(sequence, out):
        options = ("--sequence", sequence, "--frames", 60, "--out", tmp_path / out, "--json")
        return json.loads(adaptslam("run", "--network=sim", *options).stdout)["devices"][0]

    whole, half = run(demo, "whole"), run(dark, "half")
    assert half["all_frames_score"] <= 0.5 and whole["all_frames_score"] > 0.8
    assert (half["all_frames"]["frames"], half["all_frames"]["with_pose"]) == (60, 30)
    assert half["rpe_m"]["shown"] > 5 * whole["rpe_m"]["shown"]
    for name, error_m in whole["rpe_m"].items():
        expected_m = evo_rpe(tmp_path / "whole/device-1", f"{name}.tum", with_scale=True)
        assert error_m == pytest.approx(expected_m, rel=1e-4)


def test_a_path_that_is_too_short_has_no_figure_that_needs_its_scale(tmp_path):
    noise = np.random.default_rng(0).normal(0, 3e-4, (2, 200, 3))
    at_rest = {"truth": make_poses(np.eye(3), noise[0]), "final": make_poses(np.eye(3), noise[1])}
    in_metres, scaled = (scored(tmp_path, each, {}, **at_rest) for each in ("se3", "sim3"))
    assert in_metres["scale_error"] is None and 5e-4 < in_metres["ate_m"]["final"] < 1e-3
    assert scaled["ate_m"]["final"] is None and scaled["rpe_m"]["final"] is None
    small = {"truth": moved(TRUTH, 0.005), "final": moved(TRUTH, 0.006)}
    assert scored(tmp_path, "se3", {}, **small)["scale_error"] == pytest.approx(0.2, abs=1e-4)
