"""A body's motion, dense enough in time to be interpolated linearly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from slam_core.arrays import Array
from testbed.scoring.trajectory import make_poses


@dataclass(frozen=True)
class Motion:
    """States of the body. `rates` (n, 9): velocity in the world, gyro bias, accelerometer bias."""

    times_s: Array
    rotations: Rotation
    positions: Array
    rates: Array

    def poses_at(self, times_s: Array) -> Array:
        """`world_from_body` (n, 4, 4). Outside its time the body stands still."""
        times_s = np.clip(times_s, self.times_s[0], self.times_s[-1])
        positions = interpolate(times_s, self.times_s, self.positions)
        return make_poses(self._slerp(times_s).as_matrix(), positions)

    @cached_property
    def _slerp(self) -> Slerp:
        return Slerp(self.times_s, self.rotations)


def interpolate(times_s: Array, known_s: Array, rows: Array) -> Array:
    """Rows at other times, linearly."""
    return np.column_stack([np.interp(times_s, known_s, column) for column in rows.T])
