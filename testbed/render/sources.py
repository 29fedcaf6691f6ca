"""Finds the script that a name or a folder stands for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from testbed.errors import InputError
from testbed.render.building import WALKS, building_script
from testbed.render.demo import demo_script
from testbed.render.recorded import check_size, read_motion
from testbed.render.script import Script
from testbed.render.spin import spin_script
from testbed.sequences.calibration import read_calibration
from testbed.system.progress import say

GENERATED: dict[str, Callable[[], Script]] = {
    "demo": demo_script,
    **{name: partial(building_script, walker) for name, walker in WALKS.items()},
    "spin": spin_script,
}


def open_motion(motion: str, calibration: Path | None) -> tuple[Script, list[str]]:
    """The script of a folder, or else of the generated motion of that name, and warnings."""
    if Path(motion).is_dir():
        say("Fitting a path to the IMU and the ground truth")
        return read_motion(Path(motion), calibration)
    if motion not in GENERATED:
        names = ", ".join(GENERATED)
        raise InputError(f"{motion}: no such folder; the generated motions are {names}")
    script = GENERATED[motion]()
    if calibration is None:
        return script, []
    known = read_calibration(calibration)
    check_size(known)
    # The cameras keep their place on the body, or they would not look where the walk leads.
    rig = replace(script.rig, camera=known.camera, right=known.right)
    return replace(script, rig=rig), list(known.warnings)
