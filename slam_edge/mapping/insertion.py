"""Takes a device's keyframes into the map, whichever arrive and in whatever order."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.geometry import move_poses, rotate, scale_of, similarity_between, transform
from slam_core.protocol.payloads import KeyframeMessage, pixel_step_px
from slam_core.protocol.reference_depths import relative_scale
from slam_core.ransac import solve_pnp_ransac
from slam_core.sensors.depth import with_depths
from slam_core.sensors.lens import lens_of, pixel_errors, rays_of
from slam_core.sensors.refinement import remeasure
from slam_edge.mapping import device_ids
from slam_edge.mapping.global_map import Device, GlobalMap, map_id_of

_STALE_PX = 3.0  # a young landmark this far off takes the device's newer depth
_YOUNG_OBSERVATIONS = 3
_MIN_KNOWN = 15  # landmarks that place a keyframe whose anchor is missing


class _Alignment(NamedTuple):
    """One camera's pose on the device and on the edge, and an edge keyframe of that map."""

    theirs: Array
    ours: Array
    scale: float  # how much larger the device's map is there
    beside: int


def insert_keyframe(slam_map: GlobalMap, device: Device, message: KeyframeMessage) -> int:
    """Insert a keyframe beside its anchor; return its row. Raises MessageError if it is bad."""
    measurements = _measurements(device, message)
    usable = np.isfinite(measurements[:, 0])
    if len(usable) and usable.mean() < 0.5:
        raise MessageError("keyframe: its features lie outside the calibrated image")
    alignment = _by_anchor(slam_map, device, message)
    alignment = alignment or _by_landmarks(slam_map, device, message, measurements)
    change, map_id, device_map_id = _placement(slam_map, device, message, alignment)
    unfused = _unfused_rows(slam_map, device, message.landmarks, map_id)
    landmarks = slam_map.survivors(unfused)
    # After a fusion, two of the device's landmarks can be one of ours.
    kept = np.flatnonzero(usable)[np.sort(np.unique(landmarks[usable], return_index=True)[1])]
    landmarks, measurements = landmarks[kept], measurements[kept]
    pose = move_poses(change, message.pose)
    row = slam_map.add_keyframe(message.time_s, pose, map_id, landmarks, measurements)
    seen = slam_map.register(row, device, message.keyframe_id, device_map_id)
    slam_map.motions[row] = message.motion
    slam_map.motions[row, :3] = rotate(change[:3, :3], message.motion[:3])
    described = kept < len(message.descriptors)
    slam_map.unfused[seen], slam_map.described[seen] = unfused[kept], described
    slam_map.descriptors[seen[described]] = message.descriptors[kept[described]]
    _inherit_descriptors(slam_map, seen[~described])
    _locate(slam_map, row, seen, measurements, message.distances[kept] * scale_of(change))
    return row


def _measurements(device: Device, message: KeyframeMessage) -> Array:
    if message.gravity_aligned and device.rig.imu is None:
        raise MessageError("keyframe: it is inertial, but the device named no IMU")
    pixels = message.pixels * pixel_step_px(device.rig.camera)
    measurements = lens_of(device.rig.camera).measure(pixels, message.shapes)
    if message.inverse_depths is not None:
        if not device.rig.measures_depth:
            raise MessageError("keyframe: it has depths, but the device named no such sensor")
        measurements = with_depths(device.rig, measurements, message.inverse_depths)
    return remeasure(measurements, device.rig, device.refinement.rig)


def _by_anchor(slam_map: GlobalMap, device: Device, message: KeyframeMessage) -> _Alignment | None:
    anchor = device.rows.get(message.anchor_id)
    if anchor is None:
        return None
    scale = 1.0
    if not device.rig.measures_depth:
        reference_landmarks = device_ids.rows_of(slam_map, device, message.anchor_landmarks)
        scale = relative_scale(slam_map, anchor, reference_landmarks, message.anchor_distances)
    return _Alignment(message.anchor_pose, slam_map.poses[anchor], scale, anchor)


def _by_landmarks(
    slam_map: GlobalMap, device: Device, message: KeyframeMessage, measurements: Array
) -> _Alignment | None:
    """Align by PnP on known landmarks, for a keyframe whose anchor was lost in a restart."""
    unfused = device_ids.reported_rows(device, message.landmarks)
    landmarks = slam_map.survivors(unfused)
    known = np.flatnonzero((unfused >= 0) & np.isfinite(measurements[:, 0]))
    known = known[slam_map.located[landmarks[known]] & (message.distances[known] > 0)]
    points = slam_map.positions[landmarks[known]]
    pose, inliers = solve_pnp_ransac(points, measurements[known], device.lens.focal_px, 0)
    if inliers.sum() < _MIN_KNOWN:
        return None
    known, ours = known[inliers], np.linalg.norm(points[inliers] - pose[:3, 3], axis=1)
    scale = 1.0 if device.rig.measures_depth else np.median(message.distances[known] / ours)
    beside = int(slam_map.first_observers[unfused[known[0]]])
    return _Alignment(message.pose, pose, float(scale), beside)


