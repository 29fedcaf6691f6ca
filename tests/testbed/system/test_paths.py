"""The cache, and files made under sudo."""

import pytest

from testbed.system.paths import cache_dir, give_to_user

NOBODY = 65534


def test_the_cache_follows_xdg_and_ignores_a_relative_path(tmp_path, monkeypatch):
    monkeypatch.delenv("SUDO_UID", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "elsewhere"))
    assert cache_dir() == tmp_path / "elsewhere/adaptslam"
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert cache_dir() == tmp_path / ".cache/adaptslam"
    assert cache_dir().is_dir()


@pytest.mark.root
def test_under_sudo_new_files_go_to_the_user_and_links_are_not_followed(tmp_path, monkeypatch):
    monkeypatch.setenv("SUDO_UID", str(NOBODY))
    monkeypatch.setenv("SUDO_GID", str(NOBODY))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    folder, outside = cache_dir(), tmp_path / "outside"
    outside.mkdir()
    (outside / "kept").touch()
    (folder / "file").touch()
    (folder / "link").symlink_to(outside)
    give_to_user(folder)
    assert {path.stat().st_uid for path in (folder.parent, folder, folder / "file")} == {NOBODY}
    assert {path.stat().st_uid for path in (tmp_path, outside, outside / "kept")} == {0}


def test_without_a_writable_home_the_cache_is_a_private_temporary_folder(tmp_path, monkeypatch):
    for name in ("SUDO_UID", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", "/dev/null")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert cache_dir().parent == tmp_path and cache_dir().stat().st_mode & 0o077 == 0
