import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from slam_core.plugins import PluginError
from slam_core.selection import Graph, make_selector, selector_names

PAGE = Path(__file__).parents[2] / "docs" / "plugins.md"


def test_the_example_in_the_docs_installs_and_runs(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    for name, text in re.findall(
        r"^`([\w.]+)`.*:\n\n```\w+\n((?s:.*?))```", PAGE.read_text(), re.M
    ):
        (source / name).write_text(text)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--quiet"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", site, source]
    subprocess.run(install, check=True, timeout=300)

    def adaptslam(*arguments):
        command = [sys.executable, "-m", "testbed", *arguments]
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    # The paper's selector takes 1 and 3 here.
    problem = {"problem": "global", "on_edge": [0], "candidates": [1, 2, 3], "budget": 2}
    problem["edges"] = [[0, 1, 50], [0, 2, 40], [1, 3, 400]]
    (tmp_path / "problem.json").write_text(json.dumps(problem))
    answer = adaptslam("select", tmp_path / "problem.json", "--selector", "strongest")
    assert answer["selected"] == [1, 2]

    plugins = ["--selector", "strongest", "--estimator", "cautious"]
    small = ["--network", "sim", "--frames", "60", "--trace", "10mbit", "--local-keyframes", "1"]
    (device,) = adaptslam("run", *plugins, *small, "--out", tmp_path / "run", "--json")["devices"]
    assert device["global_selector"] == "strongest"
    assert device["keyframes"]["uploaded"] > 2
    with (tmp_path / "run" / "device-1" / "windows.csv").open() as windows:
        assert max(float(row["estimate_bps"]) for row in csv.DictReader(windows)) == 2e6


@pytest.fixture
def register(tmp_path, monkeypatch):
    """Makes a package visible that registers `source`'s Mine as the selector `name`."""

    def make(source, name="mine", package="faulty"):
        (tmp_path / f"{package}.py").write_text(f"from slam_core.selection import *\n{source}")
        record = tmp_path / f"{package}-1.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {package}\nVersion: 1\n")
        (record / "entry_points.txt").write_text(f"[adaptslam.selectors]\n{name} = {package}:Mine")
        monkeypatch.syspath_prepend(tmp_path)

    yield make
    sys.modules.pop("faulty", None)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import absent_module", "cannot be loaded: ModuleNotFoundError"),
        ("class Mine: pass", "no subclass"),
        ("class Mine(Selector):\n def __init__(self): pass", "cannot be made"),
        (
            "class Mine(Selector):\n def choose(*_): return [1, 2, 3]",
            "3 keyframes on a budget of 2",
        ),
        ("class Mine(Selector):\n def choose(*_): return [1, 1]", "a keyframe twice"),
        ("class Mine(Selector):\n def choose(*_): return [9]", r"not offered: \[9\]"),
        ("class Mine(Selector):\n def select_global(*_): return [1]", "not a Selection"),
    ],
)
def test_a_faulty_selector_is_named_with_its_fault(register, source, cause):
    register(source)
    with pytest.raises(PluginError, match=f"'mine'.*{cause}"):
        make_selector("mine").select_global(Graph(), [0], [1, 2, 3], 2)


def test_a_plug_in_cannot_replace_a_built_in_selector(register):
    register("raise RuntimeError", name="drop-oldest")
    assert make_selector("drop-oldest").select_global(Graph(), [], [1, 2], 1).selected == [2]
    assert selector_names().count("drop-oldest") == 1


def test_a_name_in_two_packages_is_refused(register):
    register("Mine = Selector")
    register("Mine = Selector", package="another")
    with pytest.raises(PluginError, match="more than once"):
        make_selector("mine")
