"""Bundle adjustment on the edge, and how much of a map it covers: a window, a device or all."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import make_pose, yaw_only
from slam_core.optimise.bundle import Factors
from slam_core.optimise.factors import (
    GyroscopeFactors,
    InertialFactors,
    OdometryFactors,
    OriginPrior,
)
from slam_core.optimise.map_bundle import BundleAdjustment
from slam_core.optimise.ordering import elimination_order
from slam_core.optimise.self_calibration import CalibratedRig, SelfCalibration
from slam_core.sensors.refinement import TERMS
from slam_edge.mapping.global_map import Device, GlobalMap, Observability
from slam_edge.mapping.precedence import bundle_for, is_monocular, landmark_precedence, reliable_for

_WINDOW_KEYFRAMES = 20  # free, besides the new ones
_WINDOW_FIXED = 25
_WEAK_SHARED = 40  # neighbours in time with fewer landmarks in common lean on the device's poses
# The work of a bundle grows with the square of a landmark's views, and what they add shrinks. So
# only this many devices are optimised together in one place, and further ones against them.
MAX_JOINT_DEVICES = 3
_WELL_SEEN_LANDMARKS = 15  # that enough core devices see, which place a keyframe
_MIN_CALIBRATING_KEYFRAMES = 5  # with fewer, a poor initialisation can pass for a wrong lens
_AXES_WEIGHT = 0.01


class Effort(NamedTuple):
    iterations: int
    tolerance: float


_WINDOW, ROUTINE, THOROUGH = Effort(4, 3e-3), Effort(6, 1e-3), Effort(10, 1e-4)


def adjust_whole(slam_map: GlobalMap, map_id: int, effort: Effort) -> None:
    """Optimise every keyframe of a map that may move."""
    core, followers = _core_and_followers(slam_map, map_id)
    rows = slam_map.keyframes_of(map_id)
    poses, refinements = slam_map.poses[rows], [each.refinement for each in core]
    for monocular in (False, True):
        alike = [each for each in core if is_monocular(each) == monocular]
        _adjust_devices(slam_map, map_id, alike, effort, lead=True)
        for follower in (each for each in followers if is_monocular(each) == monocular):
            _adjust_devices(slam_map, map_id, [follower], effort, lead=False)
    if refinements != [each.refinement for each in core] and map_id not in slam_map.frozen_maps:
        slam_map.move(rows, _back_onto(poses, slam_map.poses[rows], slam_map.observability(map_id)))


def _back_onto(before: Array, after: Array, observability: Observability) -> Array:
    """The change of gauge that brings keyframes nearest to where they were.

    Another calibration turns and scales a map about its first keyframe. That means nothing, but the
    device would see it as a jump, and its earlier live poses would be in another frame.
    """
    centres = [each[:, :3, 3].mean(axis=0) for each in (before, after)]
    old, new = before[:, :3, 3] - centres[0], after[:, :3, 3] - centres[1]
    spread = np.square(new).sum() + 1e-18
    # The cameras' own axes count a little, which settles the roll about a straight path.
    axes = (before[:, :3, :3] @ after[:, :3, :3].mT).mean(axis=0)
    moments = old.T @ new + _AXES_WEIGHT * spread * axes
    if observability == Observability.GRAVITY_ALIGNED:
        rotation = yaw_only(moments)
    else:
        left, _, right = np.linalg.svd(moments)
        rotation = left * (1, 1, np.linalg.det(left @ right)) @ right
    if observability == Observability.UP_TO_SCALE:
        rotation = rotation * np.sqrt((np.square(old).sum() + 1e-18) / spread)
    return make_pose(rotation, centres[0] - rotation @ centres[1])


def adjust_around(slam_map: GlobalMap, new: Array) -> None:
    """Optimise new keyframes of one device and map, and its most covisible ones."""
    map_id, device = int(slam_map.map_ids[new[0]]), slam_map.device_at(new[0])
    rows = slam_map.own_keyframes(device, map_id)
    owners = slam_map.owners[: slam_map.keyframe_count]
    frozen = slam_map.frozen[: slam_map.keyframe_count]
    covisible = _most_covisible(slam_map, new, _WINDOW_KEYFRAMES, owners == device.index)
    free = np.union1d(new, covisible)
    free = free[free != slam_map.origin_keyframe(map_id)]
    is_free = np.isin(rows, free)
    beside = rows[~is_free & (np.convolve(is_free, [1, 1, 1])[1:-1] > 0)]
    eligible = ~frozen & reliable_for(slam_map, device)
    fixed = np.union1d(beside, _most_covisible(slam_map, free, _WINDOW_FIXED, eligible))
    inertial = [device] if slam_map.is_gravity_aligned(new[0]) else []
    adjustment = bundle_for(slam_map, device, free, fixed, bool(inertial))
    _run(slam_map, adjustment, inertial, [], _WINDOW, refined=[])
    slam_map.changed[new] = True


def _core_and_followers(slam_map: GlobalMap, map_id: int) -> tuple[list[Device], list[Device]]:
    """The devices to optimise jointly, and those that mostly see what enough of them see."""
    founder, members = slam_map.founder(map_id), slam_map.members(map_id)
    others = [each for each in members if each is not founder]
    members = others if map_id in slam_map.frozen_maps else [founder, *others]
    if len(members) <= MAX_JOINT_DEVICES:
        return members, []
    core: list[Device] = []
    followers: list[Device] = []
    viewers = np.zeros(slam_map.landmark_count, dtype=np.int32)
    for device in sorted(members, key=is_monocular):
        rows = slam_map.own_keyframes(device, map_id)
        seen = slam_map.seen_by(rows)
        well_seen = slam_map.observers[seen[viewers[slam_map.observed[seen]] >= MAX_JOINT_DEVICES]]
        if (np.bincount(well_seen) >= _WELL_SEEN_LANDMARKS).sum() > len(rows) / 2:
            followers.append(device)
        else:
            core.append(device)
            viewers[slam_map.observed[seen]] += 1
    return core, followers


def _adjust_devices(
    slam_map: GlobalMap, map_id: int, devices: list[Device], effort: Effort, lead: bool
) -> None:
    """Optimise these devices' keyframes. If they `lead`, shared landmarks may move too."""
    if not devices:
        return
    own = {each: slam_map.own_keyframes(each, map_id) for each in devices}
    inertial = [each for each in devices if slam_map.is_gravity_aligned(own[each][0])]
    rows, root = np.concatenate(list(own.values())), slam_map.origin_keyframe(map_id)
    is_fixed = (rows == root) & (slam_map.founder(map_id) not in inertial)
    adjustment = bundle_for(slam_map, devices[0], rows[~is_fixed], rows[is_fixed], bool(inertial))
    bundle = adjustment.bundle
    priors: list[Factors] = []
    for first in (own[each][0] for each in inertial):
        camera = int(np.flatnonzero(adjustment.keyframes == first)[0])
        priors.append(OriginPrior(slam_map.poses[root] if first == root else None, camera))
    views = np.diff(bundle.starts)
    if lead:
        bundle.free_points = views > 1
    else:
        bundle.free_points &= views == np.diff(slam_map.observations_of(adjustment.landmarks)[1])
    refined = [each for each in devices if _is_refined_in(slam_map, each, own[each])]
    reorder = len(devices) > 1 or bool(slam_map.loop_edges)
    _run(slam_map, adjustment, inertial, priors, effort, refined, reorder)
    slam_map.changed[rows] = True


