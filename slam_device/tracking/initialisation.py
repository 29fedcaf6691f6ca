"""Map initialisation: from one frame that has depths, or else from two views.

A reconstruction from a short baseline is often wrong, so it is provisional: it gives frames their
poses, but nothing is mapped until one from a wide baseline replaces it.
"""

from dataclasses import dataclass, field

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert
from slam_core.optimise.pose import refine_pose
from slam_core.sensors.depth import disparities_px
from slam_core.sensors.lens import Lens
from slam_core.sensors.rig import Rig
from slam_device.tracking.depth import measure_depths
from slam_device.tracking.frame import Frame
from slam_device.tracking.pose_optimisation import INLIER_PX
from slam_device.tracking.prediction import MotionModel
from slam_device.tracking.tracks import TrackDetector, Tracks
from slam_device.tracking.two_view import MIN_TRACKS, Reconstruction, TwoViewInitialiser

_MIN_POINTS = 30  # whose distance is known
_NEAR_PX = 2.0  # of disparity
# The map is made at this parallax, or earlier if one of the next three limits is reached.
_FINAL_PARALLAX_PX = 24.0
_MAX_PROVISIONAL_S = 1.5
_MIN_SURVIVING_SHARE = 0.45  # of the first frame's tracks, and of the provisional points
_MIN_SURVIVING_TRACKS = 100
# A provisional reconstruction is replaced when a later frame has too few inliers.
_PROVISIONAL_INLIER_PX = 1.0
_MIN_INLIER_SHARE = 0.7
# A reconstruction costs several frames' time, so a late tracker defers it for this many frames.
_MAX_DEFERRED = 5
_MAX_POSES = 10_000  # a camera may stand still for hours; earlier frames get no final pose


@dataclass(frozen=True)
class InitialMap:
    """What a map starts with. Its first frame is at the origin, and may be the latest one."""

    first: Frame
    first_tracks: Tracks
    pose: Array
    tracks: Tracks
    earlier: list[tuple[float, Array, Array]]  # time, live pose and refined pose of each frame
    rotation_only_frames: int = 0  # those whose live pose had no translation


@dataclass
class _Attempt:
    initialiser: TwoViewInitialiser
    first: Frame
    first_tracks: Tracks
    poses: dict[float, Array] = field(default_factory=dict)  # live poses, by time
    provisional: tuple[Reconstruction, Array] | None = None  # with its tracks' ids
    provisional_s: float = np.inf  # when the first provisional reconstruction was made
    deferred: int = 0  # frames since the last reconstruction


