"""The device's map as the edge hears of it, and the edge's corrections applied to it."""

from dataclasses import replace

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.geometry import blend_changes, similarity_between
from slam_core.optimise.map_bundle import refine_landmarks
from slam_core.protocol import payloads
from slam_core.protocol.payloads import KeyframeMessage
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS, relative_scale
from slam_core.sensors.lens import INVERSE_DEPTH
from slam_device.mapping.local_mapper import LocalMapper

_MAX_HALF_FLOAT = 65000.0


def keyframe_size(mapper: LocalMapper, row: int) -> int:
    """An upper bound of the encoded size."""
    slots = mapper.slam_map.slots(row)
    return payloads.keyframe_bytes(slots.stop - slots.start, mapper.rig.measures_depth)


def _best_first(mapper: LocalMapper, row: int) -> Array:
    """A keyframe's observations, one for each name, those of the most seen landmarks first."""
    slam_map = mapper.slam_map
    seen = slam_map.seen_by(row, located=False)
    landmarks = slam_map.observed[seen]
    views = np.diff(slam_map.sightings(landmarks)[1])
    order = np.argsort(-views * (1 + slam_map.located[landmarks]), kind="stable")
    order = order[np.argsort(~slam_map.remote[landmarks[order]], kind="stable")]
    return seen[order[np.sort(np.unique(slam_map.names[landmarks[order]], return_index=True)[1])]]


def place_forgotten(mapper: LocalMapper, message: KeyframeMessage) -> KeyframeMessage:
    """A keyframe that was forgotten unsent, where it stands now; it then counts as sent."""
    pose_table, keyframe = mapper.pose_table, message.keyframe_id
    map_id = int(pose_table.map_ids[keyframe])
    distances = message.distances.astype(float) * pose_table.growth(keyframe)
    moved = replace(
        message,
        time_s=float(pose_table.times_s[keyframe]),
        map_id=map_id,
        gravity_aligned=map_id in mapper.slam_map.gravity_aligned_maps,
        pose=pose_table.poses[keyframe].copy(),
        motion=pose_table.motions[keyframe].astype(float),
        distances=np.minimum(distances, _MAX_HALF_FLOAT),
    )
    return anchored(mapper, moved)


def anchored(mapper: LocalMapper, message: KeyframeMessage) -> KeyframeMessage:
    """The message beside the nearest keyframe that was sent; it then counts as sent itself."""
    slam_map, pose_table = mapper.slam_map, mapper.pose_table
    anchor, pose = pose_table.nearest_sent(message.keyframe_id), np.eye(4)
    landmarks, distances = np.zeros((2, REFERENCE_DEPTHS))
    if anchor >= 0:
        row, pose = int(slam_map.keyframe_rows([anchor])[0]), pose_table.poses[anchor].copy()
        landmarks, distances = (
            slam_map.reference_depths(row) if row >= 0 else pose_table.reference_depths(anchor)
        )
    pose_table.sent[message.keyframe_id] = True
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
    slam_map, map_id = mapper.slam_map, int(mapper.slam_map.map_ids[row])
    distances = np.where(slam_map.located[slam_map.observed[seen]], slam_map.distances(seen), 0.0)
    inverse_depths = slam_map.measurements[seen, INVERSE_DEPTH]
    return KeyframeMessage(
        keyframe_id=int(slam_map.keyframe_ids[row]),
        time_s=float(slam_map.times_s[row]),
        map_id=map_id,
        gravity_aligned=map_id in slam_map.gravity_aligned_maps,
        pose=slam_map.poses[row].copy(),
        motion=slam_map.motions[row].copy(),
        anchor_id=-1,
        anchor_pose=np.eye(4),
        anchor_landmarks=np.zeros(REFERENCE_DEPTHS),
        anchor_distances=np.zeros(REFERENCE_DEPTHS),
        landmarks=slam_map.names[slam_map.observed[seen]],
        pixels=slam_map.pixel_steps[seen],
        shapes=slam_map.shapes[seen],
        distances=np.minimum(distances, _MAX_HALF_FLOAT),
        descriptors=slam_map.descriptors[seen],
        inverse_depths=(
            np.clip(inverse_depths, -_MAX_HALF_FLOAT, _MAX_HALF_FLOAT)
            if mapper.rig.measures_depth
            else None
        ),
        views=np.diff(slam_map.sightings(slam_map.observed[seen])[1]),
    )


