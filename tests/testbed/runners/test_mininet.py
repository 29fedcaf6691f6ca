"""`adaptslam run` with real processes, namespaces and cgroups."""

import json
import os
import signal
from pathlib import Path

import psutil
import pytest

from netem.cgroups import remove_leftovers
from testbed.scoring.trajectory import read_tum
from tests.processes import adaptslam, assert_edge_holds_what_was_delivered, read_rows, wait_until
from tests.testbed.results.test_journal import journalled_frames
from tests.testbed.test_latency import assert_stages_add_up

pytestmark = pytest.mark.root

DEMO_ATE_M = 0.015  # of a lap whose loop stays open, with room for dropped frames


@pytest.fixture
def run(start, tmp_path):
    def start_run(*options):
        started = start("run", "--out", tmp_path / "out", *options)
        started.wait_for("device-1: frame")
        return started

    return start_run


def arguments_of(process):
    try:
        return process.cmdline()
    except psutil.NoSuchProcess:
        return []


def child(run, word):
    (process,) = [each for each in run.descendants() if word in arguments_of(each)]
    return process


def cgroups_of(process):
    """The folders of the groups that the process is in and this test is not."""
    lines = set(Path(f"/proc/{process.pid}/cgroup").read_text().splitlines())
    lines -= set(Path("/proc/self/cgroup").read_text().splitlines())
    names = [Path(line.split(":", 2)[2]).name for line in lines]
    folders = [path for name in names for path in Path("/sys/fs/cgroup").rglob(name)]
    assert folders
    return folders


def have_ended(processes):
    def has_ended(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(has_ended, processes))


def test_mininet_and_sim_upload_alike_and_sudos_results_are_the_users(
    run, demo, tmp_path, monkeypatch
):
    options = ("--sequence", demo, "--frames", 240)
    options += ("--trace", "2mbit", "--keyframe-bytes", 200_000, "--rtt-ms", 20)
    simulated = adaptslam("run", "--network=sim", *options, "--out", tmp_path / "sim", "--json")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("SUDO_UID", "65534")
    monkeypatch.setenv("SUDO_GID", "65534")
    summary = run(*options, "--cpu", 1).finish()
    (device,), (model,) = summary["devices"], json.loads(simulated.stdout)["devices"]
    assert (summary["network"], device["cpu_limit"]) == ("mininet", 1)
    assert device["corrections"]["final"] and device["ate_m"]["final"] < DEMO_ATE_M
    assert device["keyframes"]["uploaded"] == pytest.approx(model["keyframes"]["uploaded"], rel=0.1)
    assert device["keyframes"]["uploaded"] < device["keyframes"]["created"]
    folder = tmp_path / "out/device-1"
    assert_edge_holds_what_was_delivered(folder, folder)
    assert all(row["sent_bits"] <= row["budget_bits"] for row in read_rows(folder / "windows.csv"))
    assert max(row["delivered_bps"] for row in read_rows(folder / "link.csv")) < 2.1e6
    assert {path.stat().st_uid for path in (folder.parent, *folder.parent.rglob("*"))} == {65534}


def assert_names_only(device, limit):
    """A busy host may be named too. Each limit here is severe enough to show on any host."""
    assert [each for each in device["limited_by"] if each != "host"] == [limit]
    assert_stages_add_up(device)


@pytest.mark.parametrize(
    ("limit", "options"),
    [
        ("edge-cpu", ("--trace=100mbit", "--offload=frames", "--edge-cpu=0.08")),
        ("uplink", ("--trace=0.1mbit",)),
        ("downlink", ("--trace=100mbit", "--offload=frames", "--downlink-trace=0.04mbit")),
    ],
)
def test_a_severe_limit_is_named(run, limit, options):
    (device,) = run("--frames", 50, *options).finish()["devices"]
    assert_names_only(device, limit)


