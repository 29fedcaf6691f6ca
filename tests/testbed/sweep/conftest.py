import pytest

from testbed.sweep.file import narrow, read_sweep
from testbed.sweep.plan import make_plan


@pytest.fixture(autouse=True)
def own_locks(tmp_path, monkeypatch):
    """A real sweep on this machine must neither hold the tests up nor be held up by them."""
    monkeypatch.setenv("ADAPTSLAM_LOCK_DIR", str(tmp_path))


@pytest.fixture
def plan_of(tmp_path):
    def plan(text, *changes, data=None, trials=None):
        (tmp_path / "sweep.toml").write_text(text, encoding="utf-8")
        title, experiments = read_sweep(tmp_path / "sweep.toml")
        return make_plan(title, narrow(experiments, list(changes)), data, trials)

    return plan