def _is_refined_in(slam_map: GlobalMap, device: Device, rows: Array) -> bool:
    """Whether these keyframes, a device's in one map, decide on its calibration. Those of its
    largest map do, since a small one would take back what a large one has shown."""
    if not device.refines or len(rows) < _MIN_CALIBRATING_KEYFRAMES:
        return False
    maps = slam_map.map_ids[slam_map.own_keyframes(device)]
    return bool(len(rows) == np.unique(maps, return_counts=True)[1].max())


def _run(
    slam_map: GlobalMap,
    adjustment: BundleAdjustment,
    inertial: list[Device],
    priors: list[Factors],
    effort: Effort,
    refined: list[Device],
    reorder: bool = False,
) -> None:
    """Optimise with the IMUs of the `inertial` devices, and the calibrations of the `refined`."""
    bundle, owners = adjustment.bundle, slam_map.owners[adjustment.keyframes]
    in_metres = landmark_precedence(slam_map, adjustment.landmarks)[0]
    if any(is_monocular(slam_map.devices[each]) for each in set(owners[bundle.free_cameras])):
        bundle.free_points &= ~in_metres
    else:
        bundle.free_points |= in_metres & (np.diff(bundle.starts) > 1)
    bundle.free_points &= ~slam_map.is_frozen_landmark(adjustment.landmarks)
    if reorder:
        bundle.order = elimination_order(bundle)
    odometry = _odometry(slam_map, adjustment)
    factors = [*odometry, *_inertial(slam_map, adjustment, inertial, []), *priors]
    adjustment.run(effort.iterations, factors, effort.tolerance)
    if refined:
        rigs = [CalibratedRig(d.refinement, owners == d.index) for d in refined]
        calibration = SelfCalibration(bundle, rigs)
        factors = [*odometry, *_inertial(slam_map, adjustment, inertial, refined), *priors]
        for index, (refinement, own) in enumerate(rigs):
            if refinement.given.imu and (device := refined[index]) not in inertial:
                seen = bundle.poses[own], adjustment.times_s[own], device.imu.samples
                factors.append(GyroscopeFactors(*seen, device.rig, TERMS * index))
        adjustment.run(effort.iterations, factors, effort.tolerance, calibration)
        for device, refinement in zip(refined, calibration.refinements(bundle), strict=True):
            if refinement is not device.refinement:
                slam_map.recalibrate(device, refinement)
    adjustment.remove_outliers(adjustment.threshold_scales())
    slam_map.changed[adjustment.keyframes[bundle.free_cameras]] = True


