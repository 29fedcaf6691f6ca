"""Whole runs of `--offload frames` and `none`, with the real SLAM."""

import json
import sys

import pytest

from testbed.errors import InputError
from testbed.experiment.run import run_experiment
from testbed.settings.model import RunSettings
from tests.processes import read_rows


def run(out, **settings):
    summary = run_experiment(RunSettings(network="sim", out=out, **settings))
    assert summary["status"] == "complete" and (out / "report.html").exists()
    return summary


def test_with_an_imu_both_ways_keep_their_poses_through_an_outage(demo, tmp_path):
    trace = tmp_path / "outage.txt"
    trace.write_text("".join(f"{second} {0 if second == 5 else 5}\n" for second in range(30)))
    ways = {1: {"offload": "frames", "codec": "h264"}, 2: {"offload": "none", "window": 1.0}}
    summary = run(
        tmp_path / "out", sequence=demo, sensor="mono-inertial", frames=130, trace=trace,
        devices=2, device=ways,
    )  # fmt: skip
    thin, lone = summary["devices"]
    assert "offload none does NOT use window." in summary["warnings"]
    assert lone["link"]["windows"] == 0 and lone["latency_ms"]["pose_age"]["p99"] < 51
    assert (
        lone["keyframes"]["on_edge"] == lone["keyframes"]["created"] - lone["keyframes"]["culled"]
    )
    assert lone["corrections"]["applied"] > 3 and lone["ate_m"]["final"] < 0.03
    assert thin["latency_ms"]["pose_age"]["p99"] > 900 and 15 < thin["skipped_frames"] < 40
    assert thin["slam"]["maps"] == 1 and thin["ate_m"]["final"] < 0.03
    assert thin["rpe_m"]["shown"] < 0.1  # holding the last pose would give several times that
    assert 0 < thin["link"]["received_bps"] < thin["link"]["sent_bps"] / 10


@pytest.mark.parametrize(
    ("clip", "sensor"),
    [("euroc/MH_01_clip", "stereo"), ("tum-rgbd/rgbd_dataset_freiburg1_xyz", "rgbd")],
)
def test_frames_carry_the_second_image_so_the_edge_tracks_in_metres(data, tmp_path, clip, sensor):
    settings = {"sequence": data / clip, "sensor": sensor, "frames": 40, "trace": "20mbit"}
    (device,) = run(tmp_path, offload="frames", **settings)["devices"]
    assert device["alignment"] == "se3" and device["ate_m"]["final"] < 0.01
    assert sum(row["in_metres"] or 0 for row in read_rows(tmp_path / "device-1/frames.csv")) > 25


def test_a_thin_client_and_an_edge_on_their_own(start, demo, tmp_path):
    edge = start("edge", "--listen", "127.0.0.1:0", "--sensor=mono", "--out", tmp_path / "maps")
    edge.wait_for("Listening")
    options = ("--edge", edge.said.split("tcp://")[1].split(";")[0], "--out", tmp_path / "out")
    options += ("--offload=frames", "--sequence", demo, "--frames", 80)
    (device,) = start("device", *options).finish()["devices"]
    edge.process.terminate()
    assert edge.finish()["maps"] == [str(tmp_path / "maps/device-1")]
    assert device["corrections"]["final"] and device["ate_m"]["final"] < 0.015
    assert json.loads((tmp_path / "maps/device-1/edge.json").read_text())["finished"]


def test_h264_without_pyav_is_refused_before_anything_is_made(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match="PyAV"):
        run(tmp_path / "out", offload="frames", codec="h264")
    assert not (tmp_path / "out").exists()
