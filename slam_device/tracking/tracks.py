"""Feature tracks: corners that are followed from frame to frame."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.geometry import transform
from slam_core.sensors.depth import has_depth, points_of
from slam_core.sensors.lens import Lens, rays_of
from slam_core.sensors.refinement import remeasure, remeasure_rays
from slam_core.sensors.rig import Rig
from slam_device.tracking import flow, patches
from slam_device.tracking.feature_budget import FeatureBudget
from slam_device.tracking.features import detect_corners, spread_out

TARGET_TRACKS = 500
MAX_TRACKS = 560  # with landmarks found again; it keeps a keyframe under 25 kB
_PACKING = 0.7  # corners are this share of an even grid's step apart, at least
MIN_CORRELATION = 0.8  # with the template, for an alignment to count
_MIN_FLOW_CORRELATION = 0.85  # with the previous frame, for a point that its template lost
_RETRY_SHARE = 0.7  # with fewer tracks found, the others get a second try
_GLOBAL_SHIFT_SHARE = 0.3  # with fewer, the retry starts from the whole image's shift
_MIN_GLOBAL_SHIFT_PX = 12.0
_MIN_FOR_MEDIAN = 10
_MAX_JUMP_PX = 2.5  # between where flow and template put a point
_MAX_WARP_SCALE = 2.5  # of a template, in any direction
_RENEW_WARP_SCALE = 1.3
_RENEW_CORRELATION = 0.88
_UNWARPED = np.eye(2)[None]


@dataclass
class Tracks:
    """One row a point. A track's id is that of its landmark, whether or not it has a position."""

    ids: Array
    pixels: Array
    rays: Array  # through the pixels, with no correction for a rolling shutter
    measurements: Array
    templates: Array
    warps: Array  # (n, 2, 2) from the template to the current image
    scores: Array  # correlation with the template; zero if only flow found the point
    positions: Array  # NaN until triangulated
    inverse_distances: Array  # rough; used to predict the next pixel
    keyframe_rays: Array  # in the last keyframe; NaN if the track began later
    keyframe_inverse_distances: Array  # in the last keyframe; the median if it was not known

    @classmethod
    def start(cls, first_id: int, image: Array, pixels: Array, lens: Lens) -> "Tracks":
        """New tracks at the pixels that the lens can measure."""
        measurements = lens.measure(pixels)
        usable = np.isfinite(measurements[:, 0])
        pixels, measurements = pixels[usable], measurements[usable]
        count = len(pixels)
        return cls(
            np.arange(first_id, first_id + count),
            pixels,
            rays_of(measurements),
            measurements,
            patches.cut_templates(image, pixels),
            _UNWARPED.repeat(count, axis=0),
            np.ones(count),
            np.full((count, 3), np.nan),
            np.zeros(count),
            np.full((count, 3), np.nan),
            np.zeros(count),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Array) -> "Tracks":
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        return Tracks(*[column.take(rows, 0) for column in vars(self).values()])

    def __add__(self, other: "Tracks") -> "Tracks":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tracks(*(np.concatenate(pair) for pair in pairs))

    @property
    def located(self) -> Array:
        return np.isfinite(self.positions[:, 0])

    def follow(
        self,
        before: list[Array],
        after: list[Array],
        lens: Lens,
        after_from_before: Array,
        own_flow_px: Array | None = None,
    ) -> tuple["Tracks", Array]:
        """Track into the next frame from a predicted motion; return the survivors and their
        previous rays. `own_flow_px` is expected on top of that motion's."""
        guesses, inside = lens.project(
            moved_rays(self.rays, self.inverse_distances, after_from_before)
        )
        if own_flow_px is not None:
            guesses += own_flow_px
        np.copyto(guesses, self.pixels, where=~inside[:, None])
        flowed, pixels, warps, scores, found = self._align(before, after, guesses)

        def try_again(guesses: Array) -> None:
            rows = np.flatnonzero(~found)
            again = self[rows]._align(before, after, guesses[rows])
            flowed[rows], pixels[rows], warps[rows], scores[rows], found[rows] = again

        if np.count_nonzero(found) < _GLOBAL_SHIFT_SHARE * np.count_nonzero(inside):
            # The guess may have been far off.
            shifted = self.pixels + flow.global_shift(before, after)
            if np.linalg.norm(np.median(shifted - guesses, axis=0)) > _MIN_GLOBAL_SHIFT_PX:
                known = found.sum()
                try_again(shifted)
                guesses = shifted if found.sum() > 2 * known else guesses
        if _MIN_FOR_MEDIAN <= np.count_nonzero(found) < _RETRY_SHARE * len(self):
            # The guess was poor. The points that were found show by how much.
            try_again(guesses + median((pixels - guesses)[found]))
        missed = (~found).nonzero()[0]
        pixels[missed], correlation = flow.refine_flow(
            before[0], after[0], self.pixels.take(missed, 0), flowed.take(missed, 0)
        )
        warps[missed], scores[missed] = self.warps.take(missed, 0), 0.0
        found[missed] = correlation > _MIN_FLOW_CORRELATION
        measurements = lens.measure(pixels)
        found &= np.isfinite(measurements[:, 0]) & inside_border(pixels, after[0].shape)
        moved = Tracks(**vars(self))
        moved.pixels, moved.rays, moved.measurements = pixels, rays_of(measurements), measurements
        moved.warps, moved.scores = warps, scores
        return moved[found], rays_of(self.measurements.compress(found, 0))

    def _align(
        self, before: list[Array], after: list[Array], guesses: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        """Run flow, then template alignment: flow's pixels, the aligned pixels, warps, scores, and
        the success mask."""
        flowed = flow.flow(before, after, self.pixels, guesses)
        aligned = patches.align(after[0], self.templates, flowed, self.warps)
        return flowed, *aligned, accepted_alignments(flowed, *aligned, MIN_CORRELATION)

    def update_inverse_distances(self, old_rays: Array, after_from_before: Array) -> None:
        """Improve the rough distances by the parallax since the previous frame."""
        # The old value counts as much as a step that gives the typical point 0.1 degrees.
        typical = float(self.inverse_distances.sum()) / max(len(self), 1)
        self.inverse_distances = inverse_distances_from_parallax(
            self.inverse_distances,
            (0.002 / max(typical, 1e-9)) ** 2,
            rays_of(self.measurements),
            old_rays,
            after_from_before,
        )

    def set_inverse_distances(self, pose: Array) -> None:
        """Set the inverse distance of each triangulated track, as seen from `pose`."""
        write_inverse_distances(self.positions, pose[:3, 3].copy(), self.inverse_distances)

    def recalibrate(self, before: Rig, after: Rig) -> None:
        """Replace the measurements and rays by those of another calibration."""
        self.measurements = remeasure(self.measurements, before, after)
        self.rays = remeasure_rays(self.rays, before.camera, after.camera)
        self.keyframe_rays = remeasure_rays(self.keyframe_rays, before.camera, after.camera)

    def mark_keyframe(self) -> None:
        """Record the current rays and inverse distances as those of the last keyframe."""
        self.keyframe_rays = rays_of(self.measurements)
        located = self.located
        if np.count_nonzero(located) >= _MIN_FOR_MEDIAN:
            typical = median(self.inverse_distances[located])
        else:
            known = self.keyframe_inverse_distances[self.keyframe_inverse_distances > 0]
            typical = np.median(known) if len(known) else 1.0
        self.keyframe_inverse_distances = np.where(located, self.inverse_distances, typical)

    def locate_by_depth(self, pose: Array) -> None:
        """Give a position to the tracks that have none but were measured with a depth."""
        rows = np.flatnonzero(~self.located & has_depth(self.measurements))
        if not len(rows):
            return
        points = points_of(self.measurements[rows])
        self.positions[rows] = transform(pose, points)
        self.inverse_distances[rows] = 1 / np.linalg.norm(points, axis=1)

    def renew_templates(self, image: Array) -> Array:
        """Cut new templates where the appearance has changed too much; return their mask."""
        stale = ~warp_scale_below(self.warps, _RENEW_WARP_SCALE) | (
            self.scores < _RENEW_CORRELATION
        )
        self.templates[stale] = patches.cut_templates(image, self.pixels[stale])
        self.warps[stale] = np.eye(2)
        return stale


class TrackDetector:
    """Starts tracks at new corners, and gives out their ids."""

    def __init__(self, lens: Lens) -> None:
        self.lens = lens
        self._next_id = 0
        self.budget = FeatureBudget()

    @property
    def spacing_px(self) -> float:
        area_px = self.lens.camera.width * self.lens.camera.height
        return _PACKING * math.sqrt(area_px / self.budget.scaled(TARGET_TRACKS))

    def within_budget(self, tracks: Tracks, shape: tuple[int, ...]) -> Tracks:
        """Thin the tracks evenly if the feature budget has fallen, keeping triangulated and old
        ones first."""
        count = self.budget.scaled(TARGET_TRACKS)
        if self.budget.share == 1 or len(tracks) <= self.budget.scaled(MAX_TRACKS):
            return tracks
        order, pixels = np.lexsort((tracks.ids, ~tracks.located)), tracks.pixels
        apart = spread_out(pixels[order], pixels[:0], shape, 0.7 * self.spacing_px, count)
        return tracks[np.sort(order[apart])]

    def empty(self) -> Tracks:
        return Tracks.start(0, np.zeros((2, 2), np.uint8), np.zeros((0, 2)), self.lens)

    def detect(self, image: Array, others: Tracks | None = None) -> Tracks:
        """New tracks where the image has none of the others."""
        taken = others.pixels if others else np.zeros((0, 2))
        count = self.budget.scaled(TARGET_TRACKS) - len(taken)
        pixels = detect_corners(image, taken, self.spacing_px, count)
        new = Tracks.start(self._next_id, image, pixels, self.lens)
        self._next_id += len(new)
        if others and new:  # a new point is probably as far as its nearest neighbour
            new.inverse_distances = others.inverse_distances[nearest(new.pixels, taken)[0]]
        return new


def median(values: Array) -> Any:
    """The median along the first axis, at a tenth of NumPy's overhead."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def find_rows(ids: Array, among: Array) -> Array:
    """The row of each id in `among`, or -1."""
    return _find_rows(np.ascontiguousarray(ids, np.int64), np.ascontiguousarray(among, np.int64))


@kernel
def _find_rows(ids: Array, among: Array) -> Array:
    """By a hash table with linear probing."""
    size = 16
    while size < 3 * len(among):
        size *= 2
    table, rows = np.zeros(size, dtype=np.int32), np.empty(len(ids), dtype=np.int64)
    for row in range(len(among)):
        slot = 40503 * among[row] & (size - 1)
        while table[slot]:
            slot = (slot + 1) & (size - 1)
        table[slot] = row + 1
    for i in range(len(ids)):
        slot = 40503 * ids[i] & (size - 1)
        while table[slot] and among[table[slot] - 1] != ids[i]:
            slot = (slot + 1) & (size - 1)
        rows[i] = table[slot] - 1
    return rows


@kernel
def nearest(pixels: Array, others: Array) -> tuple[Array, Array]:
    """The row of each pixel's nearest among the others, and its distance; infinite if none."""
    rows, distances = np.zeros(len(pixels), dtype=np.int64), np.empty(len(pixels))
    for i in range(len(pixels)):
        x, y, least = pixels[i, 0], pixels[i, 1], np.inf
        for j in range(len(others)):
            square = (others[j, 0] - x) ** 2 + (others[j, 1] - y) ** 2
            if square < least:
                rows[i], least = j, square
        distances[i] = math.sqrt(least)
    return rows, distances


@kernel
def warp_scale_below(warps: Array, max_scale: float) -> Array:
    """Which warps neither mirror, nor stretch or shrink any direction by this factor."""
    under = np.empty(len(warps), dtype=np.bool_)
    for i in range(len(warps)):
        a, b, c, d = warps[i, 0, 0], warps[i, 0, 1], warps[i, 1, 0], warps[i, 1, 1]
        # The singular values are the sum and the difference of these two.
        conformal = math.sqrt((a + d) * (a + d) + (c - b) * (c - b)) / 2
        anticonformal = math.sqrt((a - d) * (a - d) + (c + b) * (c + b)) / 2
        under[i] = (
            conformal + anticonformal < max_scale and conformal - anticonformal > 1 / max_scale
        )
    return under


@kernel
def accepted_alignments(
    starts: Array, pixels: Array, warps: Array, scores: Array, min_score: float
) -> Array:
    """Which alignments correlate well, stayed near their start and have a plausible warp."""
    accepted = warp_scale_below(warps, _MAX_WARP_SCALE)
    for i in range(len(pixels)):
        x, y = pixels[i, 0] - starts[i, 0], pixels[i, 1] - starts[i, 1]
        accepted[i] = accepted[i] and scores[i] > min_score and x * x + y * y < _MAX_JUMP_PX**2
    return accepted


@kernel
def inside_border(pixels: Array, shape: tuple[int, ...]) -> Array:
    """Which pixels have room for a template around them."""
    margin, inside = patches.RADIUS_PX + 1, np.empty(len(pixels), dtype=np.bool_)
    for i in range(len(pixels)):
        x, y = pixels[i, 0], pixels[i, 1]
        inside[i] = margin < x < shape[1] - 1 - margin and margin < y < shape[0] - 1 - margin
    return inside


@kernel
def write_inverse_distances(positions: Array, centre: Array, inverse_distances: Array) -> None:
    """Write each position's inverse distance from `centre`, skipping those that are NaN."""
    for i in range(len(positions)):
        x, y = positions[i, 0] - centre[0], positions[i, 1] - centre[1]
        z = positions[i, 2] - centre[2]
        if not math.isnan(x):
            inverse_distances[i] = 1 / math.sqrt(x * x + y * y + z * z)


@kernel
def moved_rays(rays: Array, inverse_distances: Array, after_from_before: Array) -> Array:
    """R r + n t: the direction in which each point is seen after the camera's motion."""
    moved = np.empty((len(rays), 3))
    for i in range(len(rays)):
        for j in range(3):
            total = after_from_before[j, 3] * inverse_distances[i]
            for k in range(3):
                total += after_from_before[j, k] * rays[i, k]
            moved[i, j] = total
    return moved


@kernel
def inverse_distances_from_parallax(
    old: Array, prior_weight: float, rays: Array, old_rays: Array, after_from_before: Array
) -> Array:
    """Each n >= 0 that minimises |ray x (R old_ray + n t)|^2 + prior_weight (n - old)^2."""
    new = np.zeros(len(old))
    rotated = moved_rays(old_rays, new, after_from_before)
    for i in range(len(old)):
        numerator, denominator = prior_weight * old[i], prior_weight
        for j in range(3):
            k = (j + 1) % 3
            lever = rays[i, j] * after_from_before[k, 3] - rays[i, k] * after_from_before[j, 3]
            numerator -= lever * (rays[i, j] * rotated[i, k] - rays[i, k] * rotated[i, j])
            denominator += lever * lever
        new[i] = max(numerator / denominator, 0.0)
    return new
