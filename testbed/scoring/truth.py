"""Ground truth as it is scored: corrected as the user asks, and interpolated where it is sparse."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import MAX_TIME_DIFFERENCE_S, nearest
from testbed.scoring.trajectory import Trajectory, make_poses

SPARSE_STEP_S = 2 * MAX_TIME_DIFFERENCE_S  # with longer steps, a frame can lack a pose near it
# An interpolated pose may err as pairing with the nearest pose does on average, which is by the
# motion in this time, or else by about the noise of motion capture.
_TOLERANCE_S = MAX_TIME_DIFFERENCE_S / 2
_TOLERANCE_M, _TOLERANCE_RAD = 0.002, 0.01
_MAX_STEP_S = 1.05  # a whole movement can hide in a longer step
_MAX_STEPS = 2.5  # of the usual length; a longer step is a loss of the truth, not its rate
_NODES = 4  # a cubic


@dataclass(frozen=True)
class TruthCorrection:
    """The `--truth-*` options, in the order in which they apply. The default changes nothing."""

    offset: float = 0.0  # seconds added to the times
    scale: float = 1.0  # units a metre
    mirror: str = ""  # the axis that is reversed, in the world and in the body
    invert: str = ""  # "poses" or "rotations"
    lever: tuple[float, ...] = (0.0, 0.0, 0.0)  # the body's origin in the truth's axes, in metres
    rotation: tuple[float, ...] = (0.0, 0.0, 0.0)  # its axes there: a rotation vector in degrees

    @classmethod
    def of(cls, settings: Any) -> "TruthCorrection":
        """From an object with the attributes `truth_offset` and so on, None where not given."""
        given = {f.name: getattr(settings, f"truth_{f.name}", None) for f in fields(cls)}
        for name in ("lever", "rotation"):
            given[name] = given[name] and tuple(map(float, str(given[name]).split(",")))
        return cls(**{name: value for name, value in given.items() if value})  # type: ignore[arg-type]

    def applied(self, truth: Trajectory) -> Trajectory:
        """The corrected poses."""
        if self == TruthCorrection():
            return truth
        import cv2

        signs = np.array([-1.0 if axis == self.mirror else 1.0 for axis in "xyz"])
        rotations = truth.poses[:, :3, :3] * np.outer(signs, signs)
        positions = truth.positions * signs / self.scale
        if self.invert:
            rotations = rotations.mT
        if self.invert == "poses":
            positions = -np.einsum("nij,nj->ni", rotations, positions)
        mounting = make_poses(cv2.Rodrigues(np.radians(self.rotation))[0], np.array([self.lever]))
        return Trajectory(truth.times_s + self.offset, make_poses(rotations, positions) @ mounting)


class RecordedTruth(NamedTuple):
    """All of a recording's ground truth as it was read, and what makes it the one to score."""

    as_read: Trajectory
    correction: TruthCorrection
    body_from_scored: Array


def at_frames(truth: Trajectory, times_s: Array) -> tuple[Trajectory, int]:
    """Sparse truth at the frames' times, and how many frames owe their truth to interpolation.

    Truth that is dense, or has a pose near every frame, is returned as it is. A frame at which
    interpolation is not safe keeps a pose that is near it, or else has none.
    """
    rising = np.diff(truth.times_s, prepend=-np.inf) > 0
    known = Trajectory(truth.times_s[rising], truth.poses[rising])
    if len(known.times_s) < _NODES + 2:
        return truth, 0
    usual_s = float(np.median(np.diff(known.times_s)))
    inside = np.flatnonzero((times_s >= known.times_s[0]) & (times_s <= known.times_s[-1]))
    paired, rows = nearest(times_s, known.times_s)
    if usual_s <= SPARSE_STEP_S or np.isin(inside, paired).all():
        return truth, 0
    interpolated, safe = _interpolate(known, times_s[inside], usual_s)
    if not (gained := len(np.setdiff1d(inside[safe], paired))):
        return truth, 0
    poses = np.full((len(times_s), 4, 4), np.nan)
    poses[paired] = known.poses[rows]
    poses[inside[safe]] = interpolated[safe]
    found = np.isfinite(poses[:, 0, 0])
    return Trajectory(times_s[found], poses[found]), gained


def _interpolate(truth: Trajectory, times_s: Array, usual_s: float) -> tuple[Array, Array]:
    """Poses by cubic interpolation, and which are safe.

    The error is estimated by how much one more node, on either side, changes the result.
    """
    count = len(truth.times_s)
    after = np.searchsorted(truth.times_s, times_s).clip(1, count - 1)
    first = (after - _NODES // 2).clip(0, count - _NODES)
    poses = _polynomial(truth, times_s, first, _NODES)
    others = [
        _polynomial(truth, times_s, (first - side).clip(0, count - _NODES - 1), _NODES + 1)
        for side in (0, 1)
    ]
    steps_s = truth.times_s[after] - truth.times_s[after - 1]
    moved = _distances(truth.poses[after], truth.poses[after - 1])
    limits = np.maximum(moved * _TOLERANCE_S / steps_s, [[_TOLERANCE_M], [_TOLERANCE_RAD]])
    safe = np.all([_distances(poses, other) <= limits for other in others], axis=(0, 1))
    left, _, right = np.linalg.svd(poses[:, :3, :3])
    short = steps_s <= min(_MAX_STEPS * usual_s, _MAX_STEP_S)
    return make_poses(left @ right, poses[:, :3, 3]), safe & short


def _polynomial(truth: Trajectory, times_s: Array, first: Array, nodes: int) -> Array:
    """Lagrange interpolation of the matrices' entries, through `nodes` poses from `first` on."""
    rows = first[:, None] + np.arange(nodes)
    nodes_s, own = truth.times_s[rows] - times_s[:, None], np.eye(nodes, dtype=bool)
    gaps_s = nodes_s[:, None, :] - nodes_s[:, :, None] + own
    weights = np.where(own, 1.0, nodes_s[:, None, :] / gaps_s).prod(axis=2)
    return np.einsum("nk,nkij->nij", weights, truth.poses[rows])


def _distances(first: Array, second: Array) -> Array:
    """Between nearby poses: a row of metres, and one of radians."""
    change = first - second
    angles = np.linalg.norm(change[:, :3, :3], axis=(1, 2)) / np.sqrt(2)
    return np.array([np.linalg.norm(change[:, :3, 3], axis=1), angles])
