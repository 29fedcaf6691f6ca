"""Puts several motions into one scene."""

import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from testbed.errors import InputError
from testbed.render.effects import Effects
from testbed.render.scene.room import Room, build_room
from testbed.render.script import Script


def name_of(motion: str) -> str:
    """What a motion's sequence is called."""
    return os.path.basename(os.path.abspath(motion))


def in_one_scene(scripts: Mapping[str, Script]) -> dict[str, Script]:
    """The scripts, with a room around all of them that does not depend on their order.

    Each motion stays where its ground truth has it, so that all ground truths share a world.
    """
    placed = [motion for motion, script in scripts.items() if script.scene is not None]
    if len(scripts) == 1 or len(placed) == len(scripts):
        return dict(scripts)
    if placed:
        raise InputError(f"{placed[0]} has its own scene, which only the building's walks share")
    # Of the bodies, so that another camera or calibration leaves the room as it is.
    path = np.vstack([each.motion.poses_at(each.times_s)[:, :3, 3] for each in scripts.values()])
    walls = {
        share: max(getattr(each.effects, share) for each in scripts.values())
        for share in ("plain_walls", "repeated_patterns")
    }

    def scene(seed: int, effects: Effects) -> Room:
        return build_room(path, seed, effects.plain_walls, effects.repeated_patterns)

    room = {"room": sorted(map(name_of, scripts))}
    return {
        motion: replace(
            script,
            scene=scene,
            effects=replace(script.effects, **walls),
            origin=script.origin | room,
        )
        for motion, script in scripts.items()
    }
