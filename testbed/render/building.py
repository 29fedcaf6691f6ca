"""One storey of six rooms around a corridor. Any number of walks can share it.

y = 12 +---------+---------+---------+
       |   lab     meeting   library |
     7 +--  -----+---------+-----  --+
       |           corridor          |
     5 +--  -----+------  -+-----  --+
       |  lobby    office     store  |
     0 +---------+---------+---------+
     x = 0       7         14        21
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from slam_core.arrays import Array
from testbed.render.room import FACE_AXES, Room, face_texels, floor_up, textured_room
from testbed.render.scenario import Effects
from testbed.render.textures import TEXEL_M, cover, paint, plaster, tiles

_HEIGHT_M = 2.7
_LINING_M = 0.06  # each room has its own walls, so a wall between two is twice this
_DOOR_WIDTH_M, _DOOR_HEIGHT_M = 1.4, 2.1
_ROOMS = {  # low and high corners on the plan
    "lobby": ((0, 0), (7, 5)),
    "office": ((7, 0), (14, 5)),
    "store": ((14, 0), (21, 5)),
    "corridor": ((0, 5), (21, 7)),
    "lab": ((0, 7), (7, 12)),
    "meeting": ((7, 7), (14, 12)),
    "library": ((14, 7), (21, 12)),
}
# Walks go in straight lines between these places, and the furniture leaves those lines free.
PLACES = {
    "lobby": (2.5, 2.5),
    "office": (11.5, 2.5),
    "store": (18.5, 2.5),
    "west": (2.5, 6.0),
    "middle": (11.5, 6.0),
    "east": (18.5, 6.0),
    "lab": (2.5, 9.5),
    "meeting": (10.5, 9.5),
    "library": (18.5, 9.5),
}
_DOORS = np.array(
    [(x, y) for x in (7, 14) for y in (2.5, 9.5)]
    + [(x, y) for x in (2.5, 18.5) for y in (5, 7)]
    + [(11.5, 5)]
)
_FURNITURE_PER_ROOM = 7
_FURNITURE_M = ((0.6, 0.35, 0.5), (1.6, 0.8, 2.0))  # least and most: width, depth, height
_DOOR_CLEARANCE_M = 1.1  # from its middle
_SKIRTING_M = 0.1
_FLOOR_CONTRAST = 0.4
_BLANK = (64, 64)  # the smallest texture, for faces that are hidden or of one shade

_Material = Callable[[int, int, np.random.Generator], Array]
_Part = tuple[Array, dict[int, _Material]]  # a box, and the material of each face that has one


def build_building(seed: int, effects: Effects) -> Room:
    """The seed chooses the furniture and the textures; the plan is always the same."""
    generator = np.random.default_rng(seed)
    corners = np.array(list(_ROOMS.values()), float)
    shell = np.array([[*corners.min(axis=(0, 1)), 0], [*corners.max(axis=(0, 1)), _HEIGHT_M]])
    parts: list[_Part] = [(shell + np.array([[-1], [1]]), {})]
    wall = partial(_wall, plain=effects.plain_walls, repeated=effects.repeated_patterns)
    for name, (low, high) in zip(_ROOMS, corners, strict=True):
        floor = np.array([[*low, -_LINING_M], [*high, 0]])
        parts.append((floor, {5: partial(tiles, contrast=_FLOOR_CONTRAST)}))
        parts.append((floor + np.array([0, 0, _HEIGHT_M + _LINING_M]), {4: plaster}))
        parts += _walls(low, high, wall)
        if name != "corridor":
            sides = dict.fromkeys((0, 1, 2, 3, 5), paint)
            parts += [(box, dict(sides)) for box in _furniture(low, high, generator)]
    textures = [
        _texture(box[1] - box[0], axis, materials.get(face), generator)
        for box, materials in parts
        for face, axis in enumerate(FACE_AXES)
    ]
    return textured_room(np.array([box for box, _ in parts]), textures)


def _texture(
    size_m: Array, axis: int, material: _Material | None, generator: np.random.Generator
) -> Array:
    if material is None:
        return np.full(_BLANK, 90 + 20 * axis, np.uint8)
    texture = np.empty(face_texels(size_m, axis)[::-1], np.uint8)
    view = floor_up(texture, axis)
    view[:] = material(view.shape[1], view.shape[0], generator)
    return texture


def _wall(
    width: int, height: int, generator: np.random.Generator, plain: float, repeated: float
) -> Array:
    texture = paint(width, height, generator)
    cover(texture, plain, repeated, generator)
    texture[: round(_SKIRTING_M / TEXEL_M)] = 70
    return texture


def _walls(low: Array, high: Array, material: _Material) -> Iterator[_Part]:
    """A room's four walls, in pieces beside and above its doors."""
    for across, along in ((0, 1), (1, 0)):
        for side, plane in enumerate((low[across], high[across])):
            doors = np.sort(_DOORS[_DOORS[:, across] == plane, along])
            doors = doors[(doors > low[along]) & (doors < high[along])]
            posts = (doors[:, None] + np.array([-0.5, 0.5]) * _DOOR_WIDTH_M).ravel()
            ends = [low[along], *posts, high[along]]
            for piece in range(len(ends) - 1):
                above_door = piece % 2
                box = np.empty((2, 3))
                box[:, across] = plane + (np.array([0, 1]) - side) * _LINING_M
                box[:, along] = ends[piece : piece + 2]
                box[:, 2] = above_door * _DOOR_HEIGHT_M, _HEIGHT_M
                yield box, {2 * across + 1 - side: plaster if above_door else material}


def _furniture(low: Array, high: Array, generator: np.random.Generator) -> list[Array]:
    """Boxes from desks to cupboards with their backs to a wall, clear of the doors."""
    boxes: list[Array] = []
    for _ in range(100 * _FURNITURE_PER_ROOM):
        width, depth, height = generator.uniform(*_FURNITURE_M)
        across, side = generator.integers(2, size=2)
        size = np.array([width, depth] if across else [depth, width])
        limits = (low + _LINING_M, high - _LINING_M - size)
        near = generator.uniform(*limits)
        near[across] = limits[side][across]
        far = near + size
        to_doors_m = np.linalg.norm(_DOORS - np.clip(_DOORS, near, far), axis=1)
        touches = any(np.all((near < box[1, :2]) & (far > box[0, :2])) for box in boxes)
        if to_doors_m.min() >= _DOOR_CLEARANCE_M and not touches:
            boxes.append(np.array([[*near, 0], [*far, height]]))
        if len(boxes) == _FURNITURE_PER_ROOM:
            break
    return boxes
