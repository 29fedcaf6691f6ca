"""People who walk to and fro through the camera's view, each made of a few textured boxes."""

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Array
from testbed.render.room import FACE_AXES, Room, face_texels, textured_room
from testbed.render.textures import paint
from testbed.text.numeric_table import interpolate

# Trunk, head and two legs: the low and high corners in metres, from the floor under the person.
_PARTS = np.array(
    [
        [(-0.22, -0.22, 0.80), (0.22, 0.22, 1.52)],
        [(-0.10, -0.10, 1.52), (0.10, 0.10, 1.75)],
        [(-0.19, -0.19, 0.00), (0.02, 0.02, 0.80)],
        [(-0.02, -0.02, 0.00), (0.19, 0.19, 0.80)],
    ]
)
_SWINGS_S = np.array([0.0, 0.03, 0.15, -0.15])  # each part leads by up to this much walking time
_STRIDE_M = 1.3
_SIZES = (0.9, 1.1)
_SPEEDS_MPS = (0.3, 1.4)
_AHEAD_M = (0.9, 2.2)  # of the camera, where a person turns round or stops
_ASIDE_M = (0.3, 1.5)
_PAUSE_SHARE, _PAUSES_S = 0.3, (0.5, 3.0)
_CLEARANCE_M = 0.75  # between the camera and a person's axis
_WALL_DISTANCE_M = 0.3
_STEP_S = 0.05
_SMOOTHING_STEPS = 9  # so that nobody starts or turns in an instant


@dataclass(frozen=True)
class Movers:
    """A room whose last boxes move. `corners` (times, boxes * 6) are theirs at `times_s`."""

    room: Room
    times_s: Array
    corners: Array

    def room_at(self, time_s: float) -> Room:
        """The room with everyone where they are at this time."""
        times_s = np.clip([time_s], self.times_s[0], self.times_s[-1])
        moving = interpolate(times_s, self.times_s, self.corners).reshape(-1, 2, 3)
        return self.room._replace(boxes=np.concatenate([self.room.boxes[: -len(moving)], moving]))


def add_movers(room: Room, count: int, frame_times_s: Array, poses: Array, seed: int) -> Movers:
    """`count` people in a room, who keep near the view of a camera with these poses."""
    times_s = frame_times_s[0] + _STEP_S * np.arange(np.ptp(frame_times_s) // _STEP_S + 2)
    views = np.column_stack([poses[:, :2, 3], poses[:, :2, 2]])
    views = np.column_stack([np.interp(times_s, frame_times_s, each) for each in views.T])
    corners, textures = [], []
    for person in range(count):
        generator = np.random.default_rng([seed, 4, person])
        parts = _PARTS * generator.uniform(*_SIZES)
        textures += [
            paint(*face_texels(high - low, axis), generator)
            for low, high in parts
            for axis in FACE_AXES
        ]
        path = _walk(views[:, :2], views[:, 2:], room.boxes[0, :, :2], generator)
        corners.append(parts + _part_offsets(path, room.boxes[0, 0, 2])[:, :, None])
    moving = np.concatenate(corners, axis=1)
    people = textured_room(moving[0], textures)
    people.layout[:, :, 0] += len(room.texels)
    joined = Room(*(np.concatenate(pair) for pair in zip(room, people, strict=True)))
    return Movers(joined, times_s, moving.reshape(len(times_s), -1))


def _walk(centres: Array, forwards: Array, walls: Array, generator: np.random.Generator) -> Array:
    """A path on the floor, a row for each step of time, whose turns lie on alternate sides of the
    camera's view."""
    headings = np.arctan2(forwards[:, 1], forwards[:, 0])
    ahead = np.column_stack([np.cos(headings), np.sin(headings)])
    left = ahead[:, ::-1] * (-1, 1)
    side, steps, places = generator.choice((-1, 1)), [0], np.zeros((0, 2))
    while steps[-1] < len(centres):
        side = -side
        goals = centres + generator.uniform(*_AHEAD_M) * ahead
        goals += side * generator.uniform(*_ASIDE_M) * left
        goals = np.clip(goals, walls[0] + _WALL_DISTANCE_M, walls[1] - _WALL_DISTANCE_M)
        if not len(places):
            places = goals[:1]
            continue
        # The goal moves with the camera. The person heads for where they can first meet it.
        reach_m = generator.uniform(*_SPEEDS_MPS) * _STEP_S * (np.arange(len(goals)) - steps[-1])
        distances_m = np.linalg.norm(goals - places[-1], axis=1)
        met = np.flatnonzero(distances_m < reach_m)
        steps.append(int(met[0]) if len(met) else len(goals) + int(distances_m[-1] / _STEP_S))
        places = np.vstack([places, goals[min(steps[-1], len(goals) - 1)]])
        if generator.random() < _PAUSE_SHARE:
            steps.append(steps[-1] + int(generator.uniform(*_PAUSES_S) / _STEP_S))
            places = np.vstack([places, places[-1]])
    window = np.arange(len(centres))[:, None] + np.arange(_SMOOTHING_STEPS)
    path = np.column_stack([np.interp(window, steps, each).mean(axis=1) for each in places.T])
    offsets = path - centres
    distances_m = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-9)
    return centres + offsets * np.maximum(_CLEARANCE_M / distances_m, 1)


def _part_offsets(path: Array, floor_m: float) -> Array:
    """Where each part of a person stands (times, parts, 3), with the legs swinging."""
    velocities = np.gradient(path, _STEP_S, axis=0)
    speeds = np.linalg.norm(velocities, axis=1, keepdims=True)
    phases = 2 * np.pi * _STEP_S * np.cumsum(speeds) / _STRIDE_M
    swings = velocities * np.sin(phases)[:, None] / np.maximum(speeds / _SPEEDS_MPS[1], 1)
    places = path[:, None] + _SWINGS_S[:, None] * swings[:, None]
    return np.concatenate([places, np.full((*places.shape[:2], 1), floor_m)], axis=2)
