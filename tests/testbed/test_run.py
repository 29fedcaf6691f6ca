"""`adaptslam run` under sim, with the real SLAM on the demo."""

import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from testbed.cli import COMMANDS
from testbed.results.stages import STAGES
from tests.processes import adaptslam, assert_edge_holds_what_was_delivered, read_rows

SIM = ("run", "--network", "sim")


@pytest.fixture(scope="module")
def slow_link_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "out"
    link = ("--trace-scale", 2, "--keyframe-bytes", 100_000, "--rtt-ms", 30)
    result = adaptslam(*SIM, "--frames", 160, *link, "--out", folder, "--json")
    assert result.returncode == 0, result.stderr
    return folder, result


def test_help_loads_nothing_heavy():
    code = "import sys, testbed.cli as cli; cli.build_app(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "pydantic", "rich", "zmq"} & set(loaded.stdout.split())
    shown = adaptslam("--help").stdout
    assert all(f"\n  {name} " in shown for name in COMMANDS)


def test_a_run_leaves_the_whole_folder_and_prints_its_summary(slow_link_run):
    folder, result = slow_link_run
    summary = json.loads((folder / "summary.json").read_text())
    assert json.loads(result.stdout) == summary and "ATE" in result.stderr
    assert (summary["format"], summary["status"], summary["network"]) == (1, "complete", "sim")
    assert (folder / "report.html").stat().st_size > 0
    (device,) = summary["devices"]
    assert device["frames"] == len(read_rows(folder / "device-1/frames.csv")) == 160
    assert device["tracked_frames"] == len(np.loadtxt(folder / "device-1/final.tum"))
    assert all(0 < error_m < 0.02 for error_m in device["ate_m"].values())
    assert all(
        each["count"] and each["p50"] <= each["p99"] for each in device["latency_ms"].values()
    )
    assert device["corrections"]["final"]
    assert_edge_holds_what_was_delivered(folder / "device-1", folder / "device-1")


def test_every_column_and_key_is_documented(slow_link_run, request):
    folder, result = slow_link_run
    summary = json.loads(result.stdout)
    names = {*summary, *summary["edge"], *summary["devices"][0], *summary["devices"][0]["link"]}
    for table in folder.glob("device-1/*.csv"):
        names |= set(read_rows(table)[0])
    manual = (request.config.rootpath / "docs/run-folder.md").read_text()
    stages = (request.config.rootpath / "docs/latency.md").read_text()
    names -= {f"{stage}_ms" for stage in STAGES if f"`{stage}`" in stages}
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_a_slow_link_limits_the_uploads_and_d_follows_it(slow_link_run):
    folder, result = slow_link_run
    keyframes = json.loads(result.stdout)["devices"][0]["keyframes"]
    assert 0 < keyframes["uploaded"] < keyframes["created"]
    windows = read_rows(folder / "device-1/windows.csv")
    assert all(row["sent_bits"] <= row["budget_bits"] for row in windows)
    shares = [4 * row["budget_bits"] / row["capacity_bps"] for row in windows]
    assert np.median(np.abs(np.array(shares) - 1)) < 0.15


def test_the_saved_settings_give_the_same_trajectories(slow_link_run, tmp_path):
    folder, _ = slow_link_run
    assert adaptslam("run", "--config", folder / "config.toml", "--out", tmp_path).returncode == 0
    for name in ("live.tum", "final.tum", "edge.tum", "windows.csv"):
        assert (tmp_path / "device-1" / name).read_text() == (
            folder / "device-1" / name
        ).read_text()


