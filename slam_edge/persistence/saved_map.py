"""The arrays of a saved map, and an atlas that starts from them.

Saved keyframes and landmarks never move, and new keyframes are matched in their own images. So a
saved map needs no calibration.
"""

from collections.abc import Mapping

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import SlamError
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.sensors.camera import Camera
from slam_core.sensors.lens import MEASUREMENT_SIZE
from slam_core.sensors.rig import Rig
from slam_edge.atlas import Atlas
from slam_edge.mapping.global_map import Device, GlobalMap, map_id_of
from slam_edge.persistence.checking import Shapes, check_range, check_rigid, check_shapes

SAVED = "saved"  # the name of the device that stands for all those of a saved map
_NO_RIG = Rig(Camera(8, 8, 8.0, 8.0, 4.0, 4.0))
_NUMBERS = 1 << 32  # of maps and of keyframes
_SHAPES: Shapes = {
    "metric_maps": ("iu", ("upright maps",)),
    "maps_in_metres": ("iu", ("maps in metres",)),
    "device_names": ("U", ("devices",)),
    "keyframe_ids": ("iu", ("keyframes",)),
    "keyframe_devices": ("iu", ("keyframes",)),
    "keyframe_maps": ("iu", ("keyframes",)),
    "keyframe_times_s": ("f", ("keyframes",)),
    "world_from_camera": ("f", ("keyframes", 4, 4)),
    "velocities": ("f", ("keyframes", 3)),
    "biases": ("f", ("keyframes", 6)),
    "landmark_positions": ("f", ("landmarks", 3)),
    "observation_keyframes": ("iu", ("observations",)),
    "observation_landmarks": ("iu", ("observations",)),
    "observation_pixels": ("f", ("observations", 2)),
    "observation_descriptors": ("u", ("observations", DESCRIPTOR_BYTES)),
}


def map_arrays(atlas: Atlas, device: Device | None = None) -> dict[str, Array]:
    """All maps, or those that a device is in. Keyframes go device by device, in time order."""
    slam_map = atlas.slam_map
    with atlas.lock:
        maps = np.array(
            slam_map.separate_maps() if device is None else slam_map.maps_of(device), int
        )
        numbers = maps % _NUMBERS
        numbers = numbers if (np.diff(numbers) > 0).all() else np.arange(len(maps))
        rows = np.flatnonzero(np.isin(slam_map.map_ids[: slam_map.keyframe_count], maps))
        keyframes = slam_map.in_time_order(rows)
        landmarks, seen = slam_map.landmarks_of(keyframes), slam_map.seen_by(keyframes)
        place = np.zeros(slam_map.keyframe_count, dtype=np.int32)
        place[keyframes] = np.arange(len(keyframes))
        landmark_maps = slam_map.map_ids[slam_map.first_observers[landmarks]]
        in_metres = [*slam_map.gravity_aligned_maps, *slam_map.metric_maps]
        observed = np.searchsorted(landmarks, slam_map.observed[seen])
        return {
            "metric_maps": numbers[np.isin(maps, list(slam_map.gravity_aligned_maps))],
            "maps_in_metres": numbers[np.isin(maps, in_metres)],
            **_device_arrays(slam_map, keyframes),
            "keyframe_ids": slam_map.keyframe_ids[keyframes],
            "keyframe_maps": numbers[np.searchsorted(maps, slam_map.map_ids[keyframes])],
            "keyframe_times_s": slam_map.times_s[keyframes],
            "world_from_camera": slam_map.poses[keyframes],
            "velocities": slam_map.motions[keyframes, :3],
            "biases": slam_map.motions[keyframes, 3:],
            "landmark_positions": slam_map.positions[landmarks],
            "landmark_maps": numbers[np.searchsorted(maps, landmark_maps)],
            "observation_keyframes": place[slam_map.observers[seen]],
            "observation_landmarks": observed.astype(np.int32),
            "observation_pixels": _pixels(slam_map, seen),
            "observation_descriptors": slam_map.descriptors[seen],
        }


def _device_arrays(slam_map: GlobalMap, keyframes: Array) -> dict[str, Array]:
    earlier = slam_map.saved.get("device_names", np.zeros(0, dtype=str))
    names = np.array([*earlier.tolist(), *(each.name for each in slam_map.devices)], dtype=str)
    owners, frozen = slam_map.owners[keyframes] + len(earlier), slam_map.frozen[keyframes]
    if frozen.any():
        owners[frozen] = slam_map.saved["keyframe_devices"][keyframes[frozen]]
    used, places = np.unique(owners, return_inverse=True)
    return {"device_names": names[used], "keyframe_devices": places.astype(np.int32)}


