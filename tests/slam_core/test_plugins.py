import re
import sys
from pathlib import Path

import numpy as np
import pytest

from slam_core.plugins import PluginError
from slam_core.selection import Graph, Selector, make_selector, selector_names
from slam_core.selection.readings import READINGS
from slam_core.selection.registry import BUILT_IN
from testbed.runners.assembly.plugins import make_estimator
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

    def make(source, name="mine", package="faulty", group="selectors"):
        (tmp_path / f"{package}.py").write_text(f"from slam_core.selection import *\n{source}")
        record = tmp_path / f"{package}-1.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {package}\nVersion: 1\n")
        (record / "entry_points.txt").write_text(f"[adaptslam.{group}]\n{name} = {package}:Mine")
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
    for reading in READINGS.values():
        with pytest.raises(PluginError, match=f"'mine'.*{cause}"):
            problem = {"on_edge": [0], "candidates": [1, 2, 3], "newest": 3, "budget": 2}
            reading.select(make_selector("mine"), Graph(), **problem)


@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() - {"full"}))
def test_a_subclass_of_a_built_in_selector_chooses_as_that_does(register, name):
    register(f"from slam_core.selection.registry import *\nclass Mine(BUILT_IN[{name!r}]): pass")
    ours, theirs = make_selector(name, 1), make_selector("mine", 1)
    for setting in vars(Selector):
        if not setting.startswith("_") and not callable(getattr(Selector, setting)):
            assert getattr(theirs, setting) == getattr(ours, setting), setting
    graph, random = Graph(), np.random.default_rng(0)
    for keyframe in range(1, 14):
        earlier = range(max(keyframe - 4, 0), keyframe)
        graph.set_weights(keyframe, earlier, random.integers(1, 99, len(earlier)).tolist())
    problem = {"on_edge": [0, 1, 2], "candidates": list(range(3, 14)), "newest": 13, "budget": 3}
    for reading in READINGS.values():
        assert reading.select(theirs, graph, **problem) == reading.select(ours, graph, **problem)


def test_no_attribute_of_a_plug_in_is_hidden_and_every_choice_is_checked(register):
    register(
        "class Mine(Selector):\n extra = 7\n"
        " def choose(self, *_):\n  self.least_detail = 0.5\n  return [1]"
    )
    selector = make_selector("mine")
    selector.select_global(Graph(), [], [1, 2], 1)
    assert (selector.extra, selector.least_detail) == (7, 0.5)
    assert {name for name in vars(Selector) if "select_" in name} <= set(vars(type(selector)))


def test_an_estimator_is_used_as_it_is(register):
    register("class Mine:\n observe = estimate_bps = print", group="estimators")
    assert type(make_estimator("mine")) is sys.modules["faulty"].Mine


def test_a_plug_in_cannot_replace_a_built_in_selector(register):
    register("raise RuntimeError", name="drop-oldest")
    assert make_selector("drop-oldest").select_global(Graph(), [], [1, 2], 1).selected == [2]
    assert selector_names().count("drop-oldest") == 1


def test_a_name_in_two_packages_is_refused(register):
    register("Mine = Selector")
    register("Mine = Selector", package="another")
    with pytest.raises(PluginError, match="more than once"):
        make_selector("mine")