def _most_covisible(slam_map: GlobalMap, keyframes: Array, count: int, eligible: Array) -> Array:
    """The other keyframes that see the most of these keyframes' landmarks."""
    shared = slam_map.shared_with(keyframes) * eligible
    shared[keyframes] = 0
    best = np.argsort(-shared, kind="stable")[:count]
    return best[shared[best] > 0]


def _inertial(
    slam_map: GlobalMap, adjustment: BundleAdjustment, devices: list[Device], refined: list[Device]
) -> list[Factors]:
    bundle, owners = adjustment.bundle, slam_map.owners[adjustment.keyframes]
    return [
        InertialFactors(
            bundle,
            adjustment.times_s,
            own.imu.samples,
            own.refinement.rig,
            owners == own.index,
            TERMS * refined.index(own) if own in refined else None,
        )
        for own in devices
    ]


def _odometry(slam_map: GlobalMap, adjustment: BundleAdjustment) -> list[Factors]:
    bundle, owners = adjustment.bundle, slam_map.owners[adjustment.keyframes]
    # Landmarks that each camera shares with the one before it.
    stride = len(bundle.poses) + 1
    points = np.repeat(np.arange(len(bundle.points)), np.diff(bundle.starts))
    keys = np.sort(points * stride + bundle.cameras)
    following = keys[1:][np.diff(keys) == 1] % stride
    weak = np.bincount(following, minlength=len(bundle.poses))[1:] < _WEAK_SHARED
    weak &= owners[1:] == owners[:-1]
    first = np.flatnonzero(weak & (bundle.free_cameras[1:] | bundle.free_cameras[:-1]))
    if not len(first):
        return []
    min_distance = 0.05 * slam_map.scene_distance(int(adjustment.keyframes[-1]))
    return [OdometryFactors(bundle.poses, first, first + 1, min_distance)]


class Schedule:
    """Decides how much of a map to optimise, so that the cost per keyframe stays flat."""

    growth = 1.3  # a whole map is optimised each time that it has grown by this factor

    def __init__(self, slam_map: GlobalMap) -> None:
        self._slam_map = slam_map
        self._sizes: dict[tuple[int, bool, Effort], int] = {}  # when last optimised whole

    def grow(self, new: Array) -> None:
        """Optimise around new keyframes of one device and map, or the whole map if that is due."""
        map_id = int(self._slam_map.map_ids[new[0]])
        if self._has_grown(map_id, ROUTINE):
            self.whole(map_id)
        else:
            adjust_around(self._slam_map, new)

    def settle(self, map_id: int, device: Device, final: bool = False) -> None:
        """After a device's loop, merge or end: optimise the map, or just the device among many."""
        effort = THOROUGH if final else ROUTINE
        has_few_devices = len(self._slam_map.members(map_id)) <= MAX_JOINT_DEVICES
        if has_few_devices or self._has_grown(map_id, effort):
            self.whole(map_id, effort)
        else:
            _adjust_devices(self._slam_map, map_id, [device], effort, lead=False)

    def whole(self, map_id: int, effort: Effort = ROUTINE) -> None:
        """Run global bundle adjustment on a map."""
        adjust_whole(self._slam_map, map_id, effort)
        for each in (ROUTINE, effort):
            self._sizes[self._key(map_id, each)] = self._size(map_id)

    def _has_grown(self, map_id: int, effort: Effort) -> bool:
        return self._size(map_id) >= self.growth * self._sizes.get(self._key(map_id, effort), 0)

    def _key(self, map_id: int, effort: Effort) -> tuple[int, bool, Effort]:
        return map_id, map_id in self._slam_map.gravity_aligned_maps, effort

    def _size(self, map_id: int) -> int:
        return int((~self._slam_map.frozen[self._slam_map.keyframes_of(map_id)]).sum())
