"""Fixtures for real data, and the `root` marker. What skips elsewhere fails in CI."""

import fcntl
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from testbed.system.threads import use_one_thread

use_one_thread()

REPOSITORY = Path(__file__).resolve().parent.parent
IN_CI = os.environ.get("CI", "").lower() == "true"
USER_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
# These play whole sequences or start many processes.
SLOW_FILES = (
    "tests/test_docs.py",
    "tests/test_install.py",
    "tests/test_session.py",
    "tests/testbed/live/*.py",
    "tests/netem/test_kernels.py",
    "tests/slam_device/test_slam.py",
    "tests/slam_device/tracking/test_hard_motion.py",
    "tests/slam_device/tracking/test_movers.py",
    "tests/testbed/test_*.py",
    "tests/testbed/diagnosis/test_calibration.py",
    "tests/testbed/diagnosis/test_runs.py",
    "tests/testbed/render/test_built_in.py",
    "tests/testbed/runners/*.py",
    "tests/testbed/sweep/test_real_runs.py",
    "tests/testbed/view/test_viewing.py",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def _unavailable(reason):
    if IN_CI:
        pytest.fail(f"{reason}; CI may not skip this test", pytrace=False)
    pytest.skip(reason)


def pytest_configure(config):
    config.addinivalue_line("markers", "root: needs root, for namespaces, tc or cgroups")
    config.addinivalue_line("markers", "quick: needs no root, no real data and no whole run")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        needs_more = item.get_closest_marker("root") or {"data", "shared"} & {*item.fixturenames}
        if not needs_more and not any(map(item.path.match, SLOW_FILES)):
            item.add_marker("quick")
    if IN_CI:  # Slow files go first, or one process would end alone with one of them.
        items.sort(key=lambda item: not any(map(item.path.match, SLOW_FILES)))


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and os.geteuid() != 0:
        _unavailable("needs root")


@pytest.fixture(scope="session")
def unavailable():
    """Call with a reason when a test lacks a tool: skips, or fails in CI."""
    return _unavailable


@pytest.fixture(scope="session")
def shared():
    """The folder of real traces, selection cases and packed sequences beside the checkout."""
    folder = REPOSITORY.parent / "shared" / "data"
    if not folder.is_dir():
        _unavailable(f"needs the real data in {folder}")
    return folder


@pytest.fixture(scope="session")
def data(request):
    """The real sequences in their native layouts: $ADAPTSLAM_TEST_DATA, or unpacked once."""
    if given := os.environ.get("ADAPTSLAM_TEST_DATA"):
        if not Path(given).is_dir():
            pytest.fail(f"ADAPTSLAM_TEST_DATA is {given}, which is not a folder", pytrace=False)
        return Path(given)
    unpack = request.getfixturevalue("shared") / "unpack"
    folder = USER_CACHE / "adaptslam" / "test-data"
    folder.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:  # of parallel workers, one unpacks
        fcntl.flock(lock, fcntl.LOCK_EX)
        subprocess.run([sys.executable, unpack, folder], check=True, timeout=900)
    return folder


@pytest.fixture(scope="session")
def mh_05(data):
    """The real EuRoC clip."""
    return data / "euroc" / "MH_05_clip"


@pytest.fixture(scope="session")
def demo():
    """The folder of the rendered demo."""
    from testbed.render.built_in import demo_folder

    return demo_folder()


@pytest.fixture
def start(tmp_path):
    """Starts `adaptslam ARGUMENT... --json` in the background, and ends it after the test."""
    from tests.processes import Started

    started = []

    def start_one(*arguments):
        started.append(Started(tmp_path / f"command-{len(started)}.log", *arguments))
        return started[-1]

    yield start_one
    for each in started:
        each.close()
