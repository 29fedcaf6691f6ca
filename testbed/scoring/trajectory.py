"""Timed poses, and the TUM text format: `time x y z qx qy qz qw`."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.text.numeric_table import NumericTable, read_numbers

# Files round quaternions to as few as three decimals. Beyond this, the columns are not one.
_QUATERNION_TOLERANCE = 0.02


class Trajectory(NamedTuple):
    """Times (n,) in seconds, and `world_from_x` poses (n, 4, 4)."""

    times_s: Array
    poses: Array

    @property
    def positions(self) -> Array:
        """Positions (n, 3) in the world."""
        return np.reshape(self.poses, (-1, 4, 4))[:, :3, 3]

    def between(self, start_s: float, end_s: float) -> "Trajectory":
        """The poses from `start_s` to `end_s`, both included."""
        inside = (self.times_s >= start_s) & (self.times_s <= end_s)
        return Trajectory(self.times_s[inside], self.poses[inside])


def make_poses(rotations: Array, positions: Array) -> Array:
    """Poses (n, 4, 4) from rotation matrices (n, 3, 3) and positions (n, 3)."""
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3] = rotations
    poses[:, :3, 3] = positions
    return poses


def in_frame_of(observers: Array, observed: Array) -> Array:
    """The position of each `observed` pose in the frame of its observer's."""
    return np.einsum("nji,nj->ni", observers[:, :3, :3], observed[:, :3, 3] - observers[:, :3, 3])


def poses_of_table(table: NumericTable, *, scalar_first: bool) -> Array:
    """The poses of rows that hold a time, a position and a quaternion."""
    if not len(table.values):
        return np.zeros((0, 4, 4))
    quaternions = table.values[:, [5, 6, 7, 4] if scalar_first else [4, 5, 6, 7]]
    lengths = np.linalg.norm(quaternions, axis=1)
    for index in np.flatnonzero(np.abs(lengths - 1) > _QUATERNION_TOLERANCE)[:1]:
        raise table.error(
            index, f"columns 5 to 8 are no unit quaternion: their length is {lengths[index]:.3g}"
        )
    return make_poses(_matrices(quaternions / lengths[:, None]), table.values[:, 1:4])


def read_tum(path: Path) -> Trajectory:
    """A trajectory from a TUM file, which may be empty."""
    table = read_numbers(Path(path), 8, "time x y z qx qy qz qw", exact=True)
    for row in table.junk[:1]:
        raise InputError(f"{path}, line {row.line}: expected 8 numbers; is the file cut short?")
    table.check_times(repeats=True)
    return Trajectory(table.values[:, 0], poses_of_table(table, scalar_first=False))


def write_tum(path: Path, trajectory: tuple[Array, Array]) -> None:
    """Write a trajectory as a TUM file."""
    Path(path).write_text(tum_text(trajectory), encoding="ascii")


def tum_text(trajectory: tuple[Array, Array]) -> str:
    """The lines of a TUM file."""
    times_s, poses = trajectory
    rows = np.zeros((len(times_s), 8))
    if len(rows):
        poses = np.asarray(poses)
        quaternions = quaternions_of(poses[:, :3, :3])
        rows = np.column_stack([times_s, poses[:, :3, 3], quaternions])
    text = io.StringIO()
    np.savetxt(text, rows, fmt=["%.6f"] + ["%.9f"] * 7)
    return text.getvalue()


# SciPy has these two, but importing its spatial package would slow every device's start.
def _matrices(quaternions: Array) -> Array:
    cross = np.cross(np.eye(3), quaternions[:, None, :3])
    return np.eye(3) + 2 * quaternions[:, 3, None, None] * cross + 2 * cross @ cross


def quaternions_of(matrices: Array) -> Array:
    """A quaternion's outer product is linear in its matrix; the largest row is the most exact."""
    trace = np.trace(matrices, axis1=1, axis2=2)
    outer = np.empty((len(matrices), 4, 4))
    outer[:, :3, :3] = matrices + matrices.mT + (1 - trace)[:, None, None] * np.eye(3)
    outer[:, 3, :3] = outer[:, :3, 3] = (matrices - matrices.mT)[:, [2, 0, 1], [1, 2, 0]]
    outer[:, 3, 3] = 1 + trace
    rows = outer[np.arange(len(outer)), outer.diagonal(axis1=1, axis2=2).argmax(axis=1)]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
