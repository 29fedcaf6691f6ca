"""Matches a frame to the local map: by projection when tracking, by descriptor when lost."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.geometry import scale_of, transform
from slam_core.matching import match
from slam_core.ransac import solve_pnp_ransac
from slam_core.sensors.lens import Lens, rays_of
from slam_device.handover import LocalMap
from slam_device.tracking import patches
from slam_device.tracking.features import BORDER_PX, describe_at_many_scales, spread_out
from slam_device.tracking.shutter import RollingShutterLens
from slam_device.tracking.tracks import Tracks, accepted_alignments, find_rows, warp_scale_below

_MIN_CORRELATION = 0.85  # stricter than for a point that flow vouches for
_MAX_WARP_SCALE = 1.8
_BESIDE_PX = 2.0  # a landmark that projects this near a track may be the same point,
_SAME_POINT_PX = 0.7  # and is if it aligns this near
_BANDS = 1024


class View(NamedTuple):
    """A frame in which to search."""

    pose: Array
    image: Array
    lens: RollingShutterLens


def update_tracks(local: LocalMap, tracks: Tracks, change: Array) -> Tracks:
    """Give the tracks a new local map's positions; `change` is the similarity from the old map."""
    if not (kept := find_rows(tracks.ids, local.rejected) < 0).all():
        tracks = tracks[kept]
    rows, scale = find_rows(tracks.ids, local.landmarks), scale_of(change)
    positions = transform(change, tracks.positions)
    # Those with later ids were located by a depth, and are not yet mapped.
    positions[tracks.ids < local.landmark_count] = np.nan
    known = (rows >= 0).nonzero()[0]
    positions[known] = local.positions.take(rows[known], 0)
    return replace(
        tracks,
        positions=positions,
        inverse_distances=tracks.inverse_distances / scale,
        keyframe_inverse_distances=tracks.keyframe_inverse_distances / scale,
    )


def untracked_in_view(local: LocalMap, tracks: Tracks, view: View) -> tuple[Array, Array]:
    """Rows of the local map that no track follows and that project into the image, and where."""
    work.count("search")
    rows = (find_rows(local.landmarks, tracks.ids) < 0).nonzero()[0]
    work.count("projected_landmark", len(rows))
    pixels, inside = view.lens.project(local.positions.take(rows, 0), view.pose, BORDER_PX)
    return rows[inside], pixels.compress(inside, 0)


def align_landmarks(local: LocalMap, rows: Array, pixels: Array, view: View) -> Tracks:
    """Tracks for the landmarks whose templates, warped to this view, fit near `pixels`."""
    pose, image, lens = view
    tips = local.positions.take(rows, 0)[:, None] + local.template_axes.take(rows, 0)
    warps = lens.project(tips.reshape(-1, 3), pose)[0].reshape(-1, 2, 2) - pixels[:, None]
    warps = warps.transpose(0, 2, 1).copy()
    similar = warp_scale_below(warps, _MAX_WARP_SCALE).nonzero()[0]
    rows, starts, warps = rows[similar], pixels.take(similar, 0), warps.take(similar, 0)
    pixels, warps, scores = patches.align(image, local.templates.take(rows, 0), starts, warps)
    measurements = lens.lens.measure(pixels)
    good = accepted_alignments(starts, pixels, warps, scores, _MIN_CORRELATION)
    good = (good & (measurements[:, 2] > 0)).nonzero()[0]
    rows, measurements = rows[good], measurements.take(good, 0)
    found = Tracks(
        ids=local.landmarks[rows],
        pixels=pixels.take(good, 0),
        rays=rays_of(measurements),
        measurements=measurements,
        templates=local.templates.take(rows, 0),
        warps=warps.take(good, 0),
        scores=scores[good],
        positions=local.positions.take(rows, 0),
        inverse_distances=np.zeros(len(rows)),
        keyframe_rays=np.full((len(rows), 3), np.nan),
        keyframe_inverse_distances=np.zeros(len(rows)),
    )
    found.set_inverse_distances(pose)
    found.keyframe_inverse_distances[:] = found.inverse_distances
    lens.correct(found)
    return found


def search_by_projection(
    local: LocalMap,
    tracks: Tracks,
    view: View,
    spacing_px: float,
    attempts: int,
    random: np.random.Generator,
) -> Tracks:
    """New tracks for a random choice of landmarks that project where the image has no track."""
    rows, pixels = untracked_in_view(local, tracks, view)
    order = random.permutation(len(rows))
    order = order[
        spread_out(
            pixels.take(order, axis=0), tracks.pixels, view.image.shape, spacing_px, attempts
        )
    ]
    return align_landmarks(local, rows[order], pixels[order], view)


def find_duplicates(local: LocalMap, tracks: Tracks, view: View) -> tuple[Array, Tracks]:
    """Rows of tracks that sit on an older landmark, and the tracks of those landmarks."""
    rows, pixels = untracked_in_view(local, tracks, view)
    older = older_landmarks(tracks.ids, tracks.pixels, local.landmarks[rows], pixels)
    owners = (older >= 0).nonzero()[0]
    rows, pixels = rows[older[owners]], pixels.take(older[owners], 0)
    found = align_landmarks(local, rows, pixels, view)
    duplicates = owners[find_rows(found.ids, local.landmarks[rows])]
    same = np.hypot(*(found.pixels - tracks.pixels.take(duplicates, 0)).T) < _SAME_POINT_PX
    return duplicates[same], found[same]


@kernel
def older_landmarks(ids: Array, pixels: Array, landmarks: Array, projections: Array) -> Array:
    """For each track, the row of the oldest landmark that projects beside it, if that is older
    than its own; else -1. `landmarks` rise."""
    # The tracks are chained by their band of the image.
    first, following = np.full(_BANDS, -1), np.empty(len(ids), dtype=np.int64)
    for i in range(len(ids)):
        band = int(pixels[i, 0] / _BESIDE_PX) % _BANDS
        first[band], following[i] = i, first[band]
    older = np.full(len(ids), -1)
    for row in range(len(landmarks)):
        x, y = projections[row, 0], projections[row, 1]
        for band in range(int(x / _BESIDE_PX) - 1, int(x / _BESIDE_PX) + 2):
            i = first[band % _BANDS]
            while i >= 0:
                is_beside = max(abs(pixels[i, 0] - x), abs(pixels[i, 1] - y)) < _BESIDE_PX
                if is_beside and older[i] < 0 and landmarks[row] < ids[i]:
                    older[i] = row
                    break
                i = following[i]
            if i >= 0:
                break
    return older


class Query(NamedTuple):
    """The descriptors of a frame whose pose is not known at all."""

    measurements: Array
    descriptors: Array

    @classmethod
    def of(cls, image: Array, lens: Lens) -> "Query":
        pixels, descriptors = describe_at_many_scales(image)
        measurements = lens.measure(pixels)
        usable = np.isfinite(measurements[:, 0])
        return cls(measurements[usable], descriptors[usable])

    def locate(self, local: LocalMap, focal_px: float, seed: int, min_inliers: int) -> Array | None:
        """The pose from descriptor matching and PnP RANSAC; None with too few inliers."""
        features, rows = match(self.descriptors, local.descriptors, local.landmarks)
        differing = np.bitwise_count(self.descriptors[features] ^ local.descriptors[rows])
        order = np.argsort(differing.sum(axis=1), kind="stable")
        points, measurements = local.positions[rows[order]], self.measurements[features[order]]
        pose, inliers = solve_pnp_ransac(points, measurements, focal_px, seed, best_first=True)
        return pose if inliers.sum() >= min_inliers else None
