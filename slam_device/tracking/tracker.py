"""The tracking thread: estimates each frame's pose and creates keyframes. It never blocks."""

import math
from collections import deque
from collections.abc import Callable
from typing import Literal

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import move_poses, scale_of, transform
from slam_core.optimise.pose import step_between
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import INVERSE_DEPTH, Lens, lens_of
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap, NewKeyframe, gauge_change
from slam_device.tracking import search
from slam_device.tracking.depth import measure_depths
from slam_device.tracking.features import describe
from slam_device.tracking.flow import build_pyramid
from slam_device.tracking.frame import Frame
from slam_device.tracking.frame_log import FrameLog
from slam_device.tracking.initialisation import InitialMap, MapInitialiser
from slam_device.tracking.keyframe_policy import KeyframePolicy
from slam_device.tracking.movers import Movers
from slam_device.tracking.pose_optimisation import MIN_POINTS, PoseOptimiser
from slam_device.tracking.prediction import MotionModel
from slam_device.tracking.remote_matching import DescribedCorners, match_by_descriptor
from slam_device.tracking.shutter import ReadoutEstimator, RollingShutterLens
from slam_device.tracking.tracks import MAX_TRACKS, TARGET_TRACKS, TrackDetector, Tracks, find_rows

State = Literal["initialising", "tracking", "coasting", "lost"]
# The relocalisation candidate for a frame's descriptors; None if none, or if mapping is busy.
Relocalise = Callable[[Array], LocalMap | None]

_SEARCH_ATTEMPTS = 80  # landmarks tried in one search
# While this many landmarks are followed, searches are this far apart: sooner, little has changed.
_PLENTY_INLIERS = 150
_SEARCH_INTERVAL_S = 0.06
_MIN_INLIERS = 15
_MIN_EPIPOLAR_INLIERS = 30
# PnP inliers. Chance gives about 4, and the search by projection then verifies the pose. But that
# search also confirms landmarks that were made on a mover, so more are needed while one is near.
_MIN_PNP_INLIERS, _MIN_PNP_INLIERS_OCCLUDED = 8, 15
_MIN_RELOCALISED = 30
_MAX_COASTING_S = 4.0  # on the IMU alone
_MAX_OCCLUSION_S = 2.0  # no new map is begun for this long when movers have hidden the scene
# A bent right camera misplaces landmarks, which then seem to move a little. So a first mover must
# show more clearly until the global map has had the time to refine a stereo rig's calibration.
_STEREO_SETTLING_S, _STEREO_SLACK = 2.0, 6.0
_ESTABLISHED_S = 2.0  # but a younger map may have been begun on a mover, and is given up
_NO_PAIRS = np.zeros((0, 2), dtype=np.int64)


