"""Turns each `--motion` into a scenario, and puts several of them into one scene."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.render.generated import WALKS, building_scenario, demo_scenario, spin_scenario
from testbed.render.recorded import check_resolution, read_motion
from testbed.render.room import Room, build_room
from testbed.render.scenario import Effects, Scenario
from testbed.sequences.calibration import read_calibration
from testbed.system.progress import say

GENERATED: dict[str, Callable[[], Scenario]] = {
    "demo": demo_scenario,
    **{name: partial(building_scenario, walker) for name, walker in WALKS.items()},
    "spin": spin_scenario,
}


def open_motion(motion: str, calibration: Path | None) -> tuple[Scenario, list[str]]:
    """The scenario of a folder, or else of the generated motion of that name, and warnings."""
    if Path(motion).is_dir():
        say("Fitting a path to the IMU and the ground truth")
        return read_motion(Path(motion), calibration)
    if motion not in GENERATED:
        names = ", ".join(GENERATED)
        raise InputError(f"{motion}: no such folder; the generated motions are {names}")
    scenario = GENERATED[motion]()
    if calibration is None:
        return scenario, []
    known = read_calibration(calibration)
    check_resolution(known)
    # The cameras keep their place on the body, or they would not look where the walk leads.
    rig = replace(scenario.rig, camera=known.camera, right=known.right)
    return replace(scenario, rig=rig), list(known.warnings)


def name_of(motion: str) -> str:
    """What a motion's sequence is called."""
    return os.path.basename(os.path.abspath(motion))


def in_one_scene(scenarios: Mapping[str, Scenario]) -> dict[str, Scenario]:
    """The scenarios, with a room around all of them that does not depend on their order.

    Each motion stays where its ground truth has it, so that all ground truths share a world.
    """
    placed = [motion for motion, scenario in scenarios.items() if scenario.scene is not None]
    if len(scenarios) == 1 or len(placed) == len(scenarios):
        return dict(scenarios)
    if placed:
        raise InputError(f"{placed[0]} has its own scene, which only the building's walks share")
    # Of the bodies, so that another camera or calibration leaves the room as it is.
    path = np.vstack([each.motion.poses_at(each.times_s)[:, :3, 3] for each in scenarios.values()])
    walls = {
        share: max(getattr(each.effects, share) for each in scenarios.values())
        for share in ("plain_walls", "repeated_patterns")
    }

    def scene(seed: int, effects: Effects) -> Room:
        return build_room(path, seed, effects.plain_walls, effects.repeated_patterns)

    room = {"room": sorted(map(name_of, scenarios))}
    return {
        motion: replace(
            scenario,
            scene=scene,
            effects=replace(scenario.effects, **walls),
            origin=scenario.origin | room,
        )
        for motion, scenario in scenarios.items()
    }
