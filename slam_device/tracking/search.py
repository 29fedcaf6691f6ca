"""Matches a frame to the local map: by projection when tracking, by descriptor when lost."""

from typing import NamedTuple

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import scale_of, transform
from slam_core.matching import match
from slam_core.ransac import solve_pnp_ransac
from slam_core.sensors.lens import Lens
from slam_device.handover import LocalMap
from slam_device.tracking import patches
from slam_device.tracking.features import BORDER_PX, describe_at_many_scales, spread_out
from slam_device.tracking.shutter import RollingShutterLens
from slam_device.tracking.tracks import Tracks, accepted_alignments, warp_scale_below

_MIN_CORRELATION = 0.85  # stricter than for a point that flow vouches for
_MAX_WARP_SCALE = 1.8
_MIN_RELOCALISATION_MATCHES = 15
_SAME_POINT_PX = 0.7


class View(NamedTuple):
    """A frame in which to search."""

    pose: Array
    image: Array
    lens: RollingShutterLens


def update_tracks(local: LocalMap, tracks: Tracks, change: Array) -> Tracks:
    """Give the tracks a new local map's positions; `change` is the similarity from the old map."""
    tracks = tracks[~np.isin(tracks.ids, local.rejected, kind="sort")]
    rows, known = look_up(local, tracks.ids)
    unmapped = tracks.ids >= local.landmark_count  # located by a depth, and not yet mapped
    tracks.positions = np.where(unmapped[:, None], transform(change, tracks.positions), np.nan)
    tracks.positions[known] = local.positions[rows[known]]
    tracks.inverse_distances /= scale_of(change)
    tracks.keyframe_inverse_distances /= scale_of(change)
    return tracks


def untracked_in_view(local: LocalMap, tracks: Tracks, view: View) -> tuple[Array, Array]:
    """Rows of the local map that no track follows and that project into the image, and where."""
    pose, _, lens = view
    work.count("search")
    work.count("projected_landmark", len(local.positions))
    pixels, wanted = lens.project((local.positions - pose[:3, 3]) @ pose[:3, :3], BORDER_PX)
    rows, known = look_up(local, tracks.ids)
    wanted[rows[known]] = False
    return np.flatnonzero(wanted), pixels[wanted]


def look_up(local: LocalMap, ids: Array) -> tuple[Array, Array]:
    """The row of each landmark in the local map, and whether it is there at all."""
    if not len(local.landmarks):
        return np.zeros(len(ids), dtype=np.int64), np.zeros(len(ids), dtype=bool)
    rows = np.minimum(np.searchsorted(local.landmarks, ids), len(local.landmarks) - 1)
    return rows, local.landmarks[rows] == ids


def align_landmarks(local: LocalMap, rows: Array, pixels: Array, view: View) -> Tracks:
    """Tracks for the landmarks whose templates, warped to this view, fit near `pixels`."""
    pose, image, lens = view
    points = (local.positions[rows] - pose[:3, 3]) @ pose[:3, :3]
    tips = points[:, None] + local.template_axes[rows] @ pose[:3, :3]
    warps = lens.project(tips.reshape(-1, 3))[0].reshape(-1, 2, 2) - pixels[:, None]
    warps = warps.transpose(0, 2, 1)
    similar = warp_scale_below(warps, _MAX_WARP_SCALE)
    rows, starts, templates = rows[similar], pixels[similar], local.templates[rows[similar]]
    pixels, warps, scores = patches.align(image, templates, starts, warps[similar])
    inverse_distances = 1 / np.linalg.norm(points[similar], axis=1)
    measurements = lens.measure(pixels, inverse_distances)
    found = Tracks(
        ids=local.landmarks[rows],
        pixels=pixels,
        measurements=measurements,
        templates=templates,
        warps=warps,
        scores=scores,
        positions=local.positions[rows],
        inverse_distances=inverse_distances,
        keyframe_rays=np.full((len(rows), 3), np.nan),
        keyframe_inverse_distances=inverse_distances.copy(),
    )
    return found[
        accepted_alignments(starts, pixels, warps, scores, _MIN_CORRELATION)
        & (measurements[:, 2] > 0)
    ]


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
    owners = np.full(
        (view.image.shape[0] // 2 + 3, view.image.shape[1] // 2 + 3), -1, dtype=np.int32
    )
    x, y = (tracks.pixels / 2 + 0.5).astype(np.int64).T
    for dx, dy in ((0, 0), (-1, 0), (0, -1), (-1, -1)):
        owners[y + dy, x + dx] = np.arange(len(tracks))
    x, y = (pixels / 2).astype(np.int64).T
    under = owners[y, x]
    older = np.flatnonzero(under >= 0)
    older = older[local.landmarks[rows[older]] < tracks.ids[under[older]]]
    older = older[np.unique(under[older], return_index=True)[1]]
    found = align_landmarks(local, rows[older], pixels[older], view)
    owner_of = dict(zip(local.landmarks[rows[older]].tolist(), under[older].tolist(), strict=True))
    duplicates = np.array([owner_of[landmark] for landmark in found.ids.tolist()], dtype=np.int64)
    same = np.hypot(*(found.pixels - tracks.pixels[duplicates]).T) < _SAME_POINT_PX
    return duplicates[same], found[same]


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

    def locate(self, local: LocalMap, focal_px: float, seed: int) -> Array | None:
        """The pose from descriptor matching and PnP RANSAC; None with too few inliers."""
        features, rows = match(self.descriptors, local.descriptors, local.landmarks)
        points, measurements = local.positions[rows], self.measurements[features]
        pose, inliers = solve_pnp_ransac(points, measurements, focal_px, seed)
        return pose if inliers.sum() >= _MIN_RELOCALISATION_MATCHES else None
