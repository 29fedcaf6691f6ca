"""The device's map as the edge hears of it, and the edge's corrections applied to it."""

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.geometry import similarity_between
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.optimise.map_bundle import refine_landmarks
from slam_core.protocol import payloads
from slam_core.protocol.soundings import SOUNDINGS, relative_scale, take_soundings
from slam_core.sensors.lens import INVERSE_DEPTH
from slam_device.mapping.local_mapper import LocalMapper

_MAX_HALF_FLOAT = 65000.0


def _feature_bytes(mapper: LocalMapper) -> int:
    return payloads.FEATURE_BYTES + payloads.DEPTH_BYTES * mapper.rig.measures_depth


def _room_bytes(mapper: LocalMapper, keyframe: int, detail: float) -> int:
    slots = mapper.world.slots(keyframe)
    return int(detail * (slots.stop - slots.start) * (_feature_bytes(mapper) + DESCRIPTOR_BYTES))


def keyframe_size(mapper: LocalMapper, keyframe: int, detail: float) -> int:
    """An upper bound of the encoded size."""
    depth_bytes = payloads.DEPTH_HEADER_BYTES * mapper.rig.measures_depth
    return payloads.KEYFRAME_HEADER_BYTES + depth_bytes + _room_bytes(mapper, keyframe, detail)


def _features_to_send(mapper: LocalMapper, keyframe: int, detail: float) -> tuple[Array, int]:
    """The observations that fit in `detail` of the full size; the first so many get descriptors.

    Descriptors are most of the bytes, so a thinned keyframe first leaves out those of landmarks
    that the edge has one of already. Then it leaves out the landmarks seen least often.
    """
    world, room_bytes = mapper.world, _room_bytes(mapper, keyframe, detail)
    seen = world.seen_by(keyframe, located=False)
    views = np.diff(world.sightings(world.observed[seen])[1])
    worth = views * (1 + world.located[world.observed[seen]])
    seen = seen[np.argsort(-worth, kind="stable")]
    known = mapper.landmarks_sent[world.observed[seen]]
    fitting = np.cumsum(_feature_bytes(mapper) + DESCRIPTOR_BYTES * ~known) <= room_bytes
    seen = seen[fitting][np.argsort(known[fitting], kind="stable")]
    return seen, (room_bytes - _feature_bytes(mapper) * len(seen)) // DESCRIPTOR_BYTES


def encode_keyframe(mapper: LocalMapper, keyframe: int, detail: float) -> bytes:
    """The keyframe as the map has it now; from here on it counts as sent."""
    world, map_id = mapper.world, int(mapper.world.map_ids[keyframe])
    seen, described = _features_to_send(mapper, keyframe, detail)
    distances = np.where(world.located[world.observed[seen]], world.distances(seen), 0.0)
    others = world.keyframes_of(map_id)
    others = others[mapper.sent[others] & (others != keyframe)]
    anchor, anchor_pose = -1, np.eye(4)
    soundings = np.zeros(SOUNDINGS), np.zeros(SOUNDINGS)
    if len(others):
        anchor = int(others[np.abs(world.times_s[others] - world.times_s[keyframe]).argmin()])
        anchor_pose, soundings = world.poses[anchor], take_soundings(world, anchor)
    mapper.sent[keyframe] = mapper.landmarks_sent[world.observed[seen]] = True
    inverse_depths = world.measurements[seen, INVERSE_DEPTH]
    message = payloads.KeyframeMessage(
        keyframe_id=keyframe,
        time_s=float(world.times_s[keyframe]),
        map_id=map_id,
        upright=map_id in world.upright_maps,
        pose=world.poses[keyframe],
        motion=world.motions[keyframe],
        anchor_id=anchor,
        anchor_pose=anchor_pose,
        anchor_landmarks=soundings[0],
        anchor_distances=soundings[1],
        landmarks=world.observed[seen],
        pixels=mapper.pixel_steps[seen],
        shapes=mapper.shapes[seen],
        distances=np.minimum(distances, _MAX_HALF_FLOAT),
        descriptors=world.descriptors[seen[:described]],
        inverse_depths=(
            np.clip(inverse_depths, -_MAX_HALF_FLOAT, _MAX_HALF_FLOAT)
            if mapper.rig.measures_depth
            else None
        ),
    )
    return payloads.encode_keyframe(message)


def apply_correction(mapper: LocalMapper, payload: bytes) -> list[int]:
    """Take over the edge's poses; return the keyframes that it corrected.

    Every other keyframe moves with the returned one nearest in time, scale included. Landmarks
    go with their keyframes and are then fitted to all that the device has seen of them.
    """
    world, correction = mapper.world, payloads.decode_correction(payload)
    named = np.concatenate([correction.keyframe_ids, correction.loops.ravel()])
    if (named >= world.keyframe_count).any():
        raise MessageError("correction: it names a keyframe that this device never made")
    for one, other in correction.loops.tolist():
        mapper.loops[one].append(other)
        mapper.loops[other].append(one)
    # What the edge worked out before it learnt that a map became upright is in the wrong world.
    upright = np.isin(world.map_ids[correction.keyframe_ids], list(world.upright_maps))
    rows = np.flatnonzero(upright == (correction.upright > 0))
    keyframes = correction.keyframe_ids[rows]
    if not len(keyframes):
        return []
    soundings = correction.sounded_landmarks[rows], correction.sounded_distances[rows]
    scales = [
        1.0 if mapper.rig.measures_depth else relative_scale(world, *each)
        for each in zip(keyframes, *soundings, strict=True)
    ]
    changes = similarity_between(world.poses[keyframes], correction.poses[rows], np.array(scales))
    mapper.returned[keyframes] = True
    place = np.full(world.keyframe_count, -1)
    place[keyframes] = np.arange(len(keyframes))
    leaders = place[_nearest_returned(mapper)]
    moved = np.flatnonzero(leaders >= 0)
    landmarks = mapper.correct(moved, changes[leaders[moved]])
    world.map_ids[moved] = correction.map_ids[rows][leaders[moved]]
    world.motions[moved, 3:] = correction.motions[rows][leaders[moved], 3:]
    world.motions[keyframes] = correction.motions[rows]
    refine_landmarks(world, landmarks)
    return list(keyframes.tolist())


def _nearest_returned(mapper: LocalMapper) -> Array:
    """For each keyframe the returned one of its map that is nearest in time, or else itself."""
    world = mapper.world
    nearest = np.arange(world.keyframe_count)
    for map_id in world.separate_maps():
        rows = world.keyframes_of(map_id, culled_too=True)
        returned = rows[mapper.returned[rows]]
        if len(returned):
            times_s = world.times_s[returned]
            halfway_s = times_s[:-1] + np.diff(times_s) / 2
            nearest[rows] = returned[np.searchsorted(halfway_s, world.times_s[rows])]
    return nearest
