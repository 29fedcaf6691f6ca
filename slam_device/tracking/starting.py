"""Works towards a new map: from one frame that has depths, or else from two views.

A start from two near views is often wrong, so it is first kept on trial. It gives frames their
poses, but nothing is mapped until a start over a wide baseline replaces it.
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
from slam_device.tracking.initialiser import MIN_TRACKS, Initialiser, Start
from slam_device.tracking.pose_optimisation import INLIER_PX
from slam_device.tracking.prediction import Predictor
from slam_device.tracking.tracks import Tracks, TrackSource

_MIN_POINTS = 30  # whose distance is known
_NEAR_PX = 2.0  # of disparity
# A trial ends at this parallax, or when waiting has a price.
_SURE_PARALLAX_PX = 24.0
_MAX_TRIAL_S = 1.5
_MIN_TRIAL_SHARE = 0.45  # of the first frame's tracks, and of the trial's points
_MIN_TRIAL_TRACKS = 100
# A start is replaced when a later frame sees too few of its points where they should be.
_TRIAL_PX, _MIN_FITTING_SHARE = 1.0, 0.7
# A try costs several frames' work. So a tracker that is behind lets this many go by without one.
_MOST_PUT_OFF = 5


@dataclass(frozen=True)
class Beginning:
    """What a map starts with. Its first frame is at the origin, and may be the latest one."""

    first: Frame
    first_tracks: Tracks
    pose: Array
    tracks: Tracks
    earlier: list[tuple[float, Array, Array]]  # time, the pose given out then, and the true one
    unplaced: int = 0  # how many of those were given no position


@dataclass
class _Attempt:
    initialiser: Initialiser
    first: Frame
    first_tracks: Tracks
    poses: dict[float, Array] = field(default_factory=dict)  # as given out
    trial: tuple[Start, Array] | None = None  # with its tracks' ids
    placed_s: float = np.inf  # the time of the first trial
    put_off: int = 0  # tries, since the last one


class Starter:
    """`pose` is the latest frame's, seen from the frame that will be the map's origin."""

    def __init__(
        self, rig: Rig, source: TrackSource, predictor: Predictor, random: np.random.Generator
    ) -> None:
        self.pose: Array | None = None
        self.tracks = source.none()
        self.origins = 0  # how many frames have been tried as the origin
        self._rig, self._source, self._predictor, self._random = rig, source, predictor, random
        self._attempt: _Attempt | None = None

    def forget(self) -> None:
        self._attempt = None

    def add(self, before: Frame, frame: Frame) -> Beginning | None:
        """Take a frame; return a map's beginning once there is one."""
        if self._rig.measures_depth:
            return self._from_depths(frame)
        attempt, lens = self._attempt, self._source.lens
        if attempt is not None:
            guess = self._predictor.predict(before.time_s, frame.time_s, None)
            tracks, _ = self.tracks.follow(
                before.pyramid, frame.pyramid, lens, invert(guess.before_from_after)
            )
            self.tracks = tracks[tracks.scores > 0]  # no pose is there yet to check flow by
        if attempt is None or not attempt.initialiser.can_use(self.tracks):
            self._begin(frame, lens)
            return None
        self.pose = attempt.initialiser.add(frame.time_s, self.tracks)
        carried = self._carry_trial(attempt, attempt.poses[before.time_s])
        step = invert(attempt.poses[before.time_s]) @ self.pose
        self._predictor.observe(step, frame.time_s - before.time_s)
        pressed = self._is_pressed(attempt, frame.time_s)
        is_due = carried is None or carried.parallax_px >= _SURE_PARALLAX_PX
        if pressed or (is_due and self._has_time(attempt)):
            start = attempt.initialiser.attempt() or (carried if pressed else None)
            if start and (pressed or start.parallax_px >= _SURE_PARALLAX_PX):
                return self._from_views(attempt, start, frame)
            if start:
                attempt.trial, self.pose = (start, self.tracks.ids), start.pose
                attempt.placed_s = min(attempt.placed_s, frame.time_s)
                self.tracks.inverse_distances = np.nan_to_num(
                    1 / np.linalg.norm(start.points, axis=1)
                )
        attempt.poses[frame.time_s] = self.pose
        return None

    def _begin(self, frame: Frame, lens: Lens) -> None:
        self.tracks, self._attempt, self.pose = self._source.beside(frame.image), None, None
        self._predictor.observe(np.eye(4), 1.0)
        if len(self.tracks) >= MIN_TRACKS:
            seed = int(self._random.integers(2**31))
            initialiser = Initialiser(frame.time_s, self.tracks, lens.focal_px, seed)
            self.pose, self.origins = np.eye(4), self.origins + 1
            self._attempt = _Attempt(initialiser, frame, self.tracks, {frame.time_s: self.pose})

    def _carry_trial(self, attempt: _Attempt, guess: Array) -> Start | None:
        """Pose the frame under the start on trial; return that start from here, if it fits."""
        if attempt.trial is None:
            return None
        start, ids = attempt.trial
        points = start.points[np.searchsorted(ids, self.tracks.ids)]
        known, errors = np.isfinite(points[:, 0]), np.zeros(len(points))
        self.pose, errors[known] = refine_pose(
            guess, points[known], self.tracks.measurements[known]
        )
        if (errors[known] < _TRIAL_PX).sum() < max(_MIN_FITTING_SHARE * known.sum(), _MIN_POINTS):
            return None
        widening = float(np.linalg.norm(self.pose[:3, 3]) / np.linalg.norm(start.pose[:3, 3]))
        return Start(self.pose, points, errors < INLIER_PX, 0.0, widening * start.parallax_px)

    def _has_time(self, attempt: _Attempt) -> bool:
        waits = self._source.effort.is_behind and attempt.put_off < _MOST_PUT_OFF
        attempt.put_off = attempt.put_off + 1 if waits else 0
        return not waits

    def _is_pressed(self, attempt: _Attempt, time_s: float) -> bool:
        """Whether waiting for a wider baseline has begun to cost more than it gains."""
        if self._rig.imu is not None:  # its start needs keyframes from the first movement on
            return True
        fewest = max(_MIN_TRIAL_SHARE * len(attempt.first_tracks), _MIN_TRIAL_TRACKS)
        if attempt.trial:  # the near points, which tell most, are the first to go
            start, ids = attempt.trial
            staying = np.isin(ids[np.isfinite(start.points[:, 0])], self.tracks.ids)
            if staying.mean() < _MIN_TRIAL_SHARE:
                return True
        return time_s - attempt.placed_s > _MAX_TRIAL_S or len(self.tracks) < fewest

    def _from_views(self, attempt: _Attempt, start: Start, frame: Frame) -> Beginning:
        poses = attempt.initialiser.poses_between(self.tracks.ids, start)
        earlier = [
            (time_s, live, poses.get(time_s, live)) for time_s, live in attempt.poses.items()
        ]
        unplaced = sum(time_s < attempt.placed_s for time_s in attempt.poses)
        before_s, _, before = earlier[-1]
        self._predictor.observe(invert(before) @ start.pose, frame.time_s - before_s)
        self.tracks.positions, self._attempt = start.points, None
        tracks = self.tracks[start.inliers]
        return Beginning(attempt.first, attempt.first_tracks, start.pose, tracks, earlier, unplaced)

    def _from_depths(self, frame: Frame) -> Beginning | None:
        tracks = self.tracks = self._source.beside(frame.image)
        tracks.measurements = measure_depths(self._rig, frame, tracks, thorough=True)
        if (disparities_px(tracks.measurements) > _NEAR_PX).sum() < _MIN_POINTS:
            return None
        self.origins += 1
        tracks.locate_by_depth(np.eye(4))
        self._predictor.observe(np.eye(4), 1.0)
        return Beginning(frame, tracks, np.eye(4), tracks, [])
