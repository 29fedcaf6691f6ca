"""What a release wrote must open in every later one. Add to `stored/`; never write it again."""

import json
import shutil
from pathlib import Path

import pytest

from testbed.map_file import load_map
from testbed.settings_file import load_settings
from tests.processes import adaptslam

RUN = Path(__file__).parent / "stored" / "run-format-1"  # eight frames of the rendered demo


def test_a_run_folder_of_format_1_gets_its_report(tmp_path):
    folder = shutil.copytree(RUN, tmp_path / "run")
    result = adaptslam("report", folder)
    assert result.returncode == 0, result.stderr
    page = (folder / "report.html").read_text()
    assert "demo (rendered)" in page and "8 of 8" in page and "Which keyframes went" in page


def test_its_settings_load():
    settings = load_settings(RUN / "config.toml", {})
    assert (settings.sequence, settings.frames, settings.trace) == ("demo", 8, "2mbit")


def test_its_map_loads():
    stored = load_map(RUN / "device-1/map.npz")
    edge = json.loads((RUN / "device-1/edge.json").read_text())
    assert stored["keyframe_ids"].tolist() == edge["keyframe_ids"] != []
    assert stored["world_from_camera"][:, 3, 3] == pytest.approx(1)
