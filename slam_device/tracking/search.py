"""Finds landmarks of the local map that are not being followed."""

import numpy as np

from slam_core.arrays import Array
from slam_core.matching import match
from slam_core.ransac import locate_camera
from slam_core.sensors.lens import Lens
from slam_device.handover import LocalMap
from slam_device.tracking import patches
from slam_device.tracking.features import BORDER_PX, describe_at_many_scales, spread_out
from slam_device.tracking.tracks import Tracks, fits, stretches

_MIN_CORRELATION = 0.85  # stricter than for a point that flow vouches for
_MAX_STRETCH = 1.8
_MIN_RELOCALISATION_MATCHES = 15
_SAME_POINT_PX = 0.7


def untracked_in_view(
    local: LocalMap, tracks: Tracks, pose: Array, lens: Lens
) -> tuple[Array, Array]:
    """Rows of the local map that no track follows and that project into the image, and where."""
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


def find_again(
    local: LocalMap, rows: Array, pixels: Array, pose: Array, image: Array, lens: Lens
) -> Tracks:
    """Tracks for the landmarks whose templates, warped to this view, fit near `pixels`."""
    points = (local.positions[rows] - pose[:3, 3]) @ pose[:3, :3]
    tips = points[:, None] + local.template_axes[rows] @ pose[:3, :3]
    warps = lens.project(tips.reshape(-1, 3))[0].reshape(-1, 2, 2) - pixels[:, None]
    warps = warps.transpose(0, 2, 1)
    large, small = stretches(warps)
    similar = (large < _MAX_STRETCH) & (small > 1 / _MAX_STRETCH)
    rows, starts, templates = rows[similar], pixels[similar], local.templates[rows[similar]]
    pixels, warps, scores = patches.align(image, templates, starts, warps[similar])
    measurements = lens.measure(pixels)
    found = Tracks(
        local.landmarks[rows], pixels, measurements, templates, warps, scores,
        local.positions[rows], 1 / np.linalg.norm(points[similar], axis=1),
    )  # fmt: skip
    return found[fits(starts, pixels, warps, scores, _MIN_CORRELATION) & (measurements[:, 2] > 0)]


def fill_gaps(
    local: LocalMap,
    tracks: Tracks,
    pose: Array,
    image: Array,
    lens: Lens,
    spacing_px: float,
    attempts: int,
    random: np.random.Generator,
) -> Tracks:
    """Landmarks found again where the image has no track. Each call tries other ones."""
    rows, pixels = untracked_in_view(local, tracks, pose, lens)
    order = random.permutation(len(rows))
    order = order[
        spread_out(pixels.take(order, axis=0), tracks.pixels, image.shape, spacing_px, attempts)
    ]
    return find_again(local, rows[order], pixels[order], pose, image, lens)


def find_duplicates(
    local: LocalMap, tracks: Tracks, pose: Array, image: Array, lens: Lens
) -> tuple[Array, Tracks]:
    """Rows of tracks that sit on an older landmark, and the tracks of those landmarks."""
    rows, pixels = untracked_in_view(local, tracks, pose, lens)
    owners = np.full((image.shape[0] // 2 + 3, image.shape[1] // 2 + 3), -1, dtype=np.int32)
    x, y = (tracks.pixels / 2 + 0.5).astype(np.int64).T
    for dx, dy in ((0, 0), (-1, 0), (0, -1), (-1, -1)):
        owners[y + dy, x + dx] = np.arange(len(tracks))
    x, y = (pixels / 2).astype(np.int64).T
    under = owners[y, x]
    older = np.flatnonzero(under >= 0)
    older = older[local.landmarks[rows[older]] < tracks.ids[under[older]]]
    older = older[np.unique(under[older], return_index=True)[1]]
    found = find_again(local, rows[older], pixels[older], pose, image, lens)
    owner_of = dict(zip(local.landmarks[rows[older]].tolist(), under[older].tolist(), strict=True))
    duplicates = np.array([owner_of[landmark] for landmark in found.ids.tolist()], dtype=np.int64)
    same = np.hypot(*(found.pixels - tracks.pixels[duplicates]).T) < _SAME_POINT_PX
    return duplicates[same], found[same]


def relocalise(local: LocalMap, image: Array, lens: Lens, seed: int) -> Array | None:
    """A pose from descriptors alone, if enough of them agree on one."""
    pixels, descriptors = describe_at_many_scales(image)
    measurements = lens.measure(pixels)
    usable = np.isfinite(measurements[:, 0])
    features, rows = match(descriptors[usable], local.descriptors, local.landmarks)
    pose, inliers = locate_camera(
        local.positions[rows], measurements[usable][features], lens.focal_px, seed
    )
    return pose if inliers.sum() >= _MIN_RELOCALISATION_MATCHES else None
