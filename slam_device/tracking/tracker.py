"""Gives each frame a pose and decides on keyframes. It never waits for mapping."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, move_poses, scale_of, transform
from slam_core.optimise.pose import FROM_AFAR_PX, FROM_NEARBY_PX, refine_pose
from slam_core.sensors.depth import disparities_px
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import INVERSE_DEPTH, Lens
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap, NewKeyframe, gauge_change
from slam_device.tracking import search
from slam_device.tracking.depth import measure_depths
from slam_device.tracking.features import detect_corners
from slam_device.tracking.frame import Frame
from slam_device.tracking.frame_log import Entry, FrameLog
from slam_device.tracking.initialiser import MIN_TRACKS, Initialiser, Start
from slam_device.tracking.keyframe_policy import KeyframePolicy
from slam_device.tracking.patches import build_pyramid
from slam_device.tracking.prediction import Prediction, Predictor
from slam_device.tracking.tracks import Tracks

State = Literal["initialising", "tracking", "coasting", "lost"]

TARGET_TRACKS = 500
MAX_TRACKS = 560  # with landmarks found again; it keeps a keyframe under 25 kB
_PACKING = 0.7  # corners are this share of an even grid's step apart, at least
_SEARCH_ATTEMPTS = 80  # landmarks tried a frame
_MIN_INLIERS = 15
_MIN_INLIERS_WITH_IMU = 6
_MIN_RELOCALISED = 30
_INLIER_PX = 2.5
_MAX_COASTING_S = 4.0  # on the IMU alone


@dataclass(frozen=True)
class _Attempt:
    """A start in the making: its reference frame, and the poses given out since."""

    initialiser: Initialiser
    frame: Frame
    tracks: Tracks
    poses: dict[float, Array]


class Tracker:
    """Mapping takes from `keyframes` and sets `published`; all else is the tracking thread's."""

    def __init__(self, rig: Rig, lens: Lens, imu: ImuLog, seed: int) -> None:
        self.keyframes: deque[NewKeyframe] = deque()
        self.published: LocalMap | None = None
        self.log = FrameLog()
        self.state: State = "initialising"
        self.inliers = self.relocalisations = self.frames_before_map = self.keyframe_count = 0
        self.world = -1  # changes whenever the poses go into another world
        self.jump = 0.0  # how far the edge moved the pose at the last frame
        self.motion: Array | None = None  # velocity and biases at the last frame
        self._rig = rig
        self._lens, self._random = lens, np.random.default_rng(seed)
        self._predictor, self._policy = (
            Predictor(rig, imu),
            KeyframePolicy(rig.imu is not None, lens.wideness),
        )
        self._spacing_px = _PACKING * math.sqrt(
            rig.camera.width * rig.camera.height / TARGET_TRACKS
        )
        self._previous: Frame | None = None
        self._attempt: _Attempt | None = None
        self._local: LocalMap | None = None
        self._tracks = Tracks.start(0, np.zeros((2, 2), np.uint8), np.zeros((0, 2)), lens)
        self._pose, self._gauge = np.eye(4), np.eye(4)
        self._reference = (0, self._pose, 1.0)  # a keyframe's id, pose and stretch
        self._map_number, self._next_landmark, self._last_seen_s = -1, 0, -math.inf

    @property
    def upright(self) -> bool:
        """Whether the poses are in a map that the IMU has turned upright."""
        mapped = self.state in ("tracking", "coasting")
        return mapped and self._local is not None and self._local.motion is not None

    @property
    def tracks(self) -> Tracks:
        return self._tracks

    def track(self, time_s: float, image: Array, second: Array | None = None) -> Array | None:
        """The camera's pose in the world of the current map, if it can be told."""
        frame = Frame(time_s, build_pyramid(image), second)
        before, self.jump, self.motion = self._previous or frame, 0.0, None
        if self.state in ("tracking", "coasting"):
            self._take_local_map()
            pose = self._track(before, frame)
        else:
            pose = self._recover(before, frame)
        self._previous = frame
        return pose

    def _take_local_map(self) -> None:
        local = self.published
        if local is None or local is self._local or local.map_number != self._map_number:
            return
        change = gauge_change(self._gauge, local.gauge)
        self._note_corrections(local)
        self._local, self._gauge = local, local.gauge
        self._reference = (local.keyframe_id, local.pose, local.stretch)
        self._pose = move_poses(change, self._pose)
        scale = float(scale_of(change))
        self._predictor.rescale(scale)
        self._policy.change_gauge(change)
        self.log.change_gauge(change)
        tracks = self._tracks[~np.isin(self._tracks.ids, local.rejected, kind="sort")]
        rows, known = search.look_up(local, tracks.ids)
        unheard = tracks.ids >= local.landmark_count  # located by a depth, and not yet mapped
        tracks.positions = np.where(unheard[:, None], transform(change, tracks.positions), np.nan)
        tracks.positions[known] = local.positions[rows[known]]
        tracks.nearness /= scale
        self._tracks = tracks

    def _note_corrections(self, local: LocalMap) -> None:
        old = self._local
        known = (old.map_id, old.motion is None) if old else (self._map_number, True)
        self.world += (local.map_id, local.motion is None) != known
        edge_gauge, centre = old.edge_gauge if old else np.eye(4), self._pose[:3, 3]
        if not np.array_equal(edge_gauge, local.edge_gauge):
            moved = transform(gauge_change(edge_gauge, local.edge_gauge), centre)
            self.jump = float(np.linalg.norm(moved - centre))

    def _track(self, before: Frame, frame: Frame) -> Array | None:
        guess = self._predictor.predict(before.time_s, frame.time_s, self._local)
        self.motion = guess.motion
        self._note_distances()
        tracks, old_rays = self._tracks.follow(
            before.pyramid, frame.pyramid, self._lens, invert(guess.before_from_after)
        )
        pose, kept = self._fit(self._pose @ guess.before_from_after, tracks, guess, FROM_AFAR_PX)
        tracks = tracks[kept]
        tracks.update_nearness(old_rays[kept], invert(pose) @ self._pose)
        tracks.measurements = measure_depths(self._rig, frame, tracks, thorough=False)
        pose, self._tracks = self._search(pose, tracks, frame, guess, _SEARCH_ATTEMPTS)
        self.inliers = int(self._tracks.located.sum())
        seen = self.inliers >= (_MIN_INLIERS_WITH_IMU if guess.prior else _MIN_INLIERS)
        if not seen and (guess.prior is None or frame.time_s - self._last_seen_s > _MAX_COASTING_S):
            self.state, self._attempt = "lost", None
            self.log.interrupt()
            return self._recover(before, frame)
        self._predictor.observe(invert(self._pose) @ pose, max(frame.time_s - before.time_s, 1e-6))
        self._pose, self.state = pose, "tracking" if seen else "coasting"
        if seen:
            self._last_seen_s = frame.time_s
            self.log.add(frame.time_s, pose, *self._reference)
        else:
            self.log.interrupt()
        unmapped = self.keyframe_count - 1 - self._reference[0]
        if self._policy.wants_keyframe(frame.time_s, pose, self._tracks, unmapped):
            self._make_keyframe(frame, guess.motion)
        return pose if seen else None

    def _note_distances(self) -> None:
        tracks, located = self._tracks, self._tracks.located
        offsets = tracks.positions[located] - self._pose[:3, 3]
        tracks.nearness[located] = 1 / np.sqrt((offsets * offsets).sum(axis=1))

    def _fit(
        self, pose: Array, tracks: Tracks, guess: Prediction, widths_px: tuple[float, ...]
    ) -> tuple[Array, Array]:
        """The pose from the located tracks, and which tracks to keep."""
        located, kept = tracks.located, np.ones(len(tracks), dtype=bool)
        if located.sum() >= _MIN_INLIERS_WITH_IMU or guess.prior:
            pose, errors = refine_pose(
                pose, tracks.positions[located], tracks.measurements[located], widths_px,
                guess.prior,
            )  # fmt: skip
            kept[located] = errors < _INLIER_PX
        return pose, kept

    def _search(
        self, pose: Array, tracks: Tracks, frame: Frame, guess: Prediction, attempts: int
    ) -> tuple[Array, Tracks]:
        attempts = min(attempts, MAX_TRACKS - len(tracks))
        if self._local is not None and attempts > 0:
            tracks += search.fill_gaps(
                self._local, tracks, pose, frame.image, self._lens, 0.7 * self._spacing_px,
                attempts, self._random,
            )  # fmt: skip
        pose, kept = self._fit(pose, tracks, guess, FROM_NEARBY_PX)
        return pose, tracks[kept]

    def _new_tracks(self, image: Array, taken: Array) -> Tracks:
        pixels = detect_corners(image, taken, self._spacing_px, TARGET_TRACKS - len(taken))
        tracks = Tracks.start(self._next_landmark, image, pixels, self._lens)
        self._next_landmark += len(tracks)
        return tracks

    def _make_keyframe(self, frame: Frame, motion: Array | None) -> None:
        tracks, duplicates = self._tracks, np.zeros((0, 2), dtype=np.int64)
        if self._local is not None:
            rows, older = search.find_duplicates(
                self._local, tracks, self._pose, frame.image, self._lens
            )
            duplicates = np.column_stack([tracks.ids[rows], older.ids])
            tracks = tracks[np.delete(np.arange(len(tracks)), rows)] + older
        fresh = tracks.renew_templates(frame.image)
        new = self._new_tracks(frame.image, tracks.pixels)
        if len(tracks) and len(new):  # a new point is probably as far as its nearest neighbour
            gaps = np.square(tracks.pixels).sum(axis=1) - 2 * new.pixels @ tracks.pixels.T
            new.nearness = tracks.nearness[gaps.argmin(axis=1)]
        self._tracks = tracks + new
        if len(self._tracks) < _MIN_INLIERS:  # a blank image
            return
        self._tracks.measurements = measure_depths(self._rig, frame, self._tracks, thorough=True)
        self._tracks.locate_by_depth(self._pose)
        fresh = np.concatenate([fresh, np.ones(len(new), dtype=bool)])
        if self.state == "tracking":
            self.log.make_keyframe(self.keyframe_count)
        self._hand_over(frame, self._pose, self._tracks, fresh, duplicates, motion)

    def _hand_over(
        self,
        frame: Frame,
        pose: Array,
        tracks: Tracks,
        fresh: Array,
        duplicates: Array,
        motion: Array | None = None,
    ) -> None:
        self.keyframes.append(
            NewKeyframe(
                self.keyframe_count, frame.time_s, self._map_number, pose, self._gauge,
                np.zeros(9) if motion is None else motion, frame.image, tracks.ids, tracks.pixels,
                tracks.measurements[:, INVERSE_DEPTH], fresh, duplicates,
            )
        )  # fmt: skip
        self.keyframe_count += 1
        self._policy.note_keyframe(frame.time_s, pose, tracks)

    def _recover(self, before: Frame, frame: Frame) -> Array | None:
        """Find the old map again, or else work towards a new one.

        Until that starts, the pose is a pure rotation from the frame that will be its origin."""
        self.inliers = 0
        if self.state == "lost" and self._relocalise(frame):
            return self._pose
        if self._rig.measures_depth:
            return self._start_from_depths(frame)
        attempt = self._attempt
        if attempt is not None:
            guess = self._predictor.predict(before.time_s, frame.time_s, None)
            tracks, _ = self._tracks.follow(
                before.pyramid, frame.pyramid, self._lens, invert(guess.before_from_after)
            )
            self._tracks = tracks[tracks.scores > 0]  # no pose is there yet to check flow by
        if attempt is None or not attempt.initialiser.can_use(self._tracks):
            self._begin_attempt(frame)
            return None if self._attempt is None else np.eye(4)
        pose = attempt.initialiser.add(frame.time_s, self._tracks)
        turn = invert(attempt.poses[before.time_s]) @ pose
        self._predictor.observe(turn, max(frame.time_s - before.time_s, 1e-6))
        attempt.poses[frame.time_s] = pose
        start = attempt.initialiser.attempt()
        if start is None:
            return pose
        self._start_map(attempt, start, before, frame)
        return self._pose

    def _start_from_depths(self, frame: Frame) -> Array | None:
        tracks = self._new_tracks(frame.image, np.zeros((0, 2)))
        tracks.measurements = measure_depths(self._rig, frame, tracks, thorough=True)
        if (disparities_px(tracks.measurements) > 2.0).sum() < _MIN_RELOCALISED:
            return None
        self._map_number, self._gauge, self._local = self._map_number + 1, np.eye(4), None
        self.state, self._last_seen_s, self.world = "tracking", frame.time_s, self.world + 1
        self._pose, self._tracks = np.eye(4), tracks
        tracks.locate_by_depth(self._pose)
        self.inliers = int(tracks.located.sum())
        self._predictor.observe(np.eye(4), 1.0)
        self._reference = (self.keyframe_count, self._pose, 1.0)
        self.log.add(frame.time_s, self._pose, *self._reference)
        self.log.interrupt()
        every = np.ones(len(tracks), dtype=bool)
        self._hand_over(frame, self._pose, tracks, every, np.zeros((0, 2), int))
        return self._pose

    def _begin_attempt(self, frame: Frame) -> None:
        self._tracks, self._attempt = self._new_tracks(frame.image, np.zeros((0, 2))), None
        self._predictor.observe(np.eye(4), 1.0)
        if len(self._tracks) >= MIN_TRACKS:
            self.world += 1
            seed = int(self._random.integers(2**31))
            initialiser = Initialiser(frame.time_s, self._tracks, self._lens.focal_px, seed)
            self._attempt = _Attempt(initialiser, frame, self._tracks, {frame.time_s: np.eye(4)})

    def _start_map(self, attempt: _Attempt, start: Start, before: Frame, frame: Frame) -> None:
        self._map_number, self._gauge, self._local = self._map_number + 1, np.eye(4), None
        self.state, self._attempt, self._last_seen_s = "tracking", None, frame.time_s
        first_id, every = self.keyframe_count, np.ones(len(attempt.tracks), dtype=bool)
        self._hand_over(attempt.frame, np.eye(4), attempt.tracks, every, np.zeros((0, 2), int))
        poses = attempt.initialiser.poses_between(self._tracks.ids, start)
        del attempt.poses[frame.time_s]
        for time_s, live in attempt.poses.items():
            self.log.entries.append(Entry(time_s, live, first_id, poses.get(time_s, live)))
        self.frames_before_map += len(attempt.poses)
        self._pose, self._tracks.positions = start.pose, start.points
        self._tracks = self._tracks[start.inliers]
        self.inliers = int(self._tracks.located.sum())
        step = invert(poses[before.time_s]) @ start.pose
        self._predictor.observe(step, max(frame.time_s - before.time_s, 1e-6))
        self._reference = (first_id, np.eye(4), 1.0)
        self.log.add(frame.time_s, start.pose, *self._reference)
        self._note_distances()
        self._make_keyframe(frame, None)

    def _relocalise(self, frame: Frame) -> bool:
        local = self.published
        if local is None or local.map_number != self._map_number:
            return False
        pose = search.relocalise(local, frame.image, self._lens, int(self._random.integers(2**31)))
        if pose is None:
            return False
        attempted, self._tracks = self._tracks, self._tracks[np.zeros(0, dtype=np.int64)]
        self._take_local_map()
        tracks = self._tracks
        for _ in range(3):
            pose, tracks = self._search(pose, tracks, frame, Prediction(np.eye(4)), TARGET_TRACKS)
        if len(tracks) < _MIN_RELOCALISED:
            self._tracks = attempted
            return False
        self._pose, self._tracks, self.inliers = pose, tracks, len(tracks)
        self.state, self._attempt, self._last_seen_s = "tracking", None, frame.time_s
        self.relocalisations += 1
        self.world += 1
        self._predictor.observe(np.eye(4), 1.0)
        self.log.add(frame.time_s, pose, *self._reference)
        self._make_keyframe(frame, local.motion)
        return True
