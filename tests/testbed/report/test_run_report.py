"""The run report, built from made-up folders."""

import base64
import json
import re
import subprocess
import sys
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pytest

from testbed.errors import InputError
from testbed.report.metrics import METRICS, Metric
from testbed.report.options import ReportOptions
from testbed.report.run import write_run_report
from testbed.scoring.trajectory import make_poses, write_tum

WINDOWS = """time_s,capacity_bps,estimate_bps,budget_bits,sent_bits,probe_bits,\
backlog_keyframes,estimate_other_bps
0,1000000,1100000,275000,1000,0,0,500000
0.25,0,1100000,275000,1000,0,1,500000
0.5,2000000,2200000,550000,1000,500,0,1000000
"""
KEYFRAMES = """keyframe_id,time_s,local_mapping_ms,sent_s,arrived_s,upload_ms,correction_ms,culled
0,100,,0.1,0.3,300,,0
1,100.5,3,0.6,,,,0
2,101,4,,,,,0
3,101.2,4,,,,,0
4,101.5,5,,,,,1
"""


def make_run(folder, more_devices=(), **changes):
    device = {
        "status": "complete",
        "sequence": "walk",
        "sensor": "mono",
        "estimator": "burst",
        "frames": 40,
        "tracked_frames": 20,
        "alignment": "sim3",
        "ate_m": {"final": 0.0123},
        "keyframes": {"created": 5, "uploaded": 1},
        "latency_ms": {"tracking": {"count": 40, "p50": 5.0}, "correction": {"count": 0}},
        "link": {
            "trace": "foot1",
            "offered_bps": 5e5,
            "capacity_bps": 2e6,
            "limited_windows": 2,
            "windows": 3,
        },
    } | changes
    summary = {
        "format": 1,
        "status": "complete",
        "network": "sim",
        "devices": [device, *more_devices],
    }
    files = folder / "device-1"
    files.mkdir()
    (folder / "summary.json").write_text(json.dumps(summary))
    times_s = 100 + np.arange(40) / 20
    path = np.column_stack([np.cos(times_s), np.sin(times_s), times_s / 10])
    write_tum(files / "truth.tum", (times_s, make_poses(np.eye(3), path)))
    write_tum(files / "final.tum", (times_s[:20], make_poses(np.eye(3), 2 * path[:20])))
    rows = (f"{time_s},{'tracking' if time_s < 101 else 'lost'},50,5" for time_s in times_s)
    (files / "frames.csv").write_text("\n".join(["time_s,state,inliers,latency_ms", *rows]))
    (files / "windows.csv").write_text(WINDOWS)
    (files / "keyframes.csv").write_text(KEYFRAMES)
    return folder


def words(page):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", page)).split())


def pictures(page):
    sources = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    return [" ".join(ElementTree.fromstring(base64.b64decode(x)).itertext()) for x in sources]


def test_the_page_gives_the_results_with_their_context(tmp_path):
    page = write_run_report(make_run(tmp_path)).read_text()
    text = words(page)
    assert "0.0123 m Sim(3), camera frame Frames tracked 50.0 % 20 of 40" in text
    assert "Only 50.0 % of the frames have a pose" in text
    assert "offered 500 kbit/s to a link of 2.00 Mbit/s: a load of 25.0 %" in text
    assert "held data back in 2 of 3 windows" in text
    assert "burst set D 2 10.0 % 10.0 % +10.0 % other passive 2 50.0 % 50.0 % \u221250.0 %" in text
    assert "1 uploaded, 1 under way, 2 not sent, 1 culled" in text
    assert "Correction never ran" in text
    assert not re.search("never limited|rendered|generated", text)
    assert len(pictures(page)) == 7 and "ground truth" in pictures(page)[0]
    assert not re.search(r'<script|<link|url\(|(src|href)="(?!data:)', page)


