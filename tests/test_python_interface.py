"""`import adaptslam`, and the example of its page."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import adaptslam
from tests.processes import read_rows

STORED = Path(__file__).parent / "promises/stored"
PAGE = (Path(__file__).parents[1] / "docs/python.md").read_text()


def test_the_example_of_the_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    output = capsys.readouterr()
    ate_m, score, tracking_ms = map(float, output.out.split())
    assert 0 < ate_m < 0.02 and score > 0.5 and tracking_ms > 0 and "Run complete" in output.err
    assert (tmp_path / "path.png").is_file()

    run, device = names["run"], names["device"]
    assert (run.settings["trace"], len(device.frames["frame"])) == ("1mbit", 40)
    assert set(device.trajectories) == {"live", "final", "shown", "edge", "truth"}
    for name, table in device.errors.items():
        rms_m = np.sqrt(np.mean(table["error_m"] ** 2))
        assert rms_m == pytest.approx(device.summary["ate_m"][name], rel=1e-4)
    final, truth = device.aligned["final"], device.trajectories["truth"]
    true_poses = truth.poses[np.searchsorted(truth.times_s, final.times_s - 1e-4)]
    np.testing.assert_allclose(final.poses, true_poses, atol=0.05)


def test_every_public_name_is_on_the_page():
    run = adaptslam.load_run(STORED / "run-format-1")
    things = run, run.devices[0], adaptslam.load_sweep(STORED / "sweep-format-1")
    names = {name for thing in things for name in dir(thing) if not name.startswith("_")}
    assert [n for n in {*names, *adaptslam.__all__} if not re.search(f"`{n}[`(]", PAGE)] == []


def test_a_released_sweep_and_its_runs_load_with_the_figures_that_it_stored(tmp_path):
    folder = shutil.copytree(STORED / "sweep-format-1", tmp_path / "sweep")
    before = sorted(folder.rglob("*"))
    sweep, stored = adaptslam.load_sweep(str(folder)), read_rows(folder / "results.csv")
    for column in ("selector", "ate_final_m", "tracked_share"):
        assert sweep.results[column].tolist() == [row[column] for row in stored]
    assert np.isnan(sweep.results["pose_age_p99_ms"]).all()
    assert sweep.differences["verdict"].tolist() == ["one pair only"]
    (device,) = sweep.load_run(sweep.results["run"][1]).devices
    assert device.summary["all_frames_score"] == sweep.results["all_frames_score"][1] > 0.5
    assert device.map["keyframe_ids"].tolist() == [0, 1, 2] and "shown" not in device.trajectories
    assert sorted(folder.rglob("*")) == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tarce": "foot1"}, "did you mean trace"),
        ({"frames": np.int64(0)}, "frames is 0"),
        ({"sequence": Path("nowhere"), "network": "sim", "seed": np.int64(1)}, "nowhere"),
    ],
)
def test_bad_input_raises_and_makes_nothing(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(adaptslam.InputError, match=cause):
        adaptslam.run(quiet=True, **options)
    assert not any(tmp_path.iterdir())


def test_a_run_that_fails_raises_with_its_cause(monkeypatch):
    command = [sys.executable, "-c", "raise SystemExit('error: the edge died')"]
    monkeypatch.setattr("adaptslam._running._run_command", lambda *_: command)
    with pytest.raises(adaptslam.RunError, match="the run failed: the edge died") as caught:
        adaptslam.run(quiet=True)
    assert caught.type is adaptslam.RunError


def test_an_edited_table_keeps_a_column_of_remarks_but_not_a_frame_without_its_time(tmp_path):
    folder = shutil.copytree(STORED / "run-format-1", tmp_path / "run")
    path = folder / "device-1/frames.csv"
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([f"{header},remark", *(f"{row},fine" for row in rows)]))
    assert adaptslam.load_run(folder).devices[0].frames["remark"].tolist() == ["fine"] * 8
    path.write_text(path.read_text().replace("\n1,1.05,", "\n1,,"))
    with pytest.raises(adaptslam.InputError, match=r"frames.csv, line 3: .*time_s.* is empty"):
        adaptslam.load_run(folder)