class Tracker:
    """Tracks the previous frame, then the local map; when lost, relocalises or starts a new map.

    The mapping thread pops `keyframes` and sets `published`. All else is the tracking thread's.
    """

    def __init__(
        self, rig: Rig, lens: Lens, imu: ImuLog, seed: int, relocalisation_map: Relocalise
    ) -> None:
        self.keyframes: deque[NewKeyframe] = work.Mailbox()
        self._published: LocalMap | None = None
        self.log = FrameLog(rig.camera_from_scored)
        self.shutter = ReadoutEstimator(lens)
        self.state: State = "initialising"
        self.inliers = self.relocalisations = self.frames_before_map = self.keyframe_count = 0
        self.jump = 0.0  # how far the edge moved the pose at the last frame
        self.motion: Array | None = None  # velocity and biases at the last frame
        self._rig = rig
        self._relocalisation_map = relocalisation_map
        self._random = np.random.default_rng(seed)
        self._lens = RollingShutterLens(lens)
        self._detector = TrackDetector(lens)
        self.budget = self._detector.budget
        self._motion_model = MotionModel(rig, imu)
        self._policy = KeyframePolicy(rig.imu is not None, lens.wideness)
        self._initialiser = MapInitialiser(rig, self._detector, self._motion_model, self._random)
        self._movers = Movers(self._detector)
        self._previous: Frame | None = None
        self._local: LocalMap | None = None
        self._last_published: LocalMap | None = None  # `_local` is newer after relocalising
        self._tracks = self._detector.empty()
        self._pose = np.eye(4)
        self._keyframe_pose = np.eye(4)
        self._gauge = np.eye(4)
        self._reference = (0, self._pose, 1.0)  # a keyframe's id, pose and scale change
        self._map_number = -1
        self._world_changes = 0
        self._last_tracked_s = -math.inf
        self._searched_s = -math.inf
        self._map_begun_s = -math.inf
        self._occluded_s = -math.inf  # when movers last filled most of the view

    @property
    def published(self) -> LocalMap | None:
        """The latest local map that mapping has finished."""
        return self._published

    @published.setter
    def published(self, local: LocalMap) -> None:
        work.count("published_landmark", len(local.landmarks))
        work.when_done(lambda: setattr(self, "_published", local))

    @property
    def in_map(self) -> bool:
        return self.state in ("tracking", "coasting")

    @property
    def gravity_aligned(self) -> bool:
        """Whether the poses are in a map whose IMU is initialised."""
        return self.in_map and self._local is not None and self._local.motion is not None

    @property
    def world(self) -> int:
        """A counter that changes whenever the poses move to another coordinate frame."""
        return max(self._initialiser.reference_frames - 1, 0) + self._world_changes

    @property
    def tracks(self) -> Tracks:
        return self._tracks if self.in_map else self._initialiser.tracks

    def track(self, time_s: float, image: Array, second: Array | None = None) -> Array | None:
        """The camera's pose in the world of the current map, if it can be told."""
        work.count("frame")
        frame = Frame(time_s, build_pyramid(image), second)
        before = self._previous or frame
        self.jump = 0.0
        self.motion = None
        if self.in_map:
            if self.published is not self._last_published:
                self._last_published = self.published
                self._update_local_map(self._last_published)
            pose = self._track(before, frame)
        else:
            pose = self._relocalise_or_initialise(before, frame)
        self._previous = frame
        return pose

    def _update_local_map(self, local: LocalMap | None) -> None:
        if local is None or local is self._local or local.map_number != self._map_number:
            return
        work.count("local_map_update")
        if local.rig is not None and local.rig is not self._rig:
            self._recalibrate(local.rig)
        change = gauge_change(self._gauge, local.gauge)
        self._detect_corrections(local)
        self._local = local
        self._gauge = local.gauge
        self._reference = (local.keyframe_id, local.pose, local.scale_change)
        poses = np.array([self._pose, self._keyframe_pose])
        self._pose, self._keyframe_pose = move_poses(change, poses)
        self._motion_model.rescale(float(scale_of(change)))
        self._policy.change_gauge(change)
        self.log.change_gauge(change)
        self._tracks = search.update_tracks(local, self._tracks, change)

    def _recalibrate(self, rig: Rig) -> None:
        """Take over a refined calibration, together with the local map that fits it."""
        self._tracks.recalibrate(self._rig, rig)
        self._movers.tracks.recalibrate(self._rig, rig)
        self._rig, lens = rig, lens_of(rig.camera)
        self._lens = RollingShutterLens(lens, self._lens.readout_twist)
        self._detector.lens = lens
        self.shutter.set_lens(lens)
        self._motion_model.set_rig(rig)
        self._initialiser.set_rig(rig)
        self.log.camera_from_scored = rig.camera_from_scored

    def _detect_corrections(self, local: LocalMap) -> None:
        old = self._local
        known = (old.map_id, old.motion is None) if old else (self._map_number, True)
        if (local.map_id, local.motion is None) != known:
            self._world_changes += 1
            self.shutter.interrupt()
        edge_gauge, centre = old.edge_gauge if old else np.eye(4), self._pose[:3, 3]
        if (edge_gauge != local.edge_gauge).any():
            moved = transform(gauge_change(edge_gauge, local.edge_gauge), centre)
            self.jump = float(np.linalg.norm(moved - centre))

    def _track(self, before: Frame, frame: Frame) -> Array | None:
        prediction = self._motion_model.predict(before.time_s, frame.time_s, self._local)
        optimiser = PoseOptimiser(
            self._pose @ prediction.before_from_after, self._keyframe_pose, prediction.prior
        )
        self.motion = prediction.motion
        tracks = self._track_previous_frame(before, frame, optimiser)
        tracks.measurements = measure_depths(self._rig, frame, tracks, thorough=False)
        self._tracks = self._track_local_map(
            optimiser, tracks, frame, self._search_attempts(frame, tracks)
        )
        self.inliers = int(np.count_nonzero(self._tracks.located))
        is_tracked = self.inliers >= (MIN_POINTS if prediction.prior else _MIN_INLIERS)
        is_tracked |= optimiser.epipolar_inliers >= _MIN_EPIPOLAR_INLIERS
        is_established = frame.time_s > self._map_begun_s + _ESTABLISHED_S
        if is_established and self._movers.outnumber(self._tracks):
            self._occluded_s = frame.time_s
        if not is_tracked:
            self.log.interrupt()
            self.shutter.interrupt()
            if prediction.prior is None or frame.time_s - self._last_tracked_s > _MAX_COASTING_S:
                self.state = "lost"
                return self._relocalise_or_initialise(before, frame)
        step = step_between(self._pose, optimiser.pose)
        self._motion_model.observe(step, frame.time_s - before.time_s)
        self._pose = optimiser.pose
        self.state = "tracking" if is_tracked else "coasting"
        self._tracks.set_inverse_distances(self._pose)
        if is_tracked:
            self._last_tracked_s = frame.time_s
            self.log.add(frame.time_s, self._pose, *self._reference)
            self.shutter.observe(frame.time_s, step, self._tracks)
        unmapped = self.keyframe_count - 1 - self._reference[0]
        if self._policy.wants_keyframe(frame.time_s, self._pose, self._tracks, unmapped):
            self._make_keyframe(frame, prediction.motion)
        return self._pose if is_tracked else None

    def _track_previous_frame(
        self, before: Frame, frame: Frame, optimiser: PoseOptimiser
    ) -> Tracks:
        """Follow the tracks into this frame and optimise its pose; return the inliers."""
        self._tracks.set_inverse_distances(self._pose)
        tracks, old_rays = self._tracks.follow(
            before.pyramid, frame.pyramid, self._lens.lens, step_between(optimiser.pose, self._pose)
        )
        if self._lens.readout_twist is not None:  # the previous frame's, as a first estimate
            self._lens.correct(tracks)
        predicted, scale = optimiser.pose, self._lens.threshold_scale
        kept = optimiser.optimise(tracks, scale, coarse=True)
        is_settling = frame.time_s < (self.log.first_time_s or 0.0) + _STEREO_SETTLING_S
        is_settling &= self._rig.right is not None and not self._movers.are_evident
        slack = _STEREO_SLACK if is_settling else 1.0
        found = self._movers.segment(
            frame.time_s, tracks, old_rays, self._pose, predicted, optimiser, slack * scale
        )
        if found is not None:
            moving, moving_rays = tracks[found.moving], old_rays[found.moving]
            tracks, old_rays = tracks[found.static], old_rays[found.static]
            optimiser.pose = found.pose
            kept = optimiser.optimise(tracks, scale)
        if self._movers.tracks or found is not None:
            after_from_before = step_between(optimiser.pose, self._pose)
            self._movers.follow(before, frame, after_from_before, scale)
        if found is not None:
            self._movers.add(frame.time_s, moving, moving_rays, after_from_before)
        step = step_between(self._pose, optimiser.pose)
        was_rolling = self._lens.readout_twist is not None
        self._lens = self.shutter.lens_after(step, frame.time_s - before.time_s)
        if was_rolling or self._lens.readout_twist is not None:
            self._lens.correct(tracks)
            self._lens = self._lens.refined(tracks, optimiser.pose)
            self._lens.correct(tracks)
            kept = optimiser.optimise(tracks, self._lens.threshold_scale, coarse=found is None)
        tracks.update_inverse_distances(old_rays, step_between(optimiser.pose, self._pose))
        return tracks if kept.all() else tracks[kept]

    def _search_attempts(self, frame: Frame, tracks: Tracks) -> int:
        is_plenty = np.count_nonzero(tracks.located) >= self.budget.scaled(_PLENTY_INLIERS)
        if is_plenty and frame.time_s < self._searched_s + _SEARCH_INTERVAL_S:
            return 0
        self._searched_s = frame.time_s
        return self.budget.scaled(_SEARCH_ATTEMPTS)

    def _track_local_map(
        self, optimiser: PoseOptimiser, tracks: Tracks, frame: Frame, attempts: int
    ) -> Tracks:
        """Add matches with the local map and optimise the pose again; return the inliers."""
        attempts = min(attempts, self.budget.scaled(MAX_TRACKS) - len(tracks))
        if self._local is not None and attempts > 0:
            view = search.View(optimiser.pose, frame.image, self._lens)
            taken = tracks + self._movers.tracks if self._movers.tracks else tracks
            tracks += search.search_by_projection(
                self._local, taken, view, 0.7 * self._detector.spacing_px, attempts, self._random
            )
        kept = optimiser.optimise(tracks, self._lens.threshold_scale)
        return tracks if kept.all() else tracks[kept]

    def _make_keyframe(self, frame: Frame, motion: Array | None) -> None:
        work.count("new_keyframe")
        tracks = self._detector.within_budget(self._tracks, frame.image.shape)
        duplicates = _NO_PAIRS
        if self._local is not None:
            view = search.View(self._pose, frame.image, self._lens)
            rows, older = search.find_duplicates(self._local, tracks, view)
            duplicates = np.column_stack([tracks.ids[rows], older.ids])
            if older:
                tracks = tracks[find_rows(tracks.ids, duplicates[:, 0]) < 0] + older
        fresh = tracks.renew_templates(frame.image)
        new = self._detect_static(frame, tracks)
        self._lens.correct(new)
        tracks, fresh = tracks + new, np.concatenate([fresh, np.ones(len(new), dtype=bool)])
        if self._lens.readout_twist is not None:
            corrected = self._lens.global_shutter_positions(tracks.pixels, tracks.measurements)
            inside = np.isfinite(self._lens.lens.measure(corrected)[:, 0])
            tracks, fresh = tracks[inside], fresh[inside]
        self._tracks = tracks
        if len(tracks) < _MIN_INLIERS:  # a blank image
            return
        tracks.measurements = measure_depths(self._rig, frame, tracks, thorough=True)
        tracks.locate_by_depth(self._pose)
        if self.state == "tracking":
            self.log.make_keyframe(self.keyframe_count)
        self._queue_keyframe(frame, fresh, duplicates, motion)

    def _detect_static(self, frame: Frame, tracks: Tracks) -> Tracks:
        """New tracks between these and the movers', which keep those that are beside them."""
        movers = self._movers
        new = self._detector.detect(
            frame.image, tracks + movers.tracks if movers.tracks else tracks
        )
        new = movers.claim(frame.time_s, new, tracks)
        if movers.tracks:
            movers.tracks.renew_templates(frame.image)
            movers.set_depths(measure_depths(self._rig, frame, movers.tracks, thorough=True))
        return new

    def _queue_keyframe(
        self, frame: Frame, fresh: Array, duplicates: Array, motion: Array | None
    ) -> None:
        tracks = self._tracks
        self._keyframe_pose = self._pose
        tracks.mark_keyframe()
        keyframe = NewKeyframe(
            keyframe_id=self.keyframe_count,
            time_s=frame.time_s,
            map_number=self._map_number,
            pose=self._pose,
            gauge=self._gauge,
            motion=np.zeros(9) if motion is None else motion,
            image=frame.image,
            landmarks=tracks.ids,
            pixels=tracks.pixels,
            global_shutter_pixels=self._lens.global_shutter_positions(
                tracks.pixels, tracks.measurements
            ),
            inverse_depths=tracks.measurements[:, INVERSE_DEPTH],
            inverse_distances=tracks.keyframe_inverse_distances,
            threshold_scale=self._lens.threshold_scale,
            fresh=fresh,
            duplicates=duplicates,
            rig=self._rig,
            moved=self._movers.note_keyframe(frame.time_s, tracks.ids),
        )
        self.keyframes.append(keyframe)
        self.keyframe_count += 1
        self._policy.set_keyframe(frame.time_s, self._pose, tracks)

    def _relocalise_or_initialise(self, before: Frame, frame: Frame) -> Array | None:
        """Handle a frame that has no map to track against."""
        self.inliers = 0
        self._movers.clear()
        self._lens = RollingShutterLens(self._lens.lens)
        if not (self.state == "lost" and self._relocalise(frame)):
            if self._is_occluded(frame):
                return None
            initial = self._initialiser.add(before, frame)
            if initial is None:
                return self._initialiser.pose
            self._create_map(initial, frame)
        return self._pose

    def _is_occluded(self, frame: Frame) -> bool:
        """Whether movers have lately filled most of the view."""
        return frame.time_s < self._occluded_s + _MAX_OCCLUSION_S

    def _create_map(self, initial: InitialMap, frame: Frame) -> None:
        self._map_number = self._map_number + 1
        self._map_begun_s = frame.time_s
        self._gauge = np.eye(4)
        self._local = None
        first_id = self.keyframe_count
        self._pose = np.eye(4)
        self._tracks = initial.first_tracks
        self._reference = (first_id, self._pose, 1.0)
        self._queue_keyframe(initial.first, np.ones(len(self._tracks), dtype=bool), _NO_PAIRS, None)
        for time_s, live, pose in initial.earlier:
            self.log.add(time_s, pose, *self._reference, live)
        self.frames_before_map += initial.rotation_only_frames
        self._resume(frame, initial.pose, initial.tracks)
        if initial.first is frame:
            self.log.interrupt()
        else:
            self._make_keyframe(frame, None)

    def _resume(self, frame: Frame, pose: Array, tracks: Tracks) -> None:
        self._pose = pose
        self._tracks = tracks
        self.inliers = int(tracks.located.sum())
        self.state = "tracking"
        self._last_tracked_s = frame.time_s
        tracks.set_inverse_distances(pose)
        self.log.add(frame.time_s, pose, *self._reference)

    def _relocalise(self, frame: Frame) -> bool:
        """Try the last local map, then the whole active map, then the edge's submap."""
        published = self._last_published = self.published
        if published is None or published.map_number != self._map_number:
            return False
        self._update_local_map(published)
        query = search.Query.of(frame.image, self._lens.lens)
        if not (
            self._relocalise_in(published, query, frame)
            or self._relocalise_in(self._relocalisation_map(query.descriptors), query, frame)
            or self._relocalise_in_remote(frame)
        ):
            return False
        assert self._local is not None
        self.relocalisations += 1
        self._world_changes += 1
        self._initialiser.forget()
        self._motion_model.observe(np.eye(4), 1.0)
        self._make_keyframe(frame, self._local.motion)
        return True

    def _relocalise_in(self, local: LocalMap | None, query: search.Query, frame: Frame) -> bool:
        seed = int(self._random.integers(2**31))
        least = _MIN_PNP_INLIERS_OCCLUDED if self._is_occluded(frame) else _MIN_PNP_INLIERS
        pose = None if local is None else query.locate(local, self._lens.lens.focal_px, seed, least)
        if pose is None:
            return False
        self._update_local_map(local)
        optimiser, tracks = PoseOptimiser(pose, pose), self._detector.empty()
        for _ in range(3):
            tracks = self._track_local_map(optimiser, tracks, frame, TARGET_TRACKS)
        if len(tracks) >= _MIN_RELOCALISED:
            self._resume(frame, optimiser.pose, tracks)
        return self.in_map

    def _relocalise_in_remote(self, frame: Frame) -> bool:
        if self._local is None or (remote := self._local.remote) is None:
            return False
        tracks, seed = self._detector.detect(frame.image), int(self._random.integers(2**31))
        corners = DescribedCorners(tracks.measurements, describe(frame.image, tracks.pixels))
        pose, corner_rows, landmark_rows = match_by_descriptor(
            remote, corners, self._lens.lens, seed
        )
        if len(corner_rows) >= _MIN_RELOCALISED:
            tracks.positions[corner_rows] = remote.positions[landmark_rows]
            self._resume(frame, pose, tracks[corner_rows])
        return self.in_map
