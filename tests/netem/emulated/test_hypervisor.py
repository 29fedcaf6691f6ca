from types import SimpleNamespace

import pytest

from netem.emulated import hypervisor
from netem.emulated.topology import Topology
from netem.link import LinkSettings
from netem.trace import Trace


def requests_file(folder, monkeypatch, driver):
    """Where latency requests go on a machine with this idle driver."""
    (folder / "driver").write_text(f"{driver}\n")
    (folder / "requests").touch()
    monkeypatch.setattr(hypervisor, "_IDLE_DRIVER", folder / "driver")
    monkeypatch.setattr(hypervisor, "_LATENCY_REQUESTS", folder / "requests")
    return folder / "requests"


@pytest.mark.parametrize(("driver", "request_made"), [("haltpoll", bytes(4)), ("intel_idle", b"")])
def test_only_a_guests_cores_are_kept_awake(tmp_path, monkeypatch, driver, request_made):
    requests = requests_file(tmp_path, monkeypatch, driver)
    with hypervisor.cores_kept_awake():
        assert requests.read_bytes() == request_made


@pytest.mark.root
def test_a_network_keeps_the_cores_awake(tmp_path, monkeypatch):
    requests = requests_file(tmp_path, monkeypatch, "haltpoll")
    with Topology([LinkSettings(Trace.constant(1e6))]):
        assert requests.read_bytes() == bytes(4)


@pytest.mark.parametrize(("stolen_s", "warned"), [(0.2, False), (3.0, True)])
def test_much_stolen_time_is_warned_of(monkeypatch, stolen_s, warned):
    now = SimpleNamespace(steal=50.0, time_s=100.0)
    monkeypatch.setattr(hypervisor, "psutil", SimpleNamespace(cpu_times=lambda: now))
    monkeypatch.setattr(hypervisor, "time", SimpleNamespace(monotonic=lambda: now.time_s))
    stolen = hypervisor.StolenTime()
    now.steal, now.time_s = 50 + stolen_s, 110.0
    assert stolen.cores() == pytest.approx(stolen_s / 10)
    warnings = hypervisor.stolen_warnings(stolen.cores())
    assert ["0.30 cores" in text for text in warnings] == [True] * warned
