"""`--edge-crash` under sim, at seeded times: the run ends as it would have without the fault."""

import numpy as np
import pytest

from testbed.experiment.run import run_experiment
from testbed.settings.model import RunSettings

SECOND = {"start_frame": 40, "frames": 110, "sensor": "mono-inertial"}
FLEETS = {
    "shared": {
        "devices": 2,
        "shared_map": True,
        "frames": 150,
        "encoding": "compact",
        "device": {1: {"device_keyframes": 14}, 2: SECOND},
    },
    "private": {
        "devices": 2,
        "frames": 110,
        "device_keyframes": 8,
        "device": {1: {"sensor": "rgbd"}, 2: SECOND},
    },
    "loop": {"start_frame": 20, "device_keyframes": 14},
}
CRASHES = {"shared": 6, "private": 4, "loop": 2}


def run(out, **settings):
    settings = RunSettings(network="sim", trace="20mbit", out=out, **settings)
    summary = run_experiment(settings, report=False, check_footage=False)
    assert summary["status"] == "complete"
    assert not any(out.rglob("state.*"))
    return summary


@pytest.mark.parametrize("fleet", FLEETS)
def test_a_crash_at_any_time_loses_no_pose_no_merge_and_little_accuracy(tmp_path, fleet):
    unharmed = run(tmp_path / "unharmed", **FLEETS[fleet])
    assert fleet != "shared" or unharmed["joint"]["maps"] == 1
    assert fleet != "loop" or unharmed["devices"][0]["loops_closed"]
    usual_m = [each["ate_m"]["final"] for each in unharmed["devices"]]
    if fleet == "shared":  # A monocular partner's millimetre varies by half with timing alone.
        later = run(tmp_path / "later", window_phase=0.5, **FLEETS[fleet])
        usual_m[0] = (usual_m[0] + later["devices"][0]["ate_m"]["final"]) / 2
    duration_s, count = unharmed["devices"][0]["frames"] / 20, CRASHES[fleet]
    random = np.random.default_rng(0)
    for start_s in (np.arange(count) + random.random(count)) * duration_s / count:
        crash = f"{start_s:.2f}:{random.uniform(0.2, 3):.2f}"
        summary = run(tmp_path / crash, edge_crash=crash, **FLEETS[fleet])
        assert summary["edge"]["restarts"] == 1
        for device, before, error_m in zip(
            summary["devices"], unharmed["devices"], usual_m, strict=True
        ):
            assert device["tracked_frames"] == before["tracked_frames"], crash
            assert device["ate_m"]["final"] <= 1.5 * error_m, crash
            assert device["corrections"]["final"] and device["edge_slam"]["maps"] == 1, crash
        if fleet == "shared":
            assert summary["joint"]["maps"] == 1, crash
            assert summary["joint"]["ate_m"] <= 1.5 * unharmed["joint"]["ate_m"], crash


def test_a_crash_after_the_run_is_named(tmp_path):
    summary = run(tmp_path / "out", frames=10, edge_crash="60:1")
    assert summary["edge"]["restarts"] == 0 and "nothing crashed" in summary["warnings"][-1]
