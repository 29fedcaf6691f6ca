"""A small rendered sequence that each test may damage."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from slam_core.sensors.camera import Camera
from testbed.errors import InputError
from testbed.render.generated import demo_scenario
from testbed.render.writer import write_sequence
from testbed.sequences import open_sequence


@pytest.fixture(scope="session")
def scenario():
    camera = Camera(160, 120, 105.0, 104.0, 80.5, 59.0, "radtan", (-0.12, 0.03, 0.0004, -0.0003))
    demo = demo_scenario()
    return replace(demo, rig=replace(demo.rig, camera=camera))


@pytest.fixture(scope="session")
def _rendered(scenario, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rendered") / "walk"
    write_sequence(scenario, folder, seed=0, frames=160)
    return folder


@pytest.fixture(scope="session")
def all_streams(scenario, tmp_path_factory):
    """A shorter one with a right camera and depth, which no test may change."""
    folder = tmp_path_factory.mktemp("streams") / "walk"
    short = replace(scenario, stamps_ns=scenario.stamps_ns[40:80], scored=scenario.scored[40:80])
    write_sequence(short, folder, seed=0, streams=("cam0", "cam1", "depth0"))
    return folder


@pytest.fixture
def case(tmp_path):
    """Copies one of the recordings in `cases/`."""
    return lambda name: shutil.copytree(Path(__file__).parent / "cases" / name, tmp_path / name)


@pytest.fixture
def folder(_rendered, tmp_path):
    return shutil.copytree(_rendered, tmp_path / "walk")


@pytest.fixture
def refused():
    """Asserts that opening fails as bad input, with a message that matches."""

    def check(source, cause, **options):
        with pytest.raises(InputError, match=cause) as caught:
            open_sequence(source, **options)
        return str(caught.value)

    return check
