"""Whole runs of the demo with a wrong calibration, which the run refines, reports and saves."""

import re
from dataclasses import replace

import numpy as np
import pytest

from slam_core.geometry import rotation_angle
from slam_core.sensors.refinement import NAMES, Refinement
from testbed.experiment.run import run_experiment
from testbed.results.calibration import FILE, summarise_calibration
from testbed.results.schema import DeviceSummary
from testbed.sequences import open_sequence
from testbed.settings.model import RunSettings


def run(out, **settings):
    settings = RunSettings(network="sim", trace="40mbit", frames=100, out=out, **settings)
    summary = run_experiment(settings, report=False, check_footage=False)
    assert summary["status"] == "complete"
    return summary["devices"][0], [each for each in summary["warnings"] if "calibration" in each]


def saved_with(folder, sequence, **terms):
    """The path of the sequence's calibration with these terms added."""
    entry = DeviceSummary(slam={f"refined_{name}": value for name, value in terms.items()})
    summarise_calibration(folder, entry, sequence)
    return str(folder / FILE)


def test_the_saved_file_reads_back_as_the_refined_rig(demo, tmp_path):
    sequence = open_sequence(demo, sensor="stereo-inertial", playback_only=True)
    terms = np.linspace(0.001, 0.004, len(NAMES))
    path = saved_with(tmp_path, sequence, **dict(zip(NAMES, terms, strict=True)))
    again = open_sequence(demo, sensor="stereo-inertial", calibration=path, playback_only=True)
    ours, theirs = Refinement(sequence.rig, terms).rig, again.rig
    assert ours.camera.optics == theirs.camera.optics and ours.imu == theirs.imu
    assert ours.right.camera.optics == theirs.right.camera.optics
    assert np.allclose(ours.right.left_from_right, theirs.right.left_from_right, atol=1e-9)
    assert np.allclose(ours.body_from_camera, theirs.body_from_camera, atol=1e-9)
    assert again.time_shift_s == pytest.approx(sequence.time_shift_s + 0.004)
    twice = saved_with(tmp_path, replace(again, rig=theirs), imu_offset_s=0.001)
    again = open_sequence(demo, sensor="mono-inertial", calibration=twice, playback_only=True)
    assert again.time_shift_s == pytest.approx(sequence.time_shift_s + 0.005)


@pytest.mark.parametrize(
    "way",
    [{"encoding": "compact", "edge_crash": "2.5:0.5"}, {"offload": "frames"}, {"offload": "none"}],
    ids=["keyframes", "frames", "none"],
)
def test_a_wrong_lens_is_mended_under_every_way_to_offload(demo, tmp_path, way):
    sequence = open_sequence(demo, sensor="mono", playback_only=True)
    wrong = saved_with(tmp_path, sequence, log_focal=0.06, k1=0.02)
    device, [warning] = run(tmp_path / "run", calibration=wrong, **way)
    assert device["calibration"]["focal_share"] == pytest.approx(np.expm1(-0.06), abs=0.004)
    assert device["ate_m"]["final"] < 0.005
    assert device["tracked_frames"] + (device["skipped_frames"] or 0) == 100
    named = re.search(r"a focal length of about (\d+) px instead of 446", warning)
    assert int(named[1]) == pytest.approx(sequence.rig.camera.fx, abs=2)


def test_a_turned_imu_a_late_one_and_a_bent_right_camera_are_mended(demo, tmp_path):
    sequence = open_sequence(demo, sensor="stereo-inertial", playback_only=True)
    faults = {"imu_z": np.radians(10), "imu_offset_s": 0.015, "right_y": np.radians(-0.7)}
    wrong = saved_with(tmp_path, sequence, **faults)
    device, warnings = run(tmp_path / "run", sensor="stereo-inertial", calibration=wrong)
    change = device["calibration"]
    assert change["imu_rotation_deg"] == pytest.approx(10, abs=0.3)
    assert change["imu_offset_ms"] == pytest.approx(-15, abs=1.5)
    assert change["right_rotation_deg"] == pytest.approx(0.7, abs=0.03)
    assert sum("The run refined it" in each for each in warnings) == 3
    assert device["ate_m"]["final"] < 0.004
    saved = str(tmp_path / "run/device-1" / FILE)
    found = open_sequence(demo, sensor="mono-inertial", calibration=saved, playback_only=True).rig
    turn = found.body_from_camera[:3, :3].T @ sequence.rig.body_from_camera[:3, :3]
    assert np.degrees(rotation_angle(turn)) < 0.3


def test_an_exact_calibration_stays_as_given(tmp_path):
    instant = {"device_profile": "instant", "edge_profile": "instant"}
    device, warnings = run(tmp_path / "on", **instant)
    assert device["calibration"]["shift_px"] == 0 and not warnings
    assert run(tmp_path / "off", refine_calibration=False, **instant)[0]["calibration"] is None
    for name in ("live.tum", "final.tum"):
        on, off = ((tmp_path / each / "device-1" / name).read_text() for each in ("on", "off"))
        assert on == off
