import re
import sys
from pathlib import Path

import pytest

from slam_core.plugins import PluginError
from slam_core.selection import Graph, make_selector, selector_names
from tests.plugin_example import assert_the_example_installs_and_runs

PAGE = Path(__file__).parents[2] / "docs" / "plugins.md"


def test_the_example_in_the_docs_installs_and_runs(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    for name, text in re.findall(
        r"^`([\w.]+)`.*:\n\n```\w+\n((?s:.*?))```", PAGE.read_text(), re.M
    ):
        (source / name).write_text(text)
    assert_the_example_installs_and_runs(source)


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