def test_a_cpu_limit_throttles_the_device(run):
    summary = run("--frames", 160, "--trace", "20mbit", "--cpu", 0.05).finish()
    (device,) = summary["devices"]
    assert device["throttled_s"] > 1 and device["dropped_frames"] > 16
    assert device["slam"]["effort"] < 0.9
    assert_names_only(device, "device-cpu")
    assert device["cpu_s"] < 1.15 * 0.05 * summary["duration_s"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_saves_results_and_leaves_nothing(run, tmp_path, number):
    started = run("--cpu", 1)
    processes, cgroups = started.descendants(), cgroups_of(child(started, "device"))
    started.process.send_signal(number)
    summary = started.finish(130)
    assert summary["status"] == "interrupted" and 0 < summary["devices"][0]["frames"] < 400
    assert (tmp_path / "out/device-1/final.tum").exists()
    assert have_ended(processes) and not any(folder.exists() for folder in cgroups)


def test_a_killed_runners_children_end_and_the_rest_can_be_removed(run):
    started = run("--cpu", 1, "--rtt-ms", 10)
    processes, cgroups = started.descendants(), cgroups_of(child(started, "device"))
    started.process.kill()
    started.process.wait()
    wait_until(lambda: have_ended(processes), 30)
    remove_leftovers()
    assert not any(folder.exists() for folder in cgroups)


def test_a_dead_device_fails_the_run_and_a_killed_edge_is_restarted(run, tmp_path):
    started = run("--devices", 2, "--frames", 300, "--trace", "20mbit")
    wait_until(lambda: "device-1 has connected" in (tmp_path / "out/edge.log").read_text())
    for process in [child(started, "--supervised=2"), child(started, "edge")]:
        process.kill()
    summary = started.finish(1)
    assert [device["status"] for device in summary["devices"]] == ["complete", "failed"]
    assert summary["status"] == "failed" and "device-2: was ended by signal 9" in summary["error"]
    assert summary["devices"][0]["ate_m"]["final"] < DEMO_ATE_M
    assert summary["edge"]["restarts"] == 1 and "Traceback" not in started.said
    assert_edge_holds_what_was_delivered(tmp_path / "out/device-1", tmp_path / "out/device-1")


def test_a_scheduled_crash_of_a_limited_edge_loses_no_keyframe(run, tmp_path):
    started = run("--frames", 160, "--trace", "20mbit", "--edge-crash", "4:1", "--edge-cpu", 0.5)
    first, cgroups = child(started, "edge"), cgroups_of(child(started, "edge"))
    wait_until(lambda: have_ended([first]))
    wait_until(lambda: (tmp_path / "out/edge.log").read_text().count("has connected") == 2)
    wait_until(lambda: (cgroups[0] / "cgroup.procs").read_text() not in ("", f"{first.pid}\n"))
    summary = started.finish()
    edge, (device,) = summary["edge"], summary["devices"]
    assert (edge["restarts"], edge["cpu_limit"]) == (1, 0.5) and edge["downtime_s"] > 0.9
    assert edge["throttled_s"] > 0 and edge["run_queue_wait_s"] > 0 and summary["host"]["cores"]
    assert not any(warning.startswith("the edge") for warning in summary["warnings"])
    assert device["corrections"]["final"] and device["ate_m"]["final"] < DEMO_ATE_M
    assert_edge_holds_what_was_delivered(tmp_path / "out/device-1", tmp_path / "out/device-1")


def test_a_limit_that_is_rewritten_during_the_run_fails_it(run):
    started = run("--cpu", 1)
    for folder in cgroups_of(child(started, "device")):
        for name, unlimited in (("cpu.max", "max"), ("cpu.cfs_quota_us", "-1")):
            if (folder / name).exists():
                (folder / name).write_text(unlimited)
    summary = started.finish(1)
    assert "a limit was changed" in summary["error"] and summary["devices"][0]["frames"] > 0


def test_a_killed_device_is_scored_on_what_it_had_written(run, tmp_path):
    started, folder = run("--trace", "20mbit", "--memory-mb", 2000), tmp_path / "out/device-1"
    wait_until(lambda: journalled_frames(folder) > 80)
    child(started, "device").kill()
    (device,) = started.finish(1)["devices"]
    assert device["status"] == "failed" and 80 < device["frames"] < 400
    assert device["ate_m"]["final"] < DEMO_ATE_M and device["ate_m"]["edge"] < DEMO_ATE_M
    assert 20 < device["memory_peak_mb"] <= device["memory_limit_mb"]
    posed = [row["time_s"] for row in read_rows(folder / "frames.csv") if row["inliers"]]
    assert read_tum(folder / "final.tum").times_s[-1] > posed[-1] - 1


def test_a_device_over_its_memory_limit_is_reported_as_such(tmp_path):
    result = adaptslam("run", "--memory-mb", 30, "--out", tmp_path, "--json")
    assert result.returncode == 1
    assert "memory limit of 30 MiB" in json.loads(result.stdout)["error"]


def test_without_root_mininet_is_refused_and_the_default_is_sim(tmp_path, monkeypatch, capsys):
    from netem.errors import NetemError
    from testbed.experiment.run import run_experiment
    from testbed.settings.model import RunSettings

    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    settings = {"frames": 2, "out": tmp_path / "out"}
    with pytest.raises(NetemError, match="sudo"):
        run_experiment(RunSettings(**settings, network="mininet"))
    assert run_experiment(RunSettings(**settings))["network"] == "sim"
    assert "Not running as root" in capsys.readouterr().err
