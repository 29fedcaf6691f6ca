"""Scheduling, with a script in place of the SLAM that notes when it starts and ends."""

import json
import os
import signal
import sys
import threading
from pathlib import Path

import psutil
import pytest

from netem import preflight
from testbed.errors import InputError
from testbed.sweep.execution import launcher
from testbed.sweep.execution.machine_lock import machine_turn
from testbed.sweep.folder import SweepFolder
from testbed.sweep.report import page
from testbed.sweep.runner import Execution, notes_before, run_sweep

SCRIPT = """
import json, os, pathlib, signal, sys, time
from testbed.sweep.execution.fork_server import serve
events = pathlib.Path(sys.argv.pop(1))
def run(request):
    settings, out = request["options"], pathlib.Path(request["options"]["out"])
    def note(event):
        with events.open("a") as file:
            print(event, settings["network"], settings["seed"], file=file)
    note("start")
    out.mkdir()
    orders = json.loads(events.with_name("orders.json").read_text())
    order = orders.get(str(settings["seed"]))
    if order == "fail":
        sys.exit("error: the <disk> is full")
    if order == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if order == "orphan":
        os.kill(os.getppid(), signal.SIGKILL)
    if order == "interrupt":
        os.kill(orders["sweep"], signal.SIGINT)
    if order == "deaf":
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if order in ("interrupt", "hang", "deaf"):
        time.sleep(60)
    deadline = time.monotonic() + 60
    while order == "meet" and events.read_text().count("start") < 2 and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(0.05)
    facts = request | {"state": len(state), "server": server}
    state.append(settings)
    summary = {"format": 1, "version": "0.0", "status": "complete", "devices": [], "facts": facts}
    (out / "summary.json").write_text(json.dumps(summary))
    note("end")
state, server = [], os.getpid()
serve(lambda request: None, run)
"""
SIM = "trials = 3\n[settings]\nnetwork = 'sim'\ntrace = '1mbit'"


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Runs a plan; gives its result and what the script noted meanwhile."""
    events = tmp_path / "events"
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
    monkeypatch.setattr(launcher, "SERVER_COMMAND", [sys.executable, "-S", "-c", SCRIPT, events])
    monkeypatch.setattr(preflight, "require", lambda network: None)
    monkeypatch.setattr(page, "write_sweep_report", lambda folder: folder)

    def run(plan, orders=None, **how):
        events.write_text("")
        (tmp_path / "orders.json").write_text(json.dumps({"sweep": os.getpid(), **(orders or {})}))
        result = run_sweep(plan, tmp_path / "out", Execution(**{"timeout_s": 90, "jobs": 1} | how))
        return result, events.read_text().splitlines()

    return run


def test_failures_are_recorded_and_repeated_only_on_request(sweep, plan_of, tmp_path):
    plan, folder = plan_of(SIM), SweepFolder(tmp_path / "out")
    result, _ = sweep(plan, {0: "fail", 1: "crash"})
    assert (result["status"], result["failed"], result["complete"]) == ("failed", 2, 1)
    errors = [folder.outcome(name).error for name in plan.runs]
    assert errors == ["the <disk> is full", "it was ended by a signal: Killed", None]
    assert sweep(plan)[1] == []
    result, events = sweep(plan, retry_failed=True)
    assert result["status"] == "complete"
    assert events == ["start sim 0", "end sim 0", "start sim 1", "end sim 1"]


def facts(plan, out):
    summaries = (out / "runs" / name / "summary.json" for name in plan.runs)
    return [json.loads(path.read_text())["facts"] for path in summaries]


def test_runs_share_a_fork_server_but_no_state_and_outlive_its_death(sweep, plan_of, tmp_path):
    plan = plan_of(SIM, trials=4)
    assert sweep(plan, {1: "orphan"})[0]["complete"] == 4
    runs = facts(plan, tmp_path / "out")
    assert [run["state"] for run in runs] == [0] * 4
    first, second, third, fourth = (run["server"] for run in runs)
    assert first == second != third == fourth
    assert not psutil.pid_exists(fourth)


def test_pages_are_written_on_request_and_each_recording_is_checked_once(sweep, plan_of, tmp_path):
    text, out = f"{SIM}\n[grid]\nsequence = ['demo', 'building']", tmp_path / "out"
    sweep(plan_of(text, trials=1))
    sweep(plan := plan_of(text, trials=2), run_reports=True)
    asked = [(run["check_footage"], run["report"]) for run in facts(plan, out)]
    assert asked == [(True, False)] * 2 + [(False, True)] * 2
    (note,) = notes_before(plan, SweepFolder(out))
    assert "were made by AdaptSLAM 0.0, and this is" in note


@pytest.mark.parametrize("order", ["hang", "deaf"])
def test_a_run_that_hangs_is_ended(sweep, plan_of, tmp_path, monkeypatch, order):
    monkeypatch.setattr(launcher, "GRACE_S", 0.5)
    plan = plan_of(SIM, trials=1)
    assert sweep(plan, {0: order}, timeout_s=0.3)[0]["failed"] == 1
    assert "--timeout" in SweepFolder(tmp_path / "out").outcome(*plan.runs).error


def test_an_interrupted_sweep_resumes_and_grows(sweep, plan_of, capsys):
    handler_before = signal.getsignal(signal.SIGINT)
    result, events = sweep(plan_of(SIM), {1: "interrupt"})
    assert (result["status"], result["complete"], result["pending"]) == ("interrupted", 1, 2)
    assert events[-1] == "start sim 1"
    assert "[1 of 3 runs, about 0:00:" in capsys.readouterr().err
    result, events = sweep(plan_of(SIM, trials=4))
    assert (result["status"], events[::2]) == ("complete", [f"start sim {n}" for n in (1, 2, 3)])
    assert signal.getsignal(signal.SIGINT) is handler_before


def test_sim_runs_overlap_and_mininet_runs_do_not(sweep, plan_of):
    plan = plan_of("trials = 2\n[grid]\nnetwork = ['mininet', 'sim']\ntrace = ['1mbit']")
    events = [event.rpartition(" ")[0] for event in sweep(plan, {0: "meet", 1: "meet"}, jobs=2)[1]]
    assert events == ["start sim"] * 2 + ["end sim"] * 2 + ["start mininet", "end mininet"] * 2


@pytest.mark.parametrize(
    ("first_alone", "second_alone", "granted"),
    [(False, False, True), (False, True, False), (True, False, False), (True, True, False)],
)
def test_a_mininet_run_shares_its_machine_with_no_other_sweep(first_alone, second_alone, granted):
    patience = iter([False] * 3)
    with machine_turn(first_alone, lambda: False):  # noqa: SIM117
        with machine_turn(second_alone, lambda: next(patience, True)) as turn:
            assert (turn is not None) == granted
    with machine_turn(True, threading.Event().is_set) as turn:
        assert turn is not None


def test_nothing_starts_on_bad_input_or_in_a_folder_that_is_taken(sweep, plan_of, tmp_path):
    out = tmp_path / "out"
    with pytest.raises(InputError, match="unknown selector 'best'"):
        sweep(plan_of(SIM, "selector=uniform,best"))
    with pytest.raises(InputError, match="profile 'pi6'"):
        sweep(plan_of(SIM, "device_profile=pi5,pi6"))
    assert not out.exists()
    out.mkdir()
    (out / "thesis.tex").touch()
    with pytest.raises(InputError, match="holds no sweep"):
        sweep(plan_of(SIM))
    assert os.listdir(out) == ["thesis.tex"]
    (out / "thesis.tex").unlink()
    with SweepFolder(out).claimed(plan_of(SIM)), pytest.raises(InputError, match="still going"):
        sweep(plan_of(SIM))
