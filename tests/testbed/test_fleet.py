"""Several devices on one edge under sim: late starts, a shared map and a saved one."""

import json

import numpy as np
import pytest

from adaptslam import load_run
from testbed.report.metrics import number
from testbed.scoring.ate import align, nearest
from tests.processes import adaptslam, read_rows

DELAY_S = 2.3


def run(out, *options):
    result = adaptslam("run", "--network=sim", *options, "--out", out, "--json")
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["joint"] and "Together" in result.stderr
    return load_run(out)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """The second device starts late, 1.5 s along the first one's path, and outlasts it."""
    folder = tmp_path_factory.mktemp("pair")
    (trace := folder / "step.csv").write_text("time_s,mbps\n0,8\n2,4\n20,4\n")
    second = ("--device", f"2.start_delay={DELAY_S}", "--device", "2.start_frame=30")
    link = ("--trace", trace, "--estimator", "oracle")
    return run(folder / "out", "--devices", 2, "--shared-map", "--frames", 110, *second, *link)


def test_a_late_device_keeps_its_own_clock_and_meets_the_trace_later(pair):
    for name, rate_bps in (("device-1", 8e6), ("device-2", 4e6)):
        folder = pair.folder / name
        window, second = (read_rows(folder / each)[0] for each in ("windows.csv", "link.csv"))
        assert window["time_s"] == 0 and -1 < second["time_s"] <= 0 < second["delivered_bps"]
        rates_bps = [window["estimate_bps"], window["capacity_bps"], second["capacity_bps"]]
        assert rates_bps == pytest.approx([rate_bps] * 3)
        uploads_ms = [row["upload_ms"] for row in read_rows(folder / "keyframes.csv")]
        assert 0 < uploads_ms[0] < 1500
    first_s, second_s = (each.frames["time_s"] for each in pair.devices)
    assert len(second_s) == 110 and second_s[0] == first_s[30]


def onto_truth(devices):
    """One alignment of the devices' final positions, and the error that it leaves."""
    ours, true = [], []
    for device in devices:
        final, truth = device.trajectories["final"], device.trajectories["truth"]
        rows, true_rows = nearest(final.times_s, truth.times_s)
        ours, true = [*ours, *final.positions[rows]], [*true, *truth.positions[true_rows]]
    change = align(np.array(ours), np.array(true), with_scale=True)
    return change, np.sqrt(((change.of_points(np.array(ours)) - true) ** 2).sum(axis=1).mean())


def test_the_final_poses_of_both_are_in_one_world(pair):
    joint = pair.summary["joint"]
    assert joint["maps"] == 1 and joint["alignment"] == "sim3"
    assert onto_truth(pair.devices)[1] == pytest.approx(joint["ate_m"], rel=1e-3)
    assert joint["ate_m"] < 0.01
    assert [sorted(each["devices"]) for each in joint["merges"]] == [["device-1", "device-2"]]
    assert DELAY_S < joint["first_merge_s"] < DELAY_S + 3
    assert pair.devices[1].summary["joined_s"] == pytest.approx(joint["first_merge_s"] - DELAY_S)


def test_each_sees_the_other_from_the_merge_until_one_leaves(pair):
    views, joint = pair.joint, pair.summary["joint"]
    assert set(views["observer"]) == set(views["observed"]) == {"device-1", "device-2"}
    assert joint["first_merge_s"] <= views["time_s"].min() < views["time_s"].max() < 5.6
    median_m = np.median(views["live_error_m"])
    assert median_m == pytest.approx(joint["relative_error_m"]["live"]["p50"], abs=1e-6)
    assert median_m < 0.05 * np.median(views["distance_m"])


def test_the_common_map_is_saved_and_drawn_once(pair):
    counts = [each.summary["keyframes"]["on_edge"] for each in pair.devices]
    assert np.bincount(pair.map["keyframe_devices"]).tolist() == counts
    assert np.array_equal(pair.devices[1].map["keyframe_ids"], pair.map["keyframe_ids"])
    page = (pair.folder / "report.html").read_text()
    assert number(pair.summary["joint"]["ate_m"], "m") in page
    assert page.count("The common map") == 1 and "The global map" not in page


def test_a_saved_map_takes_a_new_device_into_its_world_and_does_not_move(pair, tmp_path):
    later = run(tmp_path, "--map", pair.folder / "map.npz", "--start-frame", 100, "--frames", 80)
    assert later.summary["joint"]["maps"] == 1 and later.devices[0].summary["joined_s"] < 3
    assert onto_truth([*pair.devices, *later.devices])[1] < 0.01
    assert not later.summary["warnings"]
    for name in ("world_from_camera", "landmark_positions"):
        before, after = ({row.tobytes() for row in each.map[name]} for each in (pair, later))
        assert before < after