def test_the_page_draws_the_rate_delay_and_loss_of_a_path(tmp_path):
    files = make_run(tmp_path) / "device-1"
    (files / "link.csv").write_text("time_s,capacity_bps,delivered_bps\n0,2e6,1e6\n")
    (files / "path.csv").write_text("time_s,rtt_ms,up_loss,down_loss\n0,20,0,0\n0.5,60,0.1,0\n")
    page = write_run_report(tmp_path).read_text()
    assert re.search(r"mean 40.0 ms.*mean 5 % up and 0 % down", words(page))
    assert any("Round trip, ms" in each and "Loss, %" in each for each in pictures(page))


def test_stand_ins_and_an_idle_link_are_labelled(tmp_path):
    link = {"trace": "generated-walk", "limited_windows": 0}
    inertial = {"sensor": "mono-inertial", "alignment": "se3"}
    text = words(
        write_run_report(make_run(tmp_path, rendered=True, link=link, **inertial)).read_text()
    )
    for label in ("walk (rendered)", "trace is generated", "never limited anything", "SE(3), body"):
        assert label in text


def test_a_link_that_was_given_no_keyframes_is_not_called_ample(tmp_path):
    make_run(tmp_path, upload_fraction=0.0, link={"limited_windows": 0})
    text = words(write_run_report(tmp_path).read_text())
    assert "No keyframe was to go" in text and "never limited" not in text


def test_a_released_folder_gets_its_all_frames_score(tmp_path):
    page = write_run_report(make_run(tmp_path)).read_text()
    # Half of the frames, without any error. The path is 2 rad of a unit circle, rising by 0.2 m.
    assert "All-frames score 0.500 radius 0.543 m" in words(page)
    assert "20 of the 40 frames with ground truth have a pose" in words(page)
    assert "all-frames score, 0.500, for a radius of 0.543 m" in words(page)
    assert "All-frames score 0.500 Score radius, m 0.543" in words(page)


@pytest.mark.parametrize("sensor", ["stereo", "rgbd"])
def test_a_sensor_without_an_imu_is_scored_at_its_camera(tmp_path, sensor):
    text = words(write_run_report(make_run(tmp_path, sensor=sensor, alignment="se3")).read_text())
    assert "SE(3), camera frame" in text and "Scale error, % 100" in text


@pytest.mark.parametrize(
    ("offload", "said", "unsaid"),
    [
        ("frames", "Images go to the edge as jpeg", "Which keyframes went|corrected pose"),
        ("none", "Nothing is offloaded", "Which keyframes went|Offered load [^k]|never limited"),
    ],
)
def test_the_page_speaks_of_what_was_offloaded(tmp_path, offload, said, unsaid):
    make_run(tmp_path, offload=offload, codec="jpeg", link={"limited_windows": 0})
    text = words(write_run_report(tmp_path).read_text())
    assert said in text and not re.search(unsaid, text)


def test_the_largest_maps_points_are_drawn(tmp_path):
    np.savez(
        make_run(tmp_path) / "device-1/map.npz",
        format=1,
        metric_maps=[],
        keyframe_maps=[0, 3, 3],
        world_from_camera=make_poses(np.eye(3), np.eye(3)),
        landmark_maps=[0] * 10 + [3] * 90,
        landmark_positions=np.random.default_rng(0).normal(size=(100, 3)),
    )
    page = write_run_report(tmp_path).read_text()
    assert "90 landmarks and 2 keyframes, in the largest of 2 maps" in words(page)
    assert "landmarks" in pictures(page)[3] and "arbitrary scale" in pictures(page)[3]


def test_users_text_stays_text(tmp_path):
    name = r"<b>$\frac{$ & 地図"
    make_run(tmp_path, sequence=name, estimator=name)
    (tmp_path / "config.toml").write_text(f"sequence = '{name}'")
    page = write_run_report(tmp_path).read_text()
    assert "<b>$" not in page and words(page).count(name) == 6
    assert name in pictures(page)[3]


