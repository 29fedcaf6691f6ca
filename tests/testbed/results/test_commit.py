"""The commit that a summary records."""

import subprocess
import tempfile
from pathlib import Path

import pytest

from testbed.results.commit import source_commit


def commit_files(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("1\n")
    git = ["git", "-C", root, "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Add"], ["rev-parse", "HEAD"]):
        said = subprocess.run([*git, *arguments], check=True, capture_output=True, text=True)
    return said.stdout.strip()


OURS = "testbed/__init__.py", "scripts/run_experiment.sh"


def test_a_clone_has_its_commit_and_is_marked_once_modified(tmp_path, monkeypatch):
    commit = commit_files(tmp_path, *OURS)
    monkeypatch.setenv("GIT_DIR", str(tmp_path / "another"))  # as in a hook of another project
    (tmp_path / "notes.txt").write_text("untracked")
    assert source_commit(tmp_path) == commit
    (tmp_path / OURS[0]).write_text("2\n")
    assert source_commit(tmp_path) == f"{commit}-dirty"
    monkeypatch.setenv("PATH", "")
    assert source_commit(tmp_path) is None


@pytest.mark.parametrize("target", ["venv/site-packages", "."])
def test_a_package_installed_in_another_repository_has_no_commit(tmp_path, target):
    commit_files(tmp_path, f"{target}/{OURS[0]}")
    assert source_commit(tmp_path / target) is None


@pytest.mark.root
def test_root_reads_the_commit_of_a_users_clone_and_leaves_it_the_users():
    with tempfile.TemporaryDirectory() as name:  # tmp_path is closed to other users
        commit = commit_files(root := Path(name), *OURS)
        subprocess.run(["chown", "-R", "12345:12345", root], check=True)
        assert source_commit(root) == commit
        assert {path.stat().st_uid for path in root.rglob("*")} == {12345}
