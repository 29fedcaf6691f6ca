"""Scoring poses across changes of the world frame, which frames.csv numbers as `world`.

The world changes when a new map starts, when the IMU first gives the map a scale and an
up direction, and when maps merge. The device says so, and such a step is no error of tracking.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import SAME_FRAME_S, align, compare, nearest
from testbed.scoring.trajectory import Trajectory

# A world whose fitted scale is this near to the final one has it: the rest is error of tracking.
_SAME_SCALE = 0.05


class Worlds(NamedTuple):
    """For each pose of a trajectory: the number of its world, and whether that is in metres."""

    numbers: Array
    in_metres: Array

    def each(self) -> Iterator[tuple[int, Array, bool]]:
        """Each world's number, the rows of its poses, and whether it is in metres."""
        for number in np.unique(self.numbers):
            rows = np.flatnonzero(self.numbers == number)
            yield int(number), rows, bool(self.in_metres[rows].all())


def into_final_world(live: Trajectory, worlds: Worlds, final: Trajectory) -> Trajectory:
    """Each world's poses, moved as one piece onto the final poses of the same frames.

    Ground truth has no part in this, so more worlds give no more freedom to fit it. A world
    that shares no frame with `final` is left out.
    """
    if len(np.unique(worlds.numbers)) <= 1:
        return live
    poses, placed = live.poses.copy(), np.zeros(len(live.poses), dtype=bool)
    for _, rows, in_metres in worlds.each():
        ours, theirs = nearest(live.times_s[rows], final.times_s, SAME_FRAME_S)
        if len(ours):
            change = align(live.positions[rows[ours]], final.positions[theirs], not in_metres)
            poses[rows], placed[rows] = change.of_poses(poses[rows]), True
    return Trajectory(live.times_s[placed], poses[placed])


def scales_into_final(live: Trajectory, worlds: Worlds, final: Trajectory) -> Array:
    """For each live pose, the final world's units in a unit of its own world."""
    scales = np.ones(len(live.times_s))
    for _, rows, in_metres in worlds.each():
        ours, theirs = nearest(live.times_s[rows], final.times_s, SAME_FRAME_S)
        if len(ours) and not in_metres:
            fitted = align(live.positions[rows[ours]], final.positions[theirs], True).scale
            scales[rows] = 1.0 if abs(fitted - 1) < _SAME_SCALE else fitted
    return scales


def world_scales(poses: Trajectory, worlds: Worlds, truth: Trajectory | None) -> dict[int, float]:
    """Metres for a unit of each world: 1 if it is in metres, and else by Sim(3) with the truth."""
    scales = {}
    for number, rows, in_metres in worlds.each():
        if in_metres:
            scales[number] = 1.0
        elif fitted := compare((poses.times_s[rows], poses.poses[rows]), truth, with_scale=True):
            scales[number] = fitted.scale
    return scales


def joined(shown: Trajectory, worlds: Worlds, scales: dict[int, float]) -> Trajectory:
    """The poses as an application would use them: a new world goes on from the last pose shown."""
    poses = shown.poses.copy()
    placements: dict[int, Array] = {}
    for rows in np.split(np.arange(len(poses)), np.flatnonzero(np.diff(worlds.numbers)) + 1):
        first, number = rows[0], int(worlds.numbers[rows[0]])
        poses[rows, :3, 3] *= scales.get(number, 1.0)
        if number not in placements:
            placements[number] = poses[max(first - 1, 0)] @ np.linalg.inv(poses[first])
        poses[rows] = placements[number] @ poses[rows]
    return Trajectory(shown.times_s, poses)