def apply_correction(mapper: LocalMapper, payload: bytes) -> list[int]:
    """Take over the edge's poses; return the keyframes that it corrected.

    Every other keyframe moves with the returned ones before and after it, scale included.
    Landmarks go with their keyframes and are then fitted to all that the device has seen of them.
    """
    slam_map, pose_table, correction = (
        mapper.slam_map,
        mapper.pose_table,
        payloads.decode_correction(payload),
    )
    named = np.concatenate([correction.keyframe_ids, correction.loops.ravel()])
    if (named >= pose_table.count).any():
        raise MessageError("correction: it names a keyframe that this device never made")
    mapper.note_loops(correction.loops)
    # What the edge worked out before it learnt that a map became aligned is in the wrong world.
    gravity_aligned = np.isin(
        pose_table.map_ids[correction.keyframe_ids], list(slam_map.gravity_aligned_maps)
    )
    taken = np.flatnonzero(gravity_aligned == (correction.gravity_aligned > 0))
    keyframes, poses = correction.keyframe_ids[taken], correction.poses[taken]
    if not len(keyframes):
        return []
    pose_table.returned[keyframes] = True
    changes = similarity_between(
        pose_table.poses[keyframes], poses, _scales(mapper, correction, taken)
    )
    place = np.full(pose_table.count, -1)
    place[keyframes] = np.arange(len(keyframes))
    around = pose_table.returned_around()
    leaders, seconds = place[around.nearer], place[around.farther]
    moved = np.flatnonzero((leaders >= 0) | (seconds >= 0))
    changes = np.concatenate([changes, np.eye(4)[None]])  # the last is for those that stay
    changes = blend_changes(
        changes[leaders[moved]],
        changes[seconds[moved]],
        around.share[moved],
        pose_table.poses[moved],
    )
    landmarks = mapper.correct(moved, changes)
    moved = np.flatnonzero(leaders >= 0)
    pose_table.map_ids[moved] = correction.map_ids[taken][leaders[moved]]
    pose_table.motions[moved, 3:] = correction.motions[taken][leaders[moved], 3:]
    pose_table.motions[keyframes] = correction.motions[taken]
    slam_map.gravity_aligned_maps.update(correction.map_ids[taken][gravity_aligned[taken]].tolist())
    ids = slam_map.keyframe_ids[: slam_map.keyframe_count]
    slam_map.map_ids[: len(ids)], slam_map.motions[: len(ids)] = (
        pose_table.map_ids[ids],
        pose_table.motions[ids],
    )
    if len(landmarks := landmarks[~slam_map.remote[landmarks]]):
        refine_landmarks(slam_map, landmarks)
    return list(keyframes.tolist())


def _scales(mapper: LocalMapper, correction: payloads.MapCorrection, taken: Array) -> Array:
    """How much larger the edge's map is around each of the correction's keyframes."""
    slam_map, keyframes = mapper.slam_map, correction.keyframe_ids[taken]
    scales, rows = np.ones(len(taken)), slam_map.keyframe_rows(keyframes)
    if mapper.rig.measures_depth:
        return scales
    if (rows < 0).any():
        scales = mapper.pose_table.scales_from_steps(keyframes, correction.poses[taken])
    held = taken[rows >= 0]
    landmarks = slam_map.named_rows(correction.reference_landmarks[held])
    reference_depths = zip(
        rows[rows >= 0], landmarks, correction.reference_distances[held], strict=True
    )
    scales[rows >= 0] = [relative_scale(slam_map, *each) for each in reference_depths]
    return scales