class MapInitialiser:
    """Takes frames until they give a map. `pose` is the latest, relative to the reference frame."""

    def __init__(
        self,
        rig: Rig,
        detector: TrackDetector,
        motion_model: MotionModel,
        random: np.random.Generator,
    ) -> None:
        self.pose: Array | None = None
        self.tracks = detector.empty()
        self.reference_frames = 0  # how many frames have been tried as the origin
        self._rig, self._random = rig, random
        self._detector = detector
        self._motion_model = motion_model
        self._attempt: _Attempt | None = None

    def set_rig(self, rig: Rig) -> None:
        """Start again with a refined calibration."""
        self._rig = rig
        self.forget()

    def forget(self) -> None:
        self._attempt = None

    def add(self, before: Frame, frame: Frame) -> InitialMap | None:
        """Take a frame; return the initial map once there is one."""
        if self._rig.measures_depth:
            return self._from_depths(frame)
        attempt, lens = self._attempt, self._detector.lens
        if attempt is not None:
            prediction = self._motion_model.predict(before.time_s, frame.time_s, None)
            tracks, _ = self.tracks.follow(
                before.pyramid, frame.pyramid, lens, invert(prediction.before_from_after)
            )
            self.tracks = tracks[tracks.scores > 0]  # no pose is there yet to check flow by
        if attempt is None or not attempt.initialiser.can_use(self.tracks):
            self._set_reference(frame, lens)
            return None
        self.pose = attempt.initialiser.add(frame.time_s, self.tracks)
        tracked = self._track_provisional(attempt, attempt.poses[before.time_s])
        step = invert(attempt.poses[before.time_s]) @ self.pose
        self._motion_model.observe(step, frame.time_s - before.time_s)
        urgent = self._is_urgent(attempt, frame.time_s)
        is_due = tracked is None or tracked.parallax_px >= _FINAL_PARALLAX_PX
        if urgent or (is_due and self._has_time(attempt)):
            result = attempt.initialiser.attempt() or (tracked if urgent else None)
            if result and (urgent or result.parallax_px >= _FINAL_PARALLAX_PX):
                return self._from_views(attempt, result, frame)
            if result:
                attempt.provisional = (result, self.tracks.ids)
                self.pose = result.pose
                attempt.provisional_s = min(attempt.provisional_s, frame.time_s)
                self.tracks.inverse_distances = np.nan_to_num(
                    1 / np.linalg.norm(result.points, axis=1)
                )
        attempt.poses[frame.time_s] = self.pose
        if len(attempt.poses) > _MAX_POSES:
            del attempt.poses[next(iter(attempt.poses))]
        return None

    def _set_reference(self, frame: Frame, lens: Lens) -> None:
        self.tracks = self._detector.detect(frame.image)
        self._attempt = None
        self.pose = None
        self._motion_model.observe(np.eye(4), 1.0)
        if len(self.tracks) >= MIN_TRACKS:
            seed = int(self._random.integers(2**31))
            initialiser = TwoViewInitialiser(frame.time_s, self.tracks, lens.focal_px, seed)
            self.pose = np.eye(4)
            self.reference_frames = self.reference_frames + 1
            self._attempt = _Attempt(initialiser, frame, self.tracks, {frame.time_s: self.pose})

    def _track_provisional(self, attempt: _Attempt, prediction: Array) -> Reconstruction | None:
        """Track the provisional points; if they fit, return their reconstruction from here."""
        if attempt.provisional is None:
            return None
        result, ids = attempt.provisional
        points = result.points[np.searchsorted(ids, self.tracks.ids)]
        known, errors = np.isfinite(points[:, 0]), np.zeros(len(points))
        self.pose, errors[known] = refine_pose(
            prediction, points[known], self.tracks.measurements[known]
        )
        inliers = (errors[known] < _PROVISIONAL_INLIER_PX).sum()
        if inliers < max(_MIN_INLIER_SHARE * known.sum(), _MIN_POINTS):
            return None
        baseline_ratio = float(
            np.linalg.norm(self.pose[:3, 3]) / np.linalg.norm(result.pose[:3, 3])
        )
        return Reconstruction(
            self.pose, points, errors < INLIER_PX, 0.0, baseline_ratio * result.parallax_px
        )

    def _has_time(self, attempt: _Attempt) -> bool:
        waits = self._detector.budget.is_behind and attempt.deferred < _MAX_DEFERRED
        attempt.deferred = attempt.deferred + 1 if waits else 0
        return not waits

    def _is_urgent(self, attempt: _Attempt, time_s: float) -> bool:
        """Whether waiting for a wider baseline has begun to cost more than it gains."""
        if self._rig.imu is not None:  # IMU initialisation needs keyframes from the start
            return True
        fewest = max(_MIN_SURVIVING_SHARE * len(attempt.first_tracks), _MIN_SURVIVING_TRACKS)
        if attempt.provisional:  # the near points, which tell most, are the first to go
            result, ids = attempt.provisional
            staying = np.isin(ids[np.isfinite(result.points[:, 0])], self.tracks.ids)
            if staying.mean() < _MIN_SURVIVING_SHARE:
                return True
        return time_s - attempt.provisional_s > _MAX_PROVISIONAL_S or len(self.tracks) < fewest

    def _from_views(self, attempt: _Attempt, result: Reconstruction, frame: Frame) -> InitialMap:
        poses = attempt.initialiser.poses_between(self.tracks.ids, result)
        earlier = [
            (time_s, live, poses.get(time_s, live)) for time_s, live in attempt.poses.items()
        ]
        rotation_only_frames = sum(time_s < attempt.provisional_s for time_s in attempt.poses)
        before_s, _, before = earlier[-1]
        self._motion_model.observe(invert(before) @ result.pose, frame.time_s - before_s)
        self.tracks.positions = result.points
        self._attempt = None
        tracks = self.tracks[result.inliers]
        return InitialMap(
            attempt.first, attempt.first_tracks, result.pose, tracks, earlier, rotation_only_frames
        )

    def _from_depths(self, frame: Frame) -> InitialMap | None:
        tracks = self.tracks = self._detector.detect(frame.image)
        tracks.measurements = measure_depths(self._rig, frame, tracks, thorough=True)
        if (disparities_px(tracks.measurements) > _NEAR_PX).sum() < _MIN_POINTS:
            return None
        self.reference_frames += 1
        tracks.locate_by_depth(np.eye(4))
        self._motion_model.observe(np.eye(4), 1.0)
        return InitialMap(frame, tracks, np.eye(4), tracks, [])
