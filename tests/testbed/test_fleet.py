"""Several devices on one edge under sim: late starts, a shared map and a saved one."""

import json

import pytest

from tests.processes import adaptslam, read_rows


def run(out, *options):
    result = adaptslam("run", "--network=sim", *options, "--out", out, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_a_late_device_keeps_its_own_clock_and_meets_the_trace_later(tmp_path):
    (trace := tmp_path / "step.csv").write_text("time_s,mbps\n0,8\n10,4\n20,4\n")
    late = ("--devices", 2, "--device", "2.start_delay=10.3", "--estimator", "oracle")
    run(tmp_path / "out", "--frames", 30, "--trace", trace, *late)
    for name, rate_bps in (("device-1", 8e6), ("device-2", 4e6)):
        folder = tmp_path / "out" / name
        window, second = (read_rows(folder / each)[0] for each in ("windows.csv", "link.csv"))
        assert window["time_s"] == 0 and -1 < second["time_s"] <= 0 < second["delivered_bps"]
        rates_bps = [window["estimate_bps"], window["capacity_bps"], second["capacity_bps"]]
        assert rates_bps == pytest.approx([rate_bps] * 3)
        uploads_ms = [row["upload_ms"] for row in read_rows(folder / "keyframes.csv")]
        assert 0 < uploads_ms[0] < 1500
