"""A room around a path, with furniture clear of it, and a texture pyramid on every face."""

from typing import NamedTuple

import cv2
import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.render.textures import TEXEL_M, cover, paint

LEVELS = 7  # the coarsest texel is 26 cm
FACE_AXES = (0, 0, 1, 1, 2, 2)
_WALL_DISTANCE_M = 2.0
_FLOOR_DISTANCE_M = 0.8
_CEILING_DISTANCE_M = 1.2
_CLEARANCE_M = 0.8  # between the path and the furniture
_WALL_M_PER_BOX = 2.0
_MAX_BOXES = 30
_MAX_SURFACE_M2 = 5000  # 400 MB of texture; EuRoC's MH_05 needs about 1,500


class Room(NamedTuple):
    """Boxes along the world's axes: the first is the room, the others stand in it.

    Face `6 * box + 2 * axis + side` lies across `axis`, at the box's low (0) or high (1) side. Its
    texture starts at the box's low corner, and runs along the next two axes in cyclic order.
    """

    boxes: Array  # (n, 2, 3): low and high corners
    texels: Array  # every level of every face, flat
    layout: Array  # (faces, LEVELS, 3): start in `texels`, width, height


def build_room(path: Array, seed: int, plain: float = 0.0, repeated: float = 0.0) -> Room:
    """A room for camera positions (n, 3) in a world whose z axis points up.

    The shares `plain` and `repeated` of its walls, floor and ceiling are bare or patterned.
    """
    generator = np.random.default_rng(seed)
    low = path.min(axis=0) - np.array([_WALL_DISTANCE_M, _WALL_DISTANCE_M, _FLOOR_DISTANCE_M])
    high = path.max(axis=0) + np.array([_WALL_DISTANCE_M, _WALL_DISTANCE_M, _CEILING_DISTANCE_M])
    size = high - low
    if 2 * size @ np.roll(size, 1) > _MAX_SURFACE_M2:
        raise InputError(
            "the motion needs a room of {:.0f} x {:.0f} x {:.0f} m, ".format(*size)
            + f"and the limit is {_MAX_SURFACE_M2:,} m2 of surface; is the ground truth in metres?"
        )
    boxes = np.array([(low, high), *_furniture(low, high, path, generator)])
    textures = [
        paint(*face_texels(size, axis), generator)
        for size in boxes[:, 1] - boxes[:, 0]
        for axis in FACE_AXES
    ]
    for face, axis in enumerate(FACE_AXES):
        cover(floor_up(textures[face], axis), plain, repeated, generator)
    return textured_room(boxes, textures)


def textured_room(boxes: Array, textures: list[Array]) -> Room:
    """A room with a mipmap of each face's texture, whose sides must halve `LEVELS - 1` times."""
    levels = []
    for texture in textures:
        levels.append(texture)
        for _ in range(LEVELS - 1):
            levels.append(
                cv2.resize(levels[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
            )
    starts = np.cumsum([0] + [level.size for level in levels[:-1]])
    layout = np.column_stack([starts, [level.shape[::-1] for level in levels]])
    texels = np.concatenate([level.ravel() for level in levels])
    return Room(boxes, texels, layout.reshape(-1, LEVELS, 3))


def face_texels(size_m: Array, axis: int) -> tuple[int, int]:
    """The width and height of the texture on a box's face across `axis`."""
    return _texels(size_m[(axis + 1) % 3]), _texels(size_m[(axis + 2) % 3])


def floor_up(texture: Array, axis: int) -> Array:
    """A view of a face's texture in which a wall's rows are level, from the floor up."""
    return texture.T if axis == 1 else texture


def _texels(length_m: float) -> int:
    coarsest = 2 ** (LEVELS - 1)
    return coarsest * max(int(np.ceil(length_m / TEXEL_M / coarsest)), 2)


def _furniture(
    low: Array, high: Array, path: Array, generator: np.random.Generator
) -> list[tuple[Array, Array]]:
    """Boxes from crates to cupboards on the floor, none touching another."""
    wanted = min(int(2 * np.sum((high - low)[:2]) / _WALL_M_PER_BOX), _MAX_BOXES)
    boxes: list[tuple[Array, Array]] = []
    for _ in range(100 * wanted):
        size = generator.uniform((0.35, 0.35, 0.4), (1.2, 1.2, min(2.4, high[2] - low[2] - 0.3)))
        near = np.append(generator.uniform(low[:2], (high - size)[:2]), low[2])
        far = near + size
        clearance_m = np.linalg.norm(path - np.clip(path, near, far), axis=1).min()
        touches = any(np.all((near < other[1] + 0.2) & (far > other[0] - 0.2)) for other in boxes)
        if clearance_m >= _CLEARANCE_M and not touches:
            boxes.append((near, far))
        if len(boxes) == wanted:
            break
    return boxes