def test_a_partial_run_still_gets_a_page(tmp_path):
    killed = {"status": "failed", "error": "out of memory", "frames": None, "link": None}
    files = make_run(tmp_path, [killed], ate_m={"final": None}, tracked_frames=0) / "device-1"
    (files / "truth.tum").unlink()
    (files / "final.tum").write_text("")
    (files / "keyframes.csv").write_text(KEYFRAMES.splitlines()[0])
    (files / "windows.csv").write_text(
        "time_s,capacity_bps,estimate_bps,budget_bits,sent_bits\n0,,1,1,0"
    )
    page = write_run_report(tmp_path).read_text()
    for remark in ("out of memory", "left no results", "no ground truth", "no estimator is scored"):
        assert remark in words(page)
    assert "No frame was tracked" in words(page)


@pytest.mark.parametrize(
    ("summary", "cause"),
    [
        ("{", "line 1: is not valid JSON"),
        ("[]", "no list of devices"),
        ('{"format": 2, "devices": []}', "format 2"),
    ],
)
def test_a_bad_summary_is_refused(tmp_path, summary, cause):
    (tmp_path / "summary.json").write_text(summary)
    with pytest.raises(InputError, match=cause):
        write_run_report(tmp_path)


def test_an_overloaded_edge_is_named_and_energy_is_called_modelled(tmp_path):
    stages = {"pose": {"uplink": 4.0, "edge_queue": 321.0}}
    energy = {"cpu": 10.0, "radio": 5.0, "total": 15.0}
    make_run(tmp_path, limited_by=["edge-cpu"], stages_ms=stages, energy_j=energy)
    text = words(write_run_report(tmp_path).read_text())
    for part in ("Limited by edge-cpu", "--edge-cpu", "cause was not the uplink", "Total 325"):
        assert part in text
    assert "Modelled energy" in text and "--trace" not in text


def test_a_device_that_dropped_frames_is_not_told_to_slow_its_link(tmp_path):
    make_run(tmp_path, dropped_frames=3, link={"limited_windows": 0})
    text = words(write_run_report(tmp_path).read_text())
    assert "its processor was the limit" in text and "slower trace" not in text
    assert not (tmp_path / "figures").exists(), "a run exports only when asked to"


def test_a_run_exports_the_chosen_width_columns_and_labels(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(METRICS, "heat_k", Metric("Heat", "K", "heat.peak"))
    labels = ["walk=Walk & talk", "heat_k=Warmth", "nobody=x"]
    options = ReportOptions.parse("3.5in", "heat_k,all_frames_score", labels)
    write_run_report(make_run(tmp_path, rendered=True, heat={"peak": 310.0}), options)
    table = (tmp_path / "tables/results.tex").read_text()
    assert r"device-1 & Walk \& talk & 310 & 0.500 & 0.543 \\" in table and "Warmth" in table
    assert b"/MediaBox [ 0 0 252 " in (tmp_path / "figures/device-1-trajectory.pdf").read_bytes()
    assert "rendered" not in (tmp_path / "figures/device-1-trajectory.svg").read_text()
    latex = (tmp_path / "figures/device-1-trajectory.float.tex").read_text()
    assert latex.startswith(r"\begin{figure}") and "are rendered, not recorded.}" in latex
    assert re.findall("--label '(.*)' changed nothing", capsys.readouterr().err) == ["nobody"]


def test_the_command_rebuilds_the_same_page(tmp_path):
    command = [sys.executable, "-m", "testbed", "report", tmp_path, "--json"]
    empty = subprocess.run(command, capture_output=True, text=True)
    assert empty.returncode == 2 and "holds no run" in empty.stderr
    path = write_run_report(make_run(tmp_path), ReportOptions())
    first = path.read_bytes()
    path.unlink()
    assert json.loads(subprocess.check_output(command)) == {"report": str(path)}
    assert path.read_bytes() == first
