"""The device's map as the edge hears of it, and the edge's corrections applied to it."""

from dataclasses import replace

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.geometry import blend_changes, similarity_between
from slam_core.optimise.map_bundle import refine_landmarks
from slam_core.protocol import payloads
from slam_core.protocol.payloads import KeyframeMessage
from slam_core.protocol.soundings import SOUNDINGS, relative_scale
from slam_core.sensors.lens import INVERSE_DEPTH
from slam_device.mapping.local_mapper import LocalMapper

_MAX_HALF_FLOAT = 65000.0


def keyframe_size(mapper: LocalMapper, row: int) -> int:
    """An upper bound of the encoded size."""
    slots = mapper.world.slots(row)
    return payloads.keyframe_bytes(slots.stop - slots.start, mapper.rig.measures_depth)


def _best_first(mapper: LocalMapper, row: int) -> Array:
    """A keyframe's observations, one for each name, those of the most seen landmarks first."""
    world = mapper.world
    seen = world.seen_by(row, located=False)
    landmarks = world.observed[seen]
    views = np.diff(world.sightings(landmarks)[1])
    order = np.argsort(-views * (1 + world.located[landmarks]), kind="stable")
    order = order[np.argsort(~world.borrowed[landmarks[order]], kind="stable")]
    return seen[order[np.sort(np.unique(world.names[landmarks[order]], return_index=True)[1])]]


def place_forgotten(mapper: LocalMapper, message: KeyframeMessage) -> KeyframeMessage:
    """A keyframe that was forgotten unsent, where it stands now; it then counts as sent."""
    ledger, keyframe = mapper.ledger, message.keyframe_id
    map_id = int(ledger.map_ids[keyframe])
    distances = message.distances.astype(float) * ledger.growth(keyframe)
    moved = replace(
        message,
        time_s=float(ledger.times_s[keyframe]),
        map_id=map_id,
        upright=map_id in mapper.world.upright_maps,
        pose=ledger.poses[keyframe].copy(),
        motion=ledger.motions[keyframe].astype(float),
        distances=np.minimum(distances, _MAX_HALF_FLOAT),
    )
    return anchored(mapper, moved)


def anchored(mapper: LocalMapper, message: KeyframeMessage) -> KeyframeMessage:
    """The message beside the nearest keyframe that was sent; it then counts as sent itself."""
    world, ledger = mapper.world, mapper.ledger
    anchor, pose = ledger.nearest_sent(message.keyframe_id), np.eye(4)
    landmarks, distances = np.zeros((2, SOUNDINGS))
    if anchor >= 0:
        row, pose = int(world.keyframe_rows([anchor])[0]), ledger.poses[anchor].copy()
        landmarks, distances = world.soundings(row) if row >= 0 else ledger.soundings(anchor)
    ledger.sent[message.keyframe_id] = True
    return replace(
        message,
        anchor_id=anchor,
        anchor_pose=pose,
        anchor_landmarks=landmarks.astype(np.int64),
        anchor_distances=distances.astype(float),
    )


def whole_keyframe(mapper: LocalMapper, row: int) -> KeyframeMessage:
    """All that a keyframe has to tell, best first, with no anchor yet."""
    seen = _best_first(mapper, row)
    world, map_id = mapper.world, int(mapper.world.map_ids[row])
    distances = np.where(world.located[world.observed[seen]], world.distances(seen), 0.0)
    inverse_depths = world.measurements[seen, INVERSE_DEPTH]
    return KeyframeMessage(
        keyframe_id=int(world.keyframe_ids[row]),
        time_s=float(world.times_s[row]),
        map_id=map_id,
        upright=map_id in world.upright_maps,
        pose=world.poses[row].copy(),
        motion=world.motions[row].copy(),
        anchor_id=-1,
        anchor_pose=np.eye(4),
        anchor_landmarks=np.zeros(SOUNDINGS),
        anchor_distances=np.zeros(SOUNDINGS),
        landmarks=world.names[world.observed[seen]],
        pixels=world.pixel_steps[seen],
        shapes=world.shapes[seen],
        distances=np.minimum(distances, _MAX_HALF_FLOAT),
        descriptors=world.descriptors[seen],
        inverse_depths=(
            np.clip(inverse_depths, -_MAX_HALF_FLOAT, _MAX_HALF_FLOAT)
            if mapper.rig.measures_depth
            else None
        ),
        views=np.diff(world.sightings(world.observed[seen])[1]),
    )


def apply_correction(mapper: LocalMapper, payload: bytes) -> list[int]:
    """Take over the edge's poses; return the keyframes that it corrected.

    Every other keyframe moves with the returned ones before and after it, scale included.
    Landmarks go with their keyframes and are then fitted to all that the device has seen of them.
    """
    world, ledger, correction = mapper.world, mapper.ledger, payloads.decode_correction(payload)
    named = np.concatenate([correction.keyframe_ids, correction.loops.ravel()])
    if (named >= ledger.count).any():
        raise MessageError("correction: it names a keyframe that this device never made")
    mapper.note_loops(correction.loops)
    # What the edge worked out before it learnt that a map became upright is in the wrong world.
    upright = np.isin(ledger.map_ids[correction.keyframe_ids], list(world.upright_maps))
    taken = np.flatnonzero(upright == (correction.upright > 0))
    keyframes, poses = correction.keyframe_ids[taken], correction.poses[taken]
    if not len(keyframes):
        return []
    ledger.returned[keyframes] = True
    changes = similarity_between(ledger.poses[keyframes], poses, _scales(mapper, correction, taken))
    place = np.full(ledger.count, -1)
    place[keyframes] = np.arange(len(keyframes))
    around = ledger.returned_around()
    leaders, seconds = place[around.nearer], place[around.farther]
    moved = np.flatnonzero((leaders >= 0) | (seconds >= 0))
    changes = np.concatenate([changes, np.eye(4)[None]])  # the last is for those that stay
    changes = blend_changes(
        changes[leaders[moved]], changes[seconds[moved]], around.share[moved], ledger.poses[moved]
    )
    landmarks = mapper.correct(moved, changes)
    moved = np.flatnonzero(leaders >= 0)
    ledger.map_ids[moved] = correction.map_ids[taken][leaders[moved]]
    ledger.motions[moved, 3:] = correction.motions[taken][leaders[moved], 3:]
    ledger.motions[keyframes] = correction.motions[taken]
    world.upright_maps.update(correction.map_ids[taken][upright[taken]].tolist())
    ids = world.keyframe_ids[: world.keyframe_count]
    world.map_ids[: len(ids)], world.motions[: len(ids)] = ledger.map_ids[ids], ledger.motions[ids]
    if len(landmarks := landmarks[~world.borrowed[landmarks]]):
        refine_landmarks(world, landmarks)
    return list(keyframes.tolist())


def _scales(mapper: LocalMapper, correction: payloads.MapCorrection, taken: Array) -> Array:
    """How much larger the edge's map is around each of the correction's keyframes."""
    world, keyframes = mapper.world, correction.keyframe_ids[taken]
    scales, rows = np.ones(len(taken)), world.keyframe_rows(keyframes)
    if mapper.rig.measures_depth:
        return scales
    if (rows < 0).any():
        scales = mapper.ledger.scales_from_steps(keyframes, correction.poses[taken])
    held = taken[rows >= 0]
    landmarks = world.named_rows(correction.sounded_landmarks[held])
    soundings = zip(rows[rows >= 0], landmarks, correction.sounded_distances[held], strict=True)
    scales[rows >= 0] = [relative_scale(world, *each) for each in soundings]
    return scales
