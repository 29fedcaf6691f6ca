import os
from types import SimpleNamespace

import pytest

from netem.emulated import contention
from netem.emulated.topology import Topology
from netem.link import LinkSettings
from netem.trace import Trace


def requests_file(folder, monkeypatch, driver):
    """Where latency requests go on a machine with this idle driver."""
    (folder / "driver").write_text(f"{driver}\n")
    (folder / "requests").touch()
    monkeypatch.setattr(contention, "_IDLE_DRIVER", folder / "driver")
    monkeypatch.setattr(contention, "_LATENCY_REQUESTS", folder / "requests")
    return folder / "requests"


@pytest.mark.parametrize(("driver", "request_made"), [("haltpoll", bytes(4)), ("intel_idle", b"")])
def test_only_a_guests_cores_are_kept_awake(tmp_path, monkeypatch, driver, request_made):
    requests = requests_file(tmp_path, monkeypatch, driver)
    with contention.cores_kept_awake():
        assert requests.read_bytes() == request_made


@pytest.mark.root
def test_a_network_keeps_the_cores_awake(tmp_path, monkeypatch):
    requests = requests_file(tmp_path, monkeypatch, "haltpoll")
    with Topology([LinkSettings(Trace.constant(1e6))]):
        assert requests.read_bytes() == bytes(4)


@pytest.mark.parametrize(("steal_s", "warned"), [(0.2, False), (3.0, True)])
def test_load_and_steal_time_are_of_our_cores_alone(tmp_path, monkeypatch, steal_s, warned):
    stat, now_s, tick = tmp_path / "stat", 100.0, os.sysconf("SC_CLK_TCK")
    monkeypatch.setattr(contention, "_STAT", stat)
    monkeypatch.setattr(contention, "time", SimpleNamespace(monotonic=lambda: now_s))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {1})
    others = "cpu {0} 0 0 0 0 0 0 {0} 0 0\ncpu0 {0} 0 0 0 0 0 0 {0} 0 0\nctxt 5\n"
    stat.write_text(others.format(0) + "cpu1 0 0 0 0 0 0 0 0 0 0\n")
    load, now_s = contention.Contention(), 110.0
    ours = f"cpu1 {4 * tick} 0 {tick} {2 * tick} 0 0 0 {round(steal_s * tick)} 0 0\n"
    stat.write_text(others.format(999) + ours)
    expected = {"cores": 1, "busy_cores": 0.5, "steal_cores": steal_s / 10}
    assert load.figures() == pytest.approx(expected)
    warnings = contention.steal_warnings(load.figures()["steal_cores"])
    assert ["0.30 cores" in text for text in warnings] == [True] * warned


def test_the_run_queue_wait_of_a_thread_outlasts_the_thread(tmp_path, monkeypatch):
    monkeypatch.setattr(contention, "Path", lambda _: tmp_path)
    assert contention.RunQueueWait(1).total_s is None

    def count(thread, wait_ms):
        (tmp_path / thread).mkdir(exist_ok=True)
        (tmp_path / thread / "schedstat").write_text(f"7 {wait_ms}000000 3\n")

    count("1", 500)
    wait = contention.RunQueueWait(1)
    count("2", 30)
    wait.sample()
    (tmp_path / "2/schedstat").unlink()
    count("1", 510)
    wait.sample()
    assert wait.total_s == 0.04
