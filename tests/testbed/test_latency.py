"""Short whole runs: their stages add up, and they name what limited them."""

import pytest

from testbed.experiment.run import run_experiment
from testbed.results.schema import RunSummary
from testbed.results.summary_text import format_summary
from testbed.settings.model import RunSettings
from tests.processes import read_rows

FRAMES = {"offload": "frames"}


def run(out, **changes):
    settings = {"network": "sim", "out": out, "frames": 40, "trace": "100mbit"} | changes
    return run_experiment(RunSettings(**settings), report=False, check_footage=False)


def assert_stages_add_up(device):
    for kind, name in (("pose", "tracking"), ("correction", "correction")):
        stages, latency = device["stages_ms"][kind], device["latency_ms"][name]
        assert bool(stages) == bool(latency["count"])
        if stages:
            assert min(stages.values()) >= 0
            assert sum(stages.values()) == pytest.approx(latency["mean"], abs=1e-3)


@pytest.mark.parametrize(
    ("limited_by", "settings"),
    [
        ([], {}),
        ([], {"offload": "none"}),
        ([], FRAMES | {"device_profile": "instant", "edge_profile": "instant"}),
        (["device-cpu"], {"cpu": 0.1}),
        (["device-cpu"], FRAMES | {"cpu": 0.03}),
        (["edge-cpu"], {"edge_cpu": 0.01}),
        (["edge-cpu"], FRAMES | {"edge_cpu": 0.08}),
        (["uplink"], {"trace": "0.1mbit"}),
        (["uplink"], FRAMES | {"trace": "1mbit"}),
        (["downlink"], {"downlink_trace": "0.01mbit", "frames": 60}),
        (["downlink"], FRAMES | {"downlink_trace": "0.04mbit"}),
    ],
)
def test_a_run_names_its_limit_and_its_stages_add_up(tmp_path, limited_by, settings):
    summary = run(tmp_path, **settings)
    (device,) = summary["devices"]
    assert device["limited_by"] == limited_by
    assert_stages_add_up(device)
    if "edge_cpu" in settings:  # A message that lies unread is not on the link.
        stages = device["stages_ms"]["correction"] or device["stages_ms"]["pose"]
        assert stages["edge_socket"] > 5
    text = format_summary(RunSummary.model_validate(summary))
    assert f"Limited by      {''.join(limited_by) or 'nothing'}" in text and "(modelled)" in text
    assert ("faster --trace" in text) == (limited_by == ["uplink"])


def test_an_edge_with_too_many_devices_is_not_called_a_slow_uplink(tmp_path):
    for device in run(tmp_path, **FRAMES, devices=8, edge_cpu=4, frames=25)["devices"]:
        stages = device["stages_ms"]["pose"]
        assert device["limited_by"] == ["edge-cpu"] and stages["edge_socket"] > stages["uplink"]


def test_the_stages_show_the_paths_delay_and_each_device_has_its_own_deadline(tmp_path):
    own = {1: {"deadline_ms": 500}, 2: {"deadline_ms": 79}, 3: {"offload": "keyframes"}}
    summary = run(tmp_path, **FRAMES, rtt_ms=80, devices=3, device=own, edge_cpu=4, frames=30)
    patient, hurried, tracking = summary["devices"]
    for stages in (patient["stages_ms"]["pose"], tracking["stages_ms"]["correction"]):
        assert stages["downlink"] == pytest.approx(40, abs=5) and stages["uplink"] >= 40
        assert min(stages["encoding"], stages["edge_computing"]) > 0.5
    posed = sum(row["world"] is not None for row in read_rows(tmp_path / "device-1/frames.csv"))
    assert (patient["on_time"], hurried["on_time"]) == (posed / 30, 0) and 0 < posed < 30
    assert tracking["deadline_ms"] == 50 and 1 / 3 < summary["fairness_on_time"] <= 2 / 3
    assert 1 / 3 < summary["fairness"] < 1
