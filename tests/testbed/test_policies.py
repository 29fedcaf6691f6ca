"""A policy from a plain file: how it is named and loaded, stored, run and swept."""

import json
from pathlib import Path

import pytest

import adaptslam
from slam_core.plugins import PluginError
from testbed.experiment.run import unused_settings
from testbed.runners.assembly.policies import make_policy
from testbed.settings.file import load_settings, write_settings
from testbed.settings.model import DeviceSettings, make_settings
from testbed.sweep.file import narrow, read_sweep
from testbed.sweep.plan import make_plan
from testbed.sweep.runner import check_runs

EVERY_NTH = """
from adaptslam import Policy, Send

class EveryNth(Policy):
    def __init__(self, n=2):
        self.n = n

    def decide(self, state):
        assert state.now_s < 1 or 0 < state.cpu_load < 1
        assert all(each.pose[3, 3] == 1 for each in state.waiting)
        return [Send(each.id, detail=1.0) for each in state.waiting if each.id % self.n == 0]
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "mine.py").write_text(EVERY_NTH)
    return path


def test_arguments_are_typed_and_saved_settings_hold_from_any_folder(file, tmp_path):
    words = ["n=3", "share=.5", "on=true", "off=False", "name=a=b", "text='7'", "list=[1, 2]"]
    words += ["mode=x1", "empty=", "shift=-.5"]
    options = {"policy": "mine.py:EveryNth", "policy_arg": words, "devices": 3}
    settings = load_settings(None, options, ["2.policy_arg.n=4", "3.selector=random"])
    expected = dict(n=3, share=0.5, on=True, off=False, name="a=b", text="7", list=[1, 2])
    expected |= dict(mode="x1", empty="", shift=-0.5)
    write_settings(tmp_path / "saved.toml", settings)
    first, second, third = load_settings(tmp_path / "saved.toml", {}).each_device
    assert (first.policy, first.policy_arg) == (f"{file}:EveryNth", expected)
    assert (second.policy_arg, third.policy) == (expected | {"n": 4}, None)
    again = load_settings(tmp_path / "saved.toml", {"policy_arg": ["n=9"]})
    assert again.policy_arg == expected | {"n": 9}


@pytest.mark.parametrize(
    ("source", "policy", "arguments", "message"),
    [
        ("", "absent.py:A", {}, "absent.py does not exist"),
        ("", "mine.py:Every", {}, "has no class Every; its policies are: EveryNth"),
        ("", "mine.py:Send", {}, "no subclass of adaptslam.Policy"),
        ("", "mine.py", {"m": 1}, r"EveryNth\(n=2\): got an unexpected keyword argument 'm'"),
        ("", "mien", {}, "unknown policy 'mien'; give FILE.py:CLASS, or one of: adaptslam"),
        ("class B(Policy): pass", "mine.py", {}, "needs a class, as in mine.py:CLASS"),
        ("class B(Policy): pass", "mine.py:B", {}, "does not define decide"),
        ("import absent", "mine.py", {}, "mine.py, line 12: ModuleNotFoundError"),
        ("def (", "mine.py", {}, r"SyntaxError: .*mine.py, line 12"),
    ],
)
def test_a_policy_that_cannot_be_made_is_refused(file, source, policy, arguments, message):
    file.write_text(EVERY_NTH + source)
    with pytest.raises(PluginError, match=message):
        make_policy(DeviceSettings(policy=policy, policy_arg=arguments), 0)


def test_settings_that_a_policy_does_not_use_are_named(file):
    assert "NOT use slot" in unused_settings(DeviceSettings(policy="mine.py", slot=2))[0]
    assert "policy_arg" in unused_settings(DeviceSettings(policy="random", policy_arg="n=1"))[0]
    assert not unused_settings(DeviceSettings(policy="random", slot=2))


def test_arguments_are_axes_and_an_edited_file_gives_new_runs(file, tmp_path):
    (sweep := tmp_path / "sweep.toml").write_text(
        '[settings]\npolicy = "mine.py:EveryNth"\n[grid]\npolicy_arg.n = [1, 2, 3]'
    )

    def runs(*changes):
        title, experiments = read_sweep(sweep)
        return make_plan(title, narrow(experiments, list(changes)), None).runs

    first = runs()
    check_runs(first)
    assert [make_settings(each).policy_arg["n"] for each in first.values()] == [1, 2, 3]
    assert [each["policy_arg"] for each in runs("policy_arg.n=5").values()] == [{"n": 5}]
    file.write_text(EVERY_NTH + "# edited")
    assert first.keys().isdisjoint(runs())


def test_the_example_sweep_compares_a_file_with_the_baselines():
    plan = make_plan(*read_sweep(Path(__file__).parents[2] / "examples/policies.toml"), None, 1)
    check_runs(plan.runs)
    assert (plan.experiments[0].compare, plan.experiments[0].reference) == ("policy", "adaptslam")
    assert len(plan.runs) == 4


def test_a_run_uploads_what_the_file_says(file, tmp_path):
    options = {"network": "sim", "frames": 80, "trace": "50mbit", "out": tmp_path / "run"}
    adaptslam.run(policy="mine.py:EveryNth", policy_arg={"n": 3}, quiet=True, **options)
    device = json.loads((tmp_path / "run/summary.json").read_text())["devices"][0]
    counts = device["keyframes"]
    assert counts["created"] > 6 and counts["on_edge"] == -(-counts["created"] // 3)
    assert device["global_selector"] == "mine.py:EveryNth"
