import subprocess

import pytest

from netem import preflight
from netem.cgroups import ControlGroup, hierarchies, hierarchy_with, parent_for
from netem.errors import NetemError, SettingError


def test_one_error_lists_everything_missing_with_its_fix(monkeypatch, tmp_path):
    monkeypatch.setattr(preflight, "tool_path", lambda: str(tmp_path))
    monkeypatch.setattr(preflight, "hierarchy_with", lambda controller: None)
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    with pytest.raises(NetemError) as refusal:
        preflight.require(cpu=True)
    for words in ("use sudo", "recommends mininet", "recommends iproute2", "the cpu controller"):
        assert words in str(refusal.value)


@pytest.mark.parametrize("limits", [(0, None), (float("nan"), None), (None, 0), (None, 1e99)])
def test_impossible_limits_are_refused(limits):
    with pytest.raises(SettingError, match="limit must be"):
        ControlGroup(*limits)


@pytest.mark.root
def test_a_limit_that_does_not_read_back_is_an_error(monkeypatch):
    monkeypatch.setattr("netem.cgroups._write", lambda file, value: None)
    with pytest.raises(NetemError, match=r"after .* was written|cannot"), ControlGroup(0.5):
        pass


@pytest.mark.root
@pytest.mark.parametrize("controller", ["cpu", "memory"])
def test_a_limit_that_is_changed_or_left_later_is_found(controller):
    with ControlGroup(0.5, 64) as group, subprocess.Popen("cat", stdin=subprocess.PIPE) as member:
        group.add(member.pid)
        group.limit_cpu()
        group.check()
        folder = group._folders[controller]
        names = {
            "cpu": ["cpu.max", "cpu.cfs_quota_us"],
            "memory": ["memory.max", "memory.limit_in_bytes"],
        }
        (limit,) = (folder / name for name in names[controller] if (folder / name).exists())
        before = limit.read_text()
        limit.write_text(str(8 << 20))
        with pytest.raises(NetemError, match=f"changed: .*{limit.name}"):
            group.check()
        limit.write_text(before)
        (hierarchy_with(controller).own / "cgroup.procs").write_text(str(member.pid))
        with pytest.raises(NetemError, match=f"process {member.pid} was moved"):
            group.check()
        member.communicate()
        group.check()


def test_under_systemd_the_group_goes_below_the_nearest_that_passes_its_controllers_on(tmp_path):
    root = tmp_path / "cgroup two"
    for group, passed_on in {"": "cpu memory", "user": "memory", "user/session": ""}.items():
        (root / group).mkdir()
        (root / group / "cgroup.subtree_control").write_text(passed_on)
    (root / "cgroup.controllers").write_text("cpu memory pids\n")
    (tmp_path / "cgroup").write_text("0::/user/session\n")
    point = str(root).replace(" ", r"\040")
    (tmp_path / "mountinfo").write_text(f"35 24 0:30 / {point} rw shared:9 - cgroup2 cgroup2 rw\n")
    (tree,) = hierarchies(tmp_path)
    assert (tree.version, tree.own) == (2, root / "user/session")
    assert parent_for(tree, {"memory"}) == root / "user"
    assert parent_for(tree, {"cpu", "memory"}) == root
