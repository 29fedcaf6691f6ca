"""Surfaces that are hard for SLAM: bare plaster, and patterns that repeat."""

import numpy as np

from slam_core.arrays import Array
from testbed.render.scene.texture import TEXEL_M, paint, smooth_noise

_PANEL_M = 1.2  # a wall is covered in upright strips of about this width
_PLASTER_GRAIN = ((0.05, 1.0), (1.5, 5.0))  # size in metres, strength in grey levels
_MOTIF_M = (0.3, 0.6)
_JOINT_M = 0.012
_TILE_SPREAD = 0.03  # no two tiles are of quite the same shade


def cover(wall: Array, plain: float, repeated: float, generator: np.random.Generator) -> None:
    """Plaster over a share of an upright texture, and tile another, in strips chosen at random."""
    if not plain and not repeated:
        return
    height, width = wall.shape
    count = max(round(width * TEXEL_M / _PANEL_M), 1)
    # Evenly spread lots keep the shares on a short wall too.
    lots = (generator.permutation(count) + generator.random()) / count
    lots = lots[np.arange(width) * count // width]
    if (bare := lots < plain).any():
        np.copyto(wall, plaster(width, height, generator), where=bare)
    if (tiled := lots >= 1 - repeated).any():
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
