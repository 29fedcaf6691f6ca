from types import SimpleNamespace

import pytest

from netem import hypervisor


@pytest.mark.parametrize(("driver", "request_made"), [("haltpoll", bytes(4)), ("intel_idle", b"")])
def test_only_a_guests_cores_are_kept_awake(tmp_path, monkeypatch, driver, request_made):
    (tmp_path / "driver").write_text(f"{driver}\n")
    (tmp_path / "requests").touch()
    monkeypatch.setattr(hypervisor, "_IDLE_DRIVER", tmp_path / "driver")
    monkeypatch.setattr(hypervisor, "_LATENCY_REQUESTS", tmp_path / "requests")
    with hypervisor.cores_kept_awake():
        assert (tmp_path / "requests").read_bytes() == request_made


@pytest.mark.parametrize(("stolen_s", "warned"), [(0.2, False), (3.0, True)])
def test_much_stolen_time_is_warned_of(monkeypatch, stolen_s, warned):
    now = SimpleNamespace(steal=50.0, time_s=100.0)
    monkeypatch.setattr(hypervisor, "psutil", SimpleNamespace(cpu_times=lambda: now))
    monkeypatch.setattr(hypervisor, "time", SimpleNamespace(monotonic=lambda: now.time_s))
    stolen = hypervisor.StolenTime()
    now.steal, now.time_s = 50 + stolen_s, 110.0
    assert stolen.cores() == pytest.approx(stolen_s / 10)
    assert ["0.30 cores" in text for text in stolen.warnings()] == [True] * warned
