"""Stages, the host's limit and energy, on figures that can be checked by hand."""

import numpy as np
import pytest

from slam_device.uplink.records import Route
from testbed.errors import InputError
from testbed.results.energy import RADIOS, cpu_energy_j, load_radio, radio_energy_j
from testbed.results.limits import jains_index, named, with_host
from testbed.results.schema import DeviceSummary, RunSummary
from testbed.results.stages import StageSplitter
from testbed.settings.built_in import BUILT_IN_RADIOS
from testbed.settings.profile import PROFILES, Profile

RADIO = "base_mw = 1000\nup_mw_per_mbps = 500\ndown_mw_per_mbps = 100\ntail_mw = 200\ntail_s = 2\n"


def pose_stages(route, offset_s=100.0):
    checkpoint = {"edge_clock_offset_s": offset_s, "virtual_clock": False, "round_trip_s": 0.004}
    frame = {"waiting_s": 0.001, "computing_s": None, "tracking_s": 0.005, "posed_s": 0.036}
    return StageSplitter(checkpoint).of_pose(frame | {"route": route}, due_s=0.0)


def test_each_stage_lies_between_its_moments_even_if_the_clocks_offset_is_wrong():
    route = Route(0.003, 0.006, 100.009, 100.010, 0.0, 100.015, 100.021, 0.028)
    assert list(pose_stages(route).values()) == pytest.approx([1, 2, 3, 3, 1, 5, 6, 7, 8])
    for offset_s in (99.0, 101.0):
        stages = pose_stages(route, offset_s)
        assert (stages["edge_queue"], stages["edge_computing"]) == pytest.approx((5, 6))
        assert min(stages.values()) >= 0 and sum(stages.values()) == pytest.approx(36)


def test_a_released_edges_waits_are_not_called_downlink():
    stages = pose_stages(Route(0.003, 0.006, 100.010, 100.010, returned_s=0.036))
    expected = {"uplink": 4, "edge_computing": 5, "edge_wait_and_downlink": 21}
    assert stages == pytest.approx({"waiting": 1, "send_queue": 2, "encoding": 3} | expected)


@pytest.mark.parametrize(
    ("host", "device", "expected"),
    [
        ({}, {"run_queue_wait_s": 0.5}, ["device-cpu"]),
        ({}, {"run_queue_wait_s": 4.0}, ["host"]),
        ({}, {"run_queue_wait_s": 9.0, "throttled_s": 8.0}, ["device-cpu"]),
        ({"steal_cores": 0.2}, {"throttled_s": 8.0}, ["device-cpu", "host"]),
        ({"busy_cores": 2.0}, {}, ["host"]),
    ],
)
def test_the_host_is_blamed_for_waits_that_no_limit_explains(host, device, expected):
    run = RunSummary(duration_s=10, host={"cores": 2, "busy_cores": 0.5} | host)
    shares = {"device-cpu": 0.5, "edge-cpu": 0.0}
    assert named(with_host(shares, DeviceSummary(cpu_s=2, **device), run)) == expected


def test_jains_index():
    indices = map(jains_index, ([3, 3], [5, 0, 0, 0], [1, 3], [1], [0, 0]))
    assert list(indices) == [1, 0.25, 0.8, None, None]


def test_the_radio_pays_for_transfers_bits_and_tails(tmp_path):
    (path := tmp_path / "radio.toml").write_text(RADIO)
    # Windows of 1 s: half a second of sending, silence, and then one in an outage.
    times_s, up, down = np.array([0.0, 1, 5]), np.array([1e6, 0, 0]), np.array([0, 0, 1e6])
    joules = radio_energy_j(load_radio(str(path)), times_s, 1.0, up, down, np.array([2e6, 2e6, 0]))
    assert joules == pytest.approx(1.5 * 1.0 + 0.5 + 0.1 + (2 + 2) * 0.2)
    short = radio_energy_j(
        load_radio(str(path)), times_s[:2], 1.0, *np.full((3, 2), [[1e6], [0], [2e6]])
    )
    assert short == pytest.approx(1.0 + 1.0 + (0.5 + 2) * 0.2)
    assert tuple(RADIOS) == BUILT_IN_RADIOS


def test_the_cpu_draws_its_busy_power_with_all_cores_at_work():
    energies_j = [cpu_energy_j(PROFILES["pi5"], 10, cpu_s) for cpu_s in (0, 40)]
    assert energies_j == pytest.approx([28, 97]) and cpu_energy_j(Profile(speed=1), 10, 1) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "neither a file nor one of lte, 5g, wifi"),
        (RADIO.replace("tail_s = 2", "tail_s = -2"), "tail_s is -2"),
        (RADIO.replace("base_mw", "base_w"), "base_mw is missing"),
    ],
)
def test_a_bad_radio_is_refused(tmp_path, text, cause):
    if text:
        (tmp_path / "radio.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_radio(str(tmp_path / "radio.toml"))
