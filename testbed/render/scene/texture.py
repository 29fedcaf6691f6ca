"""Textures that never repeat and have corners at every scale: overlapping random shapes."""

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
    upright = generator.random((count, 1)) < 0.35  # like posters, labels and shelves
    corners = square + generator.uniform(-0.6, 0.6, (count, 4, 2)) * ~upright[:, :, None]
    stretch = np.exp(generator.normal(0, 0.4, (count, 1)))
    turn = np.exp(1j * generator.uniform(0, np.pi, (count, 1)) * ~upright)
    points = (corners[..., 0] * stretch + 1j * corners[..., 1] / stretch) * turn * radii[:, None]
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