def test_devices_have_their_own_sequences_and_maps(demo, tmp_path):
    other = shutil.copytree(demo, tmp_path / "other", copy_function=os.symlink)
    out = tmp_path / "out"
    own = ("--device", f"2.sequence={other}", "--device", "2.frames=20")
    options = ("--frames", 40, "--devices", 2, "--shared-link", "--cpu", 1)
    summary = json.loads(adaptslam(*SIM, *options, *own, "--out", out, "--json").stdout)
    assert [device["frames"] for device in summary["devices"]] == [40, 20]
    assert [device["sequence"] for device in summary["devices"]] == ["demo", "other"]
    for device in summary["devices"]:
        assert (device["cpu_limit"], device["device_profile"]) == (1, "reference")
        assert_edge_holds_what_was_delivered(out / device["name"], out / device["name"])


@pytest.mark.parametrize(
    ("frames", "warning"), [(25, "IMU was never initialised"), (160, "live.tum is not in metres")]
)
def test_an_inertial_run_says_which_poses_are_not_in_metres(tmp_path, frames, warning):
    options = ("--sensor", "mono-inertial", "--frames", frames, "--out", tmp_path, "--json")
    summary = json.loads(adaptslam(*SIM, *options).stdout)
    (said,) = (each for each in summary["warnings"] if "in metres" in each)
    assert warning in said


def test_a_run_too_short_to_track_gives_nulls(tmp_path):
    result = adaptslam(*SIM, "--frames", 1, "--out", tmp_path, "--json")
    assert result.returncode == 0 and "Traceback" not in result.stderr
    (device,) = json.loads(result.stdout)["devices"]
    assert device["ate_m"] == {"live": None, "final": None, "edge": None}
    assert device["latency_ms"]["upload"]["mean"] is None and "never ran" in result.stderr


def test_an_unreadable_image_is_skipped_and_counted(demo, tmp_path):
    copy = shutil.copytree(demo, tmp_path / "copy", copy_function=os.symlink)
    image = sorted(copy.glob("mav0/cam0/data/*"), key=lambda path: int(path.stem))[25]
    image.unlink()
    image.write_bytes(b"not a picture")
    result = adaptslam(
        *SIM, "--sequence", copy, "--frames", 40, "--out", tmp_path / "out", "--json"
    )
    assert json.loads(result.stdout)["devices"][0]["unreadable_frames"] == 1
    states = [row["state"] for row in read_rows(tmp_path / "out/device-1/frames.csv")]
    assert states[25:27] == ["unreadable", "tracking"]


def test_ctrl_c_saves_what_there_is(start, tmp_path):
    # Sixteen devices take long enough for a second line of progress on any machine.
    run = start(*SIM, "--devices", 16, "--out", tmp_path / "out")
    run.wait_for("tracking,")
    run.process.send_signal(signal.SIGINT)
    summary = run.finish(130)
    assert summary["status"] == "interrupted"
    assert 0 < summary["devices"][0]["tracked_frames"] < 400
    assert summary["devices"][0]["ate_m"]["final"] > 0
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--sequence", "nowhere"), "nowhere"),
        (("--trace", "bad.csv"), "bad.csv, line 3"),
        (("--estimator", "psychic"), "burst, harmonic, oracle"),
        (("--global-selector", "best"), "unknown selector 'best'"),
        (("--cpu", "0"), "cpu is 0.0"),
        (("--config", "absent.toml"), "absent.toml"),
        (("--out", "."), "not empty"),
        (("--out", "bad.csv/out"), "bad.csv is not a folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_made(tmp_path, options, cause):
    (tmp_path / "bad.csv").write_text("time_s,mbps\n0,1\n1,fast\n2,3\n")
    result = adaptslam(*SIM, *options, cwd=tmp_path)
    assert result.returncode == 2 and cause in result.stderr and "Traceback" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["bad.csv"]


def test_an_unsupported_system_is_refused_in_a_sentence():
    windows = "import os, signal, sys; from testbed.cli import main; del os.geteuid, signal.SIGHUP"
    code = f"{windows}; sys.modules['fcntl'] = None; sys.platform = 'win32'; main()"
    result = subprocess.run([sys.executable, "-c", code, "run"], capture_output=True, text=True)
    assert result.returncode == 2 and result.stderr.count("\n") == 1 and "WSL" in result.stderr
