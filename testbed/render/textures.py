"""Textures: random shapes with corners at every scale, bare plaster, and repeating tiles."""

import cv2
import numpy as np

from slam_core.arrays import Array

TEXEL_M = 0.004  # one pixel of a EuRoC camera at 1.8 m
_RADII_M = (0.012, 0.6)
_SHAPES_PER_M2 = 330
# The number of shapes above a radius falls with this power of it. At 2, every scale covers the same
# area, as in natural images.
_SIZE_EXPONENT = 2.0
_CALM_SHARE = 0.25  # of the surface keeps only its larger shapes, as walls and doors do
_CALM_PATCH_M = 0.7
_LIGHT_PATCH_M = 2.5
_GRAIN = ((0.016, 3.0), (0.064, 5.0), (0.25, 8.0))  # size in metres, strength in grey levels
_SUBTEXEL_BITS = 4

_PANEL_M = 1.2  # a wall is covered in upright strips of about this width
_PLASTER_GRAIN = ((0.05, 1.0), (1.5, 5.0))  # size in metres, strength in grey levels
_MOTIF_M = (0.3, 0.6)
_JOINT_M = 0.012
_TILE_SPREAD = 0.03  # no two tiles are of quite the same shade


def paint(width: int, height: int, generator: np.random.Generator) -> Array:
    """An 8-bit texture of the given size in texels, with its lighting baked in."""
    canvas = np.full((height, width), generator.integers(90, 170), np.uint8)
    for corners, shade in zip(*_shapes(width, height, generator), strict=True):
        cv2.fillConvexPoly(canvas, corners, shade, cv2.LINE_8, _SUBTEXEL_BITS)
    texture = cv2.GaussianBlur(canvas, (3, 3), 0.6).astype(np.float32)
    for size_m, strength in _GRAIN:
        texture += strength * smooth_noise(width, height, size_m, generator)
    light = generator.uniform(0.7, 1.0) + 0.15 * smooth_noise(
        width, height, _LIGHT_PATCH_M, generator
    )
    return np.clip(texture * np.clip(light, 0.45, 1.1), 0, 255).astype(np.uint8)


def _shapes(width: int, height: int, generator: np.random.Generator) -> tuple[Array, list[int]]:
    """Quadrilaterals (n, 4, 2) in fixed point and their shades, roughly the largest first."""
    count = int(_SHAPES_PER_M2 * width * height * TEXEL_M**2) + 1
    smallest, largest = np.array(_RADII_M) / TEXEL_M
    shares = generator.uniform((smallest / largest) ** _SIZE_EXPONENT, 1, count)
    radii = smallest * shares ** (-1 / _SIZE_EXPONENT)
    centres = generator.uniform(0, (width, height), (count, 2))
    calm = smooth_noise(width, height, _CALM_PATCH_M, generator)
    in_calm = calm[*centres.astype(int).T[::-1]] < np.quantile(calm[::16, ::16], _CALM_SHARE)
    kept = ~in_calm | (radii > 4 * smallest)

    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * 0.85
    axis_aligned = generator.random((count, 1)) < 0.35  # like posters, labels and shelves
    corners = square + generator.uniform(-0.6, 0.6, (count, 4, 2)) * ~axis_aligned[:, :, None]
    aspect = np.exp(generator.normal(0, 0.4, (count, 1)))
    rotation = np.exp(1j * generator.uniform(0, np.pi, (count, 1)) * ~axis_aligned)
    points = (corners[..., 0] * aspect + 1j * corners[..., 1] / aspect) * rotation * radii[:, None]
    corners = np.stack([points.real, points.imag], axis=-1) + centres[:, None]

    order = np.argsort(-radii * np.exp(generator.normal(0, 0.5, count)))
    order = order[kept[order]]
    shades = 15 + 225 * generator.beta(1.6, 1.6, len(order))
    return (corners[order] * 2**_SUBTEXEL_BITS).astype(np.int32), shades.astype(int).tolist()


def smooth_noise(width: int, height: int, size_m: float, generator: np.random.Generator) -> Array:
    """Noise of about unit strength, in blotches of the given size."""
    cell = size_m / TEXEL_M
    coarse = generator.standard_normal((int(height / cell) + 2, int(width / cell) + 2), np.float32)
    return cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)


def cover(wall: Array, plain: float, repeated: float, generator: np.random.Generator) -> None:
    """Plaster over one share of a wall and tile another, in vertical strips chosen at random."""
    if not plain and not repeated:
        return
    height, width = wall.shape
    count = max(round(width * TEXEL_M / _PANEL_M), 1)
    # Stratified draws keep the shares on a short wall too.
    draws = (generator.permutation(count) + generator.random()) / count
    draws = draws[np.arange(width) * count // width]
    if (bare := draws < plain).any():
        np.copyto(wall, plaster(width, height, generator), where=bare)
    if (tiled := draws >= 1 - repeated).any():
        np.copyto(wall, tiles(width, height, generator), where=tiled)


def plaster(width: int, height: int, generator: np.random.Generator) -> Array:
    """An 8-bit texture with no corners: its grain is weaker than a camera's noise."""
    texture = np.full((height, width), generator.uniform(130, 180), np.float32)
    for size_m, strength in _PLASTER_GRAIN:
        texture += strength * smooth_noise(width, height, size_m, generator)
    return texture.astype(np.uint8)


def tiles(width: int, height: int, generator: np.random.Generator, contrast: float = 0.7) -> Array:
    """An 8-bit texture of square tiles that all bear one motif, with dark joints."""
    side, joint = round(generator.uniform(*_MOTIF_M) / TEXEL_M), round(_JOINT_M / TEXEL_M)
    motif = paint(side, side, generator).astype(np.float32)
    motif = generator.uniform(100, 160) + contrast * (motif - motif.mean())
    motif[:joint] = motif[:, :joint] = 60
    rows, columns = height // side + 1, width // side + 1
    shades = 1 + _TILE_SPREAD * generator.standard_normal((rows, 1, columns, 1), np.float32)
    texture = (shades * motif[:, None]).reshape(rows * side, columns * side)
    return np.clip(texture[:height, :width], 0, 255).astype(np.uint8)
