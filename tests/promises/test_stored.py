"""What users stored with a release must open whole in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from testbed.results.map_file import load_map, save_common_map
from testbed.runners.recording.saved import atlas_of_map
from testbed.settings.file import load_settings
from tests.processes import adaptslam, read_rows

STORED = Path(__file__).parent / "stored"
RUN = STORED / "run-format-1"


def test_a_run_folder_of_format_1_gets_its_report(tmp_path):
    folder = shutil.copytree(RUN, tmp_path / "run")
    result = adaptslam("report", folder)
    assert result.returncode == 0, result.stderr
    page = (folder / "report.html").read_text()
    assert "demo (rendered)" in page and "8 of 8" in page and "Which keyframes went" in page


def test_its_settings_load():
    settings = load_settings(RUN / "config.toml", {})
    assert (settings.sequence, settings.frames, settings.trace) == ("demo", 8, "2mbit")
    assert (settings.reading, settings.slot) == ("backlog", 0), "it must repeat the run it made"


def test_its_map_loads():
    stored = load_map(RUN / "device-1/map.npz")
    edge = json.loads((RUN / "device-1/edge.json").read_text())
    assert stored["keyframe_ids"].tolist() == edge["keyframe_ids"] != []
    assert stored["world_from_camera"][:, 3, 3] == pytest.approx(1)


@pytest.mark.parametrize("path", [RUN / "device-1/map.npz", STORED / "map-format-2/map.npz"])
def test_an_edge_starts_from_a_stored_map_and_saves_all_of_it_again(tmp_path, path):
    save_common_map(atlas_of_map(path, seed=0), tmp_path)
    stored, again = load_map(path), load_map(tmp_path / "map.npz")
    for name in stored.keys() - {"format"}:
        assert np.array_equal(stored[name], again[name]), name


def test_every_key_of_a_settings_file_means_what_it_did():
    settings = load_settings(STORED / "settings-1/three-devices.toml", {})
    released = json.loads((STORED / "settings-1/three-devices.json").read_text())
    pairs = zip(
        [settings, *settings.each_device], [released["run"], *released["devices"]], strict=True
    )
    for now, then in pairs:
        assert now.model_dump(mode="json", include=set(then)) == then


def test_a_sweep_folder_gets_its_report_with_the_same_figures(tmp_path):
    folder = shutil.copytree(STORED / "sweep-format-1", tmp_path / "sweep")
    (folder / "results.csv").unlink()
    result = adaptslam("report", folder)
    assert result.returncode == 0, result.stderr
    released = read_rows(STORED / "sweep-format-1/results.csv")
    for now, then in zip(read_rows(folder / "results.csv"), released, strict=True):
        assert {key: now[key] for key in then} == then


def test_a_sweep_resumes_without_repeating_its_runs(tmp_path):
    folder = shutil.copytree(STORED / "sweep-format-1", tmp_path / "sweep")
    before = {path: path.read_bytes() for path in folder.glob("runs/*/summary.json")}
    result = adaptslam("sweep", STORED / "sweep-format-1.toml", "--out", folder, "--json")
    assert json.loads(result.stdout)["complete"] == 2, result.stderr
    assert {path: path.read_bytes() for path in folder.glob("runs/*/summary.json")} == before


@pytest.mark.parametrize(
    ("name", "duration_s", "mean_mbps", "outage_s"), [("lab", 2, 0.6, 0.5), ("plain", 3, 1.5, 0)]
)
def test_an_added_trace_is_read_by_its_name(monkeypatch, name, duration_s, mean_mbps, outage_s):
    monkeypatch.setenv("ADAPTSLAM_TRACES", str(STORED / "traces-1"))
    shown = json.loads(adaptslam("trace", "show", name, "--json").stdout)
    figures = [shown[key] for key in ("duration_s", "mean_mbps", "outage_s")]
    assert figures == pytest.approx([duration_s, mean_mbps, outage_s])
