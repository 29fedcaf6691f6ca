"""In a shared map, devices that measure scale take precedence over monocular ones.

A monocular map drifts in scale, and would bend a partner's. So a device in metres is optimised
without the monocular keyframes, and never relies on them. Monocular devices are fitted to it.
"""

import numpy as np

from slam_core.arrays import Array
from slam_core.optimise.map_bundle import BundleAdjustment
from slam_edge.mapping.global_map import Device, GlobalMap


def is_monocular(device: Device) -> bool:
    """Whether it has neither depth nor an IMU."""
    return not device.rig.sensor.in_metres


def monocular_keyframes(slam_map: GlobalMap) -> Array:
    """The mask of the monocular devices' keyframes. Those of a saved map do not count."""
    count = slam_map.keyframe_count
    monocular = np.array([is_monocular(each) for each in slam_map.devices], dtype=bool)
    return monocular[slam_map.owners[:count]] & ~slam_map.frozen[:count]


def reliable_for(slam_map: GlobalMap, device: Device) -> Array:
    """The mask of the keyframes that a device may rely on."""
    return ~monocular_keyframes(slam_map) | is_monocular(device)


def landmark_precedence(slam_map: GlobalMap, landmarks: Array) -> tuple[Array, Array]:
    """Of landmarks that both kinds of device see: the mask of those that the devices in metres
    place, which takes two of their views, and the mask of those that the monocular ones do."""
    monocular = monocular_keyframes(slam_map)
    if monocular.all() or not monocular.any():
        return np.zeros(len(landmarks), dtype=bool), np.zeros(len(landmarks), dtype=bool)
    seen, starts = slam_map.observations_of(landmarks)
    views = np.diff(np.append(0, np.cumsum(monocular[slam_map.observers[seen]]))[starts])
    metric_views = np.diff(starts) - views
    return (views > 0) & (metric_views > 1), (views > 0) & (metric_views == 1)


def bundle_for(
    slam_map: GlobalMap, device: Device, free: Array, fixed: Array, inertial: bool
) -> BundleAdjustment:
    """The bundle of keyframes of such devices. One in metres lacks the monocular landmarks."""
    landmarks = slam_map.landmarks_of(free)
    if not is_monocular(device):
        landmarks = landmarks[~landmark_precedence(slam_map, landmarks)[1]]
    return BundleAdjustment(slam_map, free, fixed, inertial, landmarks)