def _placement(
    slam_map: GlobalMap, device: Device, message: KeyframeMessage, alignment: _Alignment | None
) -> tuple[Array, int, int]:
    """The similarity from the device's frame to the edge's here, and the map's id on each side."""
    if alignment is None:
        return np.eye(4), _map_for(slam_map, device, message), message.map_id
    theirs, ours, scale, beside = alignment
    map_id, device_map_id = int(slam_map.map_ids[beside]), int(slam_map.device_map_ids[beside])
    if message.gravity_aligned and map_id not in slam_map.gravity_aligned_maps:
        change = similarity_between(ours, theirs, scale)
        _align_with_gravity(slam_map, map_id, change, message.motion[3:])
        return np.eye(4), map_id, device_map_id
    return similarity_between(theirs, ours, 1 / scale), map_id, device_map_id


def _map_for(slam_map: GlobalMap, device: Device, message: KeyframeMessage) -> int:
    """The map that a keyframe without an alignment names, or a new one."""
    rows = slam_map.own_keyframes(device)
    named = rows[slam_map.device_map_ids[rows] == message.map_id]
    for map_id in slam_map.map_ids[named[:1]].tolist():
        if not message.gravity_aligned or map_id in slam_map.gravity_aligned_maps:
            return int(map_id)
    map_id = map_id_of(device, message.map_id)
    while map_id in slam_map.map_ids[: slam_map.keyframe_count]:
        map_id = map_id_of(device, device.new_map_id())
    if message.gravity_aligned:
        slam_map.gravity_aligned_maps.add(map_id)
    if device.rig.measures_depth:
        slam_map.metric_maps.add(map_id)
    return map_id


def _align_with_gravity(slam_map: GlobalMap, map_id: int, change: Array, bias: Array) -> None:
    """Follow a device's IMU initialisation. Until then its map is shared with no other device."""
    slam_map.align_with_gravity(map_id, change, bias)
    if len(slam_map.devices) > 1:
        slam_map.founder(map_id).recheck += slam_map.keyframes_of(map_id).tolist()


def _unfused_rows(slam_map: GlobalMap, device: Device, ids: Array, map_id: int) -> Array:
    """The device's own landmark row for each id. A foreign id's starts fused with that landmark.

    No landmark is in two maps, whatever the device believes.
    """

    def in_this_map(rows: Array) -> Array:
        inside = rows >= 0
        inside[inside] = slam_map.map_ids[slam_map.first_observers[rows[inside]]] == map_id
        return inside

    rows = device_ids.reported_rows(device, ids)
    fresh = ~in_this_map(rows)
    given = device_ids.given_rows(slam_map, ids[fresh])
    valid = in_this_map(given)
    rows[fresh] = made = slam_map.new_landmarks(ids[fresh])
    device.landmarks.update(zip(ids[fresh].tolist(), made.tolist(), strict=True))
    slam_map.fused_into.update(zip(made[valid].tolist(), given[valid].tolist(), strict=True))
    return rows


def _inherit_descriptors(slam_map: GlobalMap, seen: Array) -> None:
    """Give observations that came without a descriptor that of their landmark's last one."""
    observations, starts = slam_map.observations_of(slam_map.observed[seen])
    again = np.diff(starts) > 1
    later, previous = seen[again], observations[starts[:-1][again] + 1]
    slam_map.descriptors[later] = slam_map.descriptors[previous]
    slam_map.described[later] = slam_map.described[previous]


def _locate(
    slam_map: GlobalMap, row: int, seen: Array, measurements: Array, distances: Array
) -> None:
    """Put the landmarks that have no good position yet at the device's distances."""
    landmarks = slam_map.observed[seen]
    young = np.diff(slam_map.observations_of(landmarks)[1]) <= _YOUNG_OBSERVATIONS
    young &= slam_map.owners[slam_map.first_observers[landmarks]] == slam_map.owners[row]
    stale = young & (pixel_errors(slam_map.in_observer(seen), measurements) > _STALE_PX)
    placed = (distances > 0) & (stale | ~slam_map.located[landmarks])
    points = rays_of(measurements[placed]) * distances[placed, None]
    slam_map.positions[landmarks[placed]] = transform(slam_map.poses[row], points)
    slam_map.located[landmarks[placed]] = True