def _pixels(slam_map: GlobalMap, seen: Array) -> Array:
    pixels = np.zeros((len(seen), 2), dtype=np.float32)
    owners = slam_map.owners[slam_map.observers[seen]]
    for first in np.unique(owners, return_index=True)[1].tolist():
        own, keyframe = owners == owners[first], int(slam_map.observers[seen[first]])
        if slam_map.frozen[keyframe]:
            pixels[own] = slam_map.saved["observation_pixels"][seen[own]]
        else:
            pixels[own] = slam_map.pixels(keyframe, seen[own])
    return pixels


def atlas_from_map(arrays: Mapping[str, Array], *, seed: int, in_metres: bool = False) -> Atlas:
    """An atlas in which a saved map is frozen. Raises SlamError if the arrays are bad.

    A map of the first format does not say if it came from a depth sensor, so `in_metres` does.
    """
    saved = _checked(arrays, in_metres)
    order = np.lexsort((saved["keyframe_times_s"], saved["keyframe_devices"]))
    observers = np.argsort(order)[saved["observation_keyframes"]]
    seen = np.argsort(observers, kind="stable")
    used, first, observed = np.unique(
        saved["observation_landmarks"][seen], return_index=True, return_inverse=True
    )
    atlas = Atlas(seed=seed)
    slam_map, device = atlas.slam_map, atlas.join(SAVED, _NO_RIG)
    maps, count = saved["keyframe_maps"][order] + map_id_of(device, 0), len(order)
    contents = {
        "times_s": saved["keyframe_times_s"][order],
        "poses": saved["world_from_camera"][order],
        "motions": np.hstack([saved["velocities"], saved["biases"]])[order],
        "map_ids": maps,
        "device_map_ids": maps,
        "keyframe_ids": saved["keyframe_ids"][order],
        "owners": np.full(count, device.index),
        "frozen": np.ones(count),
        "changed": np.zeros(count),
        "observed": observed,
        "unfused": observed,
        "measurements": np.zeros((len(seen), MEASUREMENT_SIZE)),  # No bundle holds them.
        "descriptors": saved["observation_descriptors"][seen],
        "described": saved["observation_descriptors"][seen].any(axis=1),
        "positions": saved["landmark_positions"][used],
        "located": np.ones(len(used)),
        "landmark_ids": used,
        "first_observers": observers[seen[first]],
    }
    if (maps[observers[seen]] != maps[contents["first_observers"][observed]]).any():
        raise SlamError("a landmark is seen from two separate maps")
    slam_map.restore(contents, np.bincount(observers, minlength=count), len(used))
    slam_map.frozen_maps = set(maps.tolist())
    slam_map.gravity_aligned_maps = slam_map.frozen_maps & set(saved["metric_maps"].tolist())
    slam_map.metric_maps = slam_map.frozen_maps & set(saved["maps_in_metres"].tolist())
    slam_map.saved = {
        "device_names": saved["device_names"],
        "keyframe_devices": saved["keyframe_devices"][order],
        "observation_pixels": saved["observation_pixels"][seen],
    }
    for row in range(count):
        atlas.places.remember(slam_map, row)
    return atlas


def _checked(arrays: Mapping[str, Array], in_metres: bool) -> dict[str, Array]:
    """The arrays once checked, with defaults for those that the first format lacks."""
    maps = np.ravel(arrays.get("keyframe_maps", np.zeros(0, dtype=int)))
    saved = {
        "maps_in_metres": np.unique(maps if in_metres else maps[:0]),
        "device_names": np.array([SAVED]),
        "keyframe_devices": np.zeros(len(maps), dtype=int),
        **arrays,
    }
    lengths = check_shapes(saved, _SHAPES)
    check_rigid("world_from_camera", saved["world_from_camera"])
    for name, end in {
        "keyframe_ids": _NUMBERS,
        "keyframe_maps": _NUMBERS,
        "keyframe_devices": lengths["devices"],
        "observation_keyframes": lengths["keyframes"],
        "observation_landmarks": lengths["landmarks"],
    }.items():
        check_range(name, saved[name], end)
        saved[name] = saved[name].astype(np.int64)
    return saved
