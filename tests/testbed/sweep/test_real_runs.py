"""Sweeps of real, tiny runs: on this machine, and on a Dask cluster on loopback."""

import csv
import json
import re
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import psutil
import pytest

from testbed.sweep.execution.cluster import cluster_places, connected

# Enough for the first run on a new machine, which renders the demo and compiles.
PATIENCE_S = 600
SWEEP = """
[settings]
network = "sim"
trace = "10mbit"
frames = 30
[grid]
selector = ["adaptslam", "uniform"]
"""


def wait_for(condition, what):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def run_of(process):
    """The run that a fork server of this sweep or worker has started, if any."""
    with suppress(psutil.Error):
        for server in psutil.Process(process.pid).children():
            for run in server.children():
                if run.cmdline() == server.cmdline() and run.num_threads() > 1:
                    return run
    return None


def has_ended(run):
    try:
        return run.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def start(tmp_path):
    """Starts a Python module, and ends it with the test."""
    (tmp_path / "sweep.toml").write_text(SWEEP)
    with ExitStack() as stack:

        def module(*arguments):
            command = [sys.executable, "-m", *map(str, arguments)]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            return process

        yield module


@pytest.fixture
def sweep(start, tmp_path):
    common = ["testbed", "sweep", tmp_path / "sweep.toml", "--out", tmp_path / "out", "--json"]
    return lambda *options: start(*common, *options)


def results(folder):
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_killed_sweep_takes_its_run_along_and_resumes_to_the_bytes_of_a_plain_run(
    sweep, start, tmp_path
):
    (tmp_path / "empty").mkdir()
    options = ["--set", "selector=adaptslam", "--set", f"sequence=demo,{tmp_path / 'empty'}"]
    options += ["--set", "seed=1"]  # which draws
    first = sweep(*options, "--jobs", "1")
    run = wait_for(lambda: run_of(first), "a run")
    first.kill()
    wait_for(lambda: has_ended(run), "the run to end")
    for path in (tmp_path / "out").glob("runs/*/summary.json"):
        assert json.loads(path.read_text())["status"] == "interrupted"

    second = sweep(*options)
    result = json.loads(second.communicate(timeout=PATIENCE_S)[0])
    assert (second.returncode, result["complete"], result["failed"]) == (1, 1, 1)
    good, bad = results(tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "runs" / good["run"] / "summary.json").read_text())
    assert float(good["ate_final_m"]) == summary["devices"][0]["ate_m"]["final"]
    assert bad["error"].startswith(str(tmp_path / "empty"))

    page = (tmp_path / "out" / "report.html").read_text()
    (tmp_path / "out" / "report.html").unlink()
    assert start("testbed", "report", tmp_path / "out").wait(PATIENCE_S) == 0
    assert (tmp_path / "out" / "report.html").read_text() == page
    assert all((tmp_path / "out" / link).exists() for link in re.findall('href="(runs/.*?)"', page))

    trial = tmp_path / "out" / "runs" / good["run"]
    assert not (trial / "report.html").exists()
    plain = start("testbed", "run", "--config", trial / "config.toml", "--out", tmp_path / "plain")
    assert plain.wait(PATIENCE_S) == 0
    for name in ("live", "final", "edge"):
        paths = (folder / f"device-1/{name}.tum" for folder in (trial, tmp_path / "plain"))
        assert len({path.read_bytes() for path in paths}) == 1


def test_a_cluster_finishes_the_sweep_although_a_worker_is_killed(sweep, start, tmp_path):
    contact = tmp_path / "scheduler.json"
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start("dask", "scheduler", *loopback, "--port", "0", "--scheduler-file", contact)
    wait_for(lambda: contact.exists() and contact.read_text().endswith("}"), "the scheduler")
    address = json.loads(contact.read_text())["address"]
    worker = ["dask", "worker", address, *loopback, "--no-nanny", "--nthreads", "1"]
    doomed = start(*worker, "--local-directory", tmp_path / "doomed")
    start(*worker, "--local-directory", tmp_path / "survivor")
    with connected(address) as watcher:
        watcher.wait_for_workers(2, timeout=PATIENCE_S)
        assert cluster_places(watcher) == {"sim": 2, "mininet": 1}

    client = sweep("--scheduler", address)
    orphan = wait_for(lambda: run_of(doomed), "the worker to start a run")
    doomed.kill()

    result = json.loads(client.communicate(timeout=PATIENCE_S)[0])
    assert (client.returncode, result["complete"]) == (0, 2)
    wait_for(lambda: has_ended(orphan), "the dead worker's run to end")
    for row in results(tmp_path / "out"):
        folder = tmp_path / "out" / "runs" / row["run"]
        assert f'selector = "{row["selector"]}"' in (folder / "config.toml").read_text()
        assert (row["frames"], (folder / "device-1" / "final.tum").is_file()) == ("30", True)
