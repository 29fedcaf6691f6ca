"""Tests whether the ground truth fits the trajectory far better once it is corrected.

The two are compared by their motions over a second, which drift does not reach. With (Ra, a) the
estimate's motion and (Rb, b) the truth's, hand-eye calibration gives the body's rotation X and
lever arm l in the truth's axes:

    X log(Ra) = log(Rb)        X a = s (b + (Rb - I) l)

The misfit is the product of the two equations' mean errors. One rule decides: of all combinations
of the `--truth-*` options, the one with the least misfit wins, where each changed option
multiplies the misfit by a price. The scale s is always fitted, and judged afterwards.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import exp_rotation, invert, log_rotation, make_pose
from testbed.scoring.ate import SPAN_S, compare, nearest, rpe
from testbed.scoring.trajectory import Trajectory
from testbed.scoring.truth import RecordedTruth, TruthCorrection, at_frames
from testbed.text.numeric_table import median_step

# An option must divide the misfit by 1.35, and by more on a short path, where chance does more.
# Parts of the recorded clips come to 1.15 over 30 s, 1.3 over 7 s and 1.7 over 2 s.
_GAIN, _GAIN_S = 1.35, 4.0
_FACTOR, _FACTOR_S = 1.1, 0.5  # likewise for the factor by which the sizes must differ
_MOTIONS, _MIN_MOTIONS = 150, 12
_MIN_COVERED = 0.5  # of the motions, by the truth on another clock
_GOOD_FIT = 0.25  # a correction leaves at most this share of the motion unexplained
_NOISE_SHARE, _NOISE_RAD = 0.003, 0.002  # smaller errors of a motion are as good as none
_WEAK_DIRECTION = 0.1  # of a lever arm, as a share of the best one's singular value
_STEADY_SCALE_S = 4.0  # one camera's scale drifts, so it is fitted anew for each such stretch
# Smaller corrections are within what calibrations and shutters leave open.
_MIN_OFFSET_S, _MIN_LEVER_M, _MIN_ROTATION_DEG = 0.012, 0.03, 12.0

# The search for the clock: its step and reach, and how many peaks of the correlation it tries.
_GRID_S, _REACH_S, _PEAKS, _MIN_CORRELATION = 0.05, 3600.0, 2, 0.6
_UNITS = {
    1e6: "micrometres", 1e3: "millimetres", 100.0: "centimetres", 39.37: "inches",
    3.2808: "feet", 1e-3: "kilometres",
}  # fmt: skip
_UNIT_TOLERANCE = 0.08
_MAX_SPEED_MPS = 70.0


class Verdict(NamedTuple):
    """The best correction, and what it leaves of the scale."""

    correction: TruthCorrection
    factor: float | None  # the truth's size over the estimate's, if they differ and no unit fits
    speed_mps: float  # the mean, by the corrected truth


class _Fit(NamedTuple):
    correction: TruthCorrection
    misfit: float = np.inf
    good: bool = False
    size: float = 1.0  # the truth's over the estimate's
    speed_mps: float = 0.0


def truth_warnings(
    estimate: Trajectory,
    truth: RecordedTruth,
    in_metres: bool,
    scale_fault: Callable[[float], str],
) -> list[str]:
    """Warnings about the ground truth of an estimate.

    `scale_fault` says what else would explain that the truth is a factor larger than the
    estimate.
    """
    if (verdict := judge(estimate, truth, in_metres)) is None:
        return []
    given, found, warnings = truth.correction, verdict.correction, []
    if changed := _changed(given, found):
        changed.sort(key=lambda name: name not in _changed(TruthCorrection(), found))
        faults, options = zip(*(_describe(name, found) for name in changed), strict=True)
        before, after = (_errors_m(estimate, truth, each, in_metres) for each in (given, found))
        effects = [
            f"an {name} of {after[name]:.3g} m"
            + (f" instead of {before[name]:.3g}" if name in before else "")
            for name in after
        ]
        remedy = f"With {' '.join(options)}".replace("With and without", "Without")
        warnings.append(
            f"the ground truth seems wrong: {'; '.join(faults)}. {remedy} it fits "
            f"the motion far better{': ' * bool(effects)}{', and '.join(effects)}. This run's "
            "scores are left as they are."
        )
    if verdict.factor:
        warnings.append(
            f"the path is {1 / verdict.factor:.3g} times as large as the ground truth's. Either "
            f"{scale_fault(verdict.factor)}, or the ground truth is not in "
            f"metres and needs --truth-scale {found.scale * verdict.factor:.3g}."
        )
    elif not in_metres and verdict.speed_mps > _MAX_SPEED_MPS and given.scale == 1:
        warnings.append(
            f"the ground truth moves at {verdict.speed_mps:.0f} m/s, so its unit, which is also "
            "the ATE's, seems wrong. Give --truth-scale 1000 for millimetres, or 100 for "
            "centimetres."
        )
    return warnings


def judge(estimate: Trajectory, truth: RecordedTruth, in_metres: bool) -> Verdict | None:
    """The correction that the motion calls for; None if it fits with none, or is too short.

    If the truth's orientations fit in no way, as when it has none, its positions alone are used.
    """
    if min(len(estimate.times_s), len(truth.as_read.times_s)) < _MIN_MOTIONS:
        return None
    offsets_s = None
    for oriented in (True, False):
        problem = _Problem(estimate, truth, in_metres, oriented)
        if len(problem.starts) < _MIN_MOTIONS:
            return None
        offsets_s = offsets_s or [truth.correction.offset, *_likely_offsets(estimate, truth)]
        if (free := problem.best_with_all_free(offsets_s)).good:
            return problem.simplest(free)
    return None


@dataclass
class _Problem:
    """The estimate's motions, to which corrections of the truth are fitted."""

    estimate: Trajectory
    truth: RecordedTruth
    in_metres: bool
    oriented: bool  # otherwise the motions are in the worlds' axes, and X turns one into the other

    def __post_init__(self) -> None:
        times_s = self.estimate.times_s
        self.duration_s = float(np.ptp(times_s))
        self.span_s = min(SPAN_S, self.duration_s / 3)
        starts, ends = nearest(times_s + self.span_s, times_s, self.span_s / 4)
        every = len(starts) // _MOTIONS + 1
        self.starts, self.ends = starts[::every], ends[::every]
        self.times_s = times_s[np.concatenate([self.starts, self.ends])]
        bodies = self.estimate.poses[np.concatenate([self.starts, self.ends])]
        bodies[:, :3, :3] = bodies[:, :3, :3] @ self.truth.body_from_scored[:3, :3].T
        motions = self._motions(bodies)
        self.turns, self.moves = log_rotation(motions[:, :3, :3]), motions[:, :3, 3]
        stretch_s = np.inf if self.in_metres else _STEADY_SCALE_S
        self.stretches = ((times_s[self.starts] - times_s[0]) / stretch_s).astype(int)
        self.longest_step_s = max(2.5 * median_step(self.truth.as_read.times_s), 0.1)

    def best_with_all_free(self, offsets_s: list[float]) -> _Fit:
        """The best fit, however many options it takes."""
        trials = itertools.product(offsets_s, self._conventions(("", "y")))
        fits = (self.fit(replace(each, offset=offset_s), True, True) for offset_s, each in trials)
        best, step_s = min(fits, key=lambda fit: fit.misfit), _GRID_S
        while step_s > 0.001 and np.isfinite(best.misfit):
            around = (best.correction.offset + way * step_s for way in (-1, 1))
            fits = (self.fit(replace(best.correction, offset=x), True, True) for x in around)
            best, step_s = min(best, *fits, key=lambda fit: fit.misfit), step_s / 2
        return best

    def simplest(self, free: _Fit) -> Verdict | None:
        """The best fit when each option has its price."""
        given, factor = self.truth.correction, None
        scale = given.scale
        if self.in_metres and abs(np.log(free.size)) > np.log(
            _FACTOR + _FACTOR_S / self.duration_s
        ):
            fitting = (x for x in (1.0, *_UNITS) if _is_near(scale * free.size, x))
            scale, factor = next(((x, None) for x in fitting), (scale, free.size))
        best = self.fit(replace(given, scale=scale), False, False)
        least = best.misfit
        # A lever arm is in metres, so it can be told only in a truth that is.
        in_metres = not factor and (self.in_metres or free.speed_mps < _MAX_SPEED_MPS)
        offsets_s = [given.offset]
        if abs(free.correction.offset - given.offset) > _MIN_OFFSET_S:
            offsets_s.append(round(free.correction.offset, 3))
        freedoms = (False, True) if self.oriented else (False,)
        trials = itertools.product(
            offsets_s, self._conventions(("", "y", "x", "z")), freedoms, freedoms[: 1 + in_metres]
        )
        for offset_s, convention, turned, moved in trials:
            start = replace(convention, offset=offset_s, scale=scale)
            options = len(_changed(replace(given, scale=scale), start)) + turned + moved
            price = (_GAIN + _GAIN_S / self.duration_s) ** options
            if price * free.misfit < least:
                fit = self.fit(start, turned, moved)
                if price * fit.misfit < least and _is_notable(given, fit.correction, turned, moved):
                    best, least = fit, price * fit.misfit
        if not best.good and best.correction != given:
            return None
        return Verdict(best.correction, factor, best.speed_mps)

    def fit(self, start: TruthCorrection, turned: bool, moved: bool) -> _Fit:
        """The misfit of a correction, with its rotation and its lever arm fitted if so asked."""
        covered, motions = self._true_motions(replace(start, lever=(0, 0, 0), rotation=(0, 0, 0)))
        is_far = abs(start.offset - self.truth.correction.offset) > SPAN_S
        if covered.sum() < _MIN_MOTIONS or (is_far and covered.mean() < _MIN_COVERED):
            return _Fit(start)
        turns, moves = self.turns[covered], self.moves[covered]
        true_turns, by_lever = log_rotation(motions[:, :3, :3]), motions[:, :3, :3] - np.eye(3)
        stretches = np.unique(self.stretches[covered], return_inverse=True)[1]
        to_scored = self.truth.body_from_scored[:3, 3]
        rotation = exp_rotation(np.radians(start.rotation))
        lever = start.lever + rotation @ to_scored
        true_moves, weights = motions[:, :3, 3] + by_lever @ lever, np.ones(len(moves))
        for _ in range(4 if turned or moved else 1):
            if turned or not self.oriented:
                rotation = _best_rotation(weights, (turns, true_turns), (moves, true_moves))
            if moved and self.oriented:
                lever = lever + _best_lever(
                    moves @ rotation.T, true_moves, by_lever, weights, stretches
                )
            else:
                lever = start.lever + rotation @ to_scored
            true_moves = motions[:, :3, 3] + by_lever @ lever
            scales = _scales(moves @ rotation.T, true_moves, weights, stretches).clip(min=0)
            errors = _lengths(moves @ rotation.T - scales[:, None] * true_moves)
            weights = 1 / np.maximum(errors, np.median(errors) + 1e-12)
        share = errors.mean() / _lengths(moves).mean()
        error_rad = _lengths(turns @ rotation.T - true_turns).mean()
        if self.oriented and turned:
            start = replace(start, rotation=_rounded(np.degrees(log_rotation(rotation)), 1))
        if self.oriented and moved:
            start = replace(start, lever=_rounded(lever - rotation @ to_scored, 3))
        return _Fit(
            start,
            float(np.nan_to_num((share + _NOISE_SHARE) * (error_rad + _NOISE_RAD), nan=np.inf)),
            share < _GOOD_FIT and error_rad < _GOOD_FIT * _lengths(turns).mean() + 10 * _NOISE_RAD,
            1 / float(np.median(scales) or np.nan),
            float(_lengths(true_moves).mean()) / self.span_s,
        )

    def _conventions(self, mirrors: tuple[str, ...]) -> Iterator[TruthCorrection]:
        given = self.truth.correction
        inversions = ("", "poses", "rotations") if self.oriented else (given.invert,)
        for way, mirror in itertools.product(inversions, mirrors):
            yield replace(given, invert=way, mirror=mirror)

    def _true_motions(self, correction: TruthCorrection) -> tuple[Array, Array]:
        """Which of the estimate's motions the corrected truth covers, and its own over those."""
        times_s, poses = self.truth.as_read
        wanted_s = self.times_s - correction.offset
        after = np.searchsorted(times_s, wanted_s).clip(1, len(times_s) - 1)
        steps_s = times_s[after] - times_s[after - 1]
        shares = (wanted_s - times_s[after - 1]) / np.maximum(steps_s, 1e-9)
        known = (np.abs(shares - 0.5) < 0.501) & (steps_s <= self.longest_step_s)
        covered = known.reshape(2, -1).all(axis=0)
        rows = after[np.tile(covered, 2)]
        first, second = (
            correction.applied(Trajectory(times_s[each], poses[each])).poses
            for each in (rows - 1, rows)
        )
        return covered, self._motions(_blended(first, second, shares[np.tile(covered, 2)]))

    def _motions(self, poses: Array) -> Array:
        """From each pose of the first half to its partner in the second."""
        if not self.oriented:
            poses = make_pose(np.tile(np.eye(3), (len(poses), 1, 1)), poses[:, :3, 3])
        return invert(poses[: len(poses) // 2]) @ poses[len(poses) // 2 :]


def _blended(first: Array, second: Array, shares: Array) -> Array:
    poses = first + shares[:, None, None] * (second - first)
    turns = log_rotation(first[:, :3, :3].mT @ second[:, :3, :3])
    poses[:, :3, :3] = first[:, :3, :3] @ exp_rotation(shares[:, None] * turns)
    return poses


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ni,ni->n", vectors, vectors))


def _best_rotation(weights: Array, *pairs: tuple[Array, Array]) -> Array:
    """The rotation from the first vectors of each pair to the second, which may differ in size."""
    covariance = sum(
        (weights * theirs.T) @ ours / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-3)
        for ours, theirs in pairs
    )
    left, _, right = np.linalg.svd(covariance)
    return (left * (1, 1, np.sign(np.linalg.det(left @ right)))) @ right


def _scales(moves: Array, true: Array, weights: Array, stretches: Array) -> Array:
    """For each motion, the factor that best takes its stretch's true ones to the estimate's."""
    along, squares = (
        np.bincount(stretches, weights * np.einsum("ni,ni->n", each, true))
        for each in (moves, true)
    )
    return (along / (squares + 1e-30))[stretches]


def _best_lever(
    moves: Array, true: Array, by_lever: Array, weights: Array, stretches: Array
) -> Array:
    """By least squares, with the scales eliminated. Directions that hardly show get none."""
    columns = np.dstack([by_lever, true])
    for column in np.moveaxis(columns, 2, 0):
        column -= _scales(column, moves, weights, stretches)[:, None] * moves
    system = (np.sqrt(weights)[:, None, None] * columns).reshape(-1, 4)
    return np.linalg.lstsq(system[:, :3], -system[:, 3], _WEAK_DIRECTION)[0]


def _likely_offsets(estimate: Trajectory, truth: RecordedTruth) -> list[float]:
    """Where the rates of turn, or the speeds, correlate best. No correction changes their shape."""
    middle_s = truth.as_read.times_s[len(truth.as_read.times_s) // 2]
    known = truth.as_read.between(middle_s - _REACH_S, middle_s + _REACH_S)
    offsets_s: list[float] = []
    if (
        len(known.times_s) < _MIN_MOTIONS
        or min(np.ptp(known.times_s), np.ptp(estimate.times_s)) < 2 * SPAN_S
    ):
        return offsets_s
    for ours, theirs in zip(_rates(estimate), _rates(known), strict=True):
        scores = _correlation(ours, theirs)
        lags_s = (len(ours) - 1 - np.arange(len(scores))) * _GRID_S
        for _ in range(_PEAKS):
            if scores.max() > _MIN_CORRELATION:
                lag_s = lags_s[scores.argmax()]
                scores[np.abs(lags_s - lag_s) < SPAN_S / 2] = 0
                offsets_s.append(float(estimate.times_s[0] - known.times_s[0] + lag_s))
    return offsets_s


def _rates(poses: Trajectory) -> tuple[Array, Array]:
    """The angle and the distance over half a span, from each time of an even grid on."""
    grid_s = np.arange(0, np.ptp(poses.times_s), _GRID_S) + poses.times_s[0]
    places = np.interp(grid_s, poses.times_s, np.arange(len(poses.times_s)))
    rows = np.floor(places).astype(int).clip(max=len(poses.times_s) - 2)
    even = _blended(poses.poses[rows], poses.poses[rows + 1], places - rows)
    span = round(SPAN_S / 2 / _GRID_S)
    motions = invert(even[:-span]) @ even[span:]
    return _lengths(log_rotation(motions[:, :3, :3])), _lengths(motions[:, :3, 3])


def _correlation(ours: Array, theirs: Array) -> Array:
    """Pearson's, for every lag at which the two overlap enough; 0 for the others."""
    size = len(ours) + len(theirs) - 1
    padded = 2 ** size.bit_length()
    first, second = (np.fft.rfft([np.ones_like(x), x, x**2], padded) for x in (ours[::-1], theirs))
    count, a, b, aa, bb, ab = np.fft.irfft(first[[0, 1, 0, 2, 0, 1]] * second[[0, 0, 1, 0, 2, 1]])[
        :, :size
    ]
    spreads = np.maximum((count * aa - a * a) * (count * bb - b * b), 1e-30)
    return np.where(count > _MIN_COVERED * len(ours), (count * ab - a * b) / np.sqrt(spreads), 0)


def _is_near(value: float, expected: float) -> bool:
    return abs(value / expected - 1) < _UNIT_TOLERANCE


def _is_notable(given: TruthCorrection, found: TruthCorrection, turned: bool, moved: bool) -> bool:
    angle_deg = np.linalg.norm(np.subtract(found.rotation, given.rotation))
    distance_m = np.linalg.norm(np.subtract(found.lever, given.lever))
    is_turned, is_moved = bool(angle_deg > _MIN_ROTATION_DEG), bool(distance_m > _MIN_LEVER_M)
    return (not turned or is_turned) and (not moved or is_moved)


def _rounded(vector: Array, digits: int) -> tuple[float, ...]:
    return tuple((vector.round(digits) + 0.0).tolist())


def _changed(given: TruthCorrection, found: TruthCorrection) -> list[str]:
    return [f.name for f in fields(given) if getattr(given, f.name) != getattr(found, f.name)]


def _describe(name: str, found: TruthCorrection) -> tuple[str, str]:
    """What is wrong if an option must change, and that option as it is typed."""
    value = getattr(found, name)
    if value == getattr(TruthCorrection(), name):
        return f"--truth-{name} does harm", f"and without --truth-{name}"
    fault = {
        "offset": f"its clock is {abs(found.offset):.3f} s "
        f"{'behind' if found.offset > 0 else 'ahead of'} the camera's",
        "scale": f"its unit is {_UNITS.get(found.scale)}, not metres",
        "mirror": "it is mirrored (left-handed)",
        "invert": f"its {found.invert} are world-to-camera, not camera-to-world",
        "lever": f"it is of another point of the body, {np.linalg.norm(found.lever):.2f} m away "
        "(a lever arm)",
        "rotation": f"its axes are {np.linalg.norm(found.rotation):.0f} degrees off the body's",
    }[name]
    if not isinstance(value, str):
        value = ",".join(f"{each:.14g}" for each in np.atleast_1d(value))
    return fault, f"--truth-{name} {value}"


def _errors_m(
    estimate: Trajectory, truth: RecordedTruth, correction: TruthCorrection, in_metres: bool
) -> dict[str, float]:
    """The final ATE and RPE under a correction, as far as there are any."""
    times_s, poses = at_frames(correction.applied(truth.as_read), estimate.times_s)[0]
    true = Trajectory(times_s, poses @ truth.body_from_scored)
    if (aligned := compare(estimate, true, not in_metres)) is None:
        return {}
    relative_m = rpe(estimate, true, estimate.times_s, aligned.scale)
    return {"ATE": aligned.rmse_m} | ({} if relative_m is None else {"RPE": relative_m})
