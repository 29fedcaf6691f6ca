"""Gives each frame a pose and decides on keyframes. It never waits for mapping."""

import math
from collections import deque
from collections.abc import Callable
from typing import Literal

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import invert, move_poses, scale_of, transform
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import INVERSE_DEPTH, Lens
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap, NewKeyframe, gauge_change
from slam_device.tracking import search
from slam_device.tracking.depth import measure_depths
from slam_device.tracking.features import describe
from slam_device.tracking.flow import build_pyramid
from slam_device.tracking.frame import Frame
from slam_device.tracking.frame_log import FrameLog
from slam_device.tracking.keyframe_policy import KeyframePolicy
from slam_device.tracking.pose_optimisation import MIN_POINTS, PoseFit
from slam_device.tracking.prediction import Predictor
from slam_device.tracking.remote_matching import Described, match_anywhere
from slam_device.tracking.shutter import Shutter, SweptLens
from slam_device.tracking.starting import Beginning, Starter
from slam_device.tracking.tracks import MAX_TRACKS, TARGET_TRACKS, Tracks, TrackSource

State = Literal["initialising", "tracking", "coasting", "lost"]
# The part of the map that descriptors most resemble; None if there is none, or mapping is busy.
Relocalise = Callable[[Array], LocalMap | None]

_SEARCH_ATTEMPTS = 80  # landmarks tried in one search
# While this many landmarks are followed, searches are this far apart: sooner, little has changed.
_PLENTY_INLIERS, _SEARCH_INTERVAL_S = 150, 0.06
_MIN_INLIERS = 15
_MIN_GUIDES = 30
_MIN_RELOCALISED = 30
_MAX_COASTING_S = 4.0  # on the IMU alone
_NO_PAIRS = np.zeros((0, 2), dtype=np.int64)


class Tracker:
    """Mapping takes from `keyframes` and sets `published`; all else is the tracking thread's."""

    def __init__(
        self, rig: Rig, lens: Lens, imu: ImuLog, seed: int, relocalisation_map: Relocalise
    ) -> None:
        self.keyframes: deque[NewKeyframe] = work.Mailbox()
        self._published: LocalMap | None = None
        self.log, self.shutter = FrameLog(), Shutter(lens)
        self.state: State = "initialising"
        self.inliers = self.relocalisations = self.frames_before_map = self.keyframe_count = 0
        self.jump = 0.0  # how far the edge moved the pose at the last frame
        self.motion: Array | None = None  # velocity and biases at the last frame
        self._rig, self._relocalisation_map, self._random = (
            rig,
            relocalisation_map,
            np.random.default_rng(seed),
        )
        self._lens, self._source = SweptLens(lens), TrackSource(lens)
        self.effort = self._source.effort
        self._predictor = Predictor(rig, imu)
        self._policy = KeyframePolicy(rig.imu is not None, lens.wideness)
        self._starter = Starter(rig, self._source, self._predictor, self._random)
        self._previous: Frame | None = None
        self._local: LocalMap | None = None
        self._taken: LocalMap | None = None  # the last one published; a recalled one may be newer
        self._tracks = self._source.none()
        self._pose, self._anchor, self._gauge = np.eye(4), np.eye(4), np.eye(4)
        self._reference = (0, self._pose, 1.0)  # a keyframe's id, pose and scale change
        self._map_number, self._world_changes, self._last_seen_s = -1, 0, -math.inf
        self._searched_s = -math.inf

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
        """Whether the poses are in a map that the IMU has becomeed gravity-aligned."""
        return self.in_map and self._local is not None and self._local.motion is not None

    @property
    def world(self) -> int:
        """Changes whenever the poses go into another world."""
        return max(self._starter.origins - 1, 0) + self._world_changes

    @property
    def tracks(self) -> Tracks:
        return self._tracks if self.in_map else self._starter.tracks

    def track(self, time_s: float, image: Array, second: Array | None = None) -> Array | None:
        """The camera's pose in the world of the current map, if it can be told."""
        work.count("frame")
        frame = Frame(time_s, build_pyramid(image), second)
        before, self.jump, self.motion = self._previous or frame, 0.0, None
        if self.in_map:
            if self.published is not self._taken:
                self._taken = self.published
                self._take_local_map(self._taken)
            pose = self._track(before, frame)
        else:
            pose = self._recover(before, frame)
        self._previous = frame
        return pose

    def _take_local_map(self, local: LocalMap | None) -> None:
        if local is None or local is self._local or local.map_number != self._map_number:
            return
        work.count("local_map_update")
        change = gauge_change(self._gauge, local.gauge)
        self._note_corrections(local)
        self._local, self._gauge = local, local.gauge
        self._reference = (local.keyframe_id, local.pose, local.scale_change)
        self._pose, self._anchor = move_poses(change, np.stack([self._pose, self._anchor]))
        self._predictor.rescale(float(scale_of(change)))
        self._policy.change_gauge(change)
        self.log.change_gauge(change)
        self._tracks = search.update_tracks(local, self._tracks, change)

    def _note_corrections(self, local: LocalMap) -> None:
        old = self._local
        known = (old.map_id, old.motion is None) if old else (self._map_number, True)
        if (local.map_id, local.motion is None) != known:
            self._world_changes += 1
            self.shutter.interrupt()
        edge_gauge, centre = old.edge_gauge if old else np.eye(4), self._pose[:3, 3]
        if not np.array_equal(edge_gauge, local.edge_gauge):
            moved = transform(gauge_change(edge_gauge, local.edge_gauge), centre)
            self.jump = float(np.linalg.norm(moved - centre))

    def _track(self, before: Frame, frame: Frame) -> Array | None:
        guess = self._predictor.predict(before.time_s, frame.time_s, self._local)
        fit = PoseFit(self._pose @ guess.before_from_after, self._anchor, guess.prior)
        self.motion = guess.motion
        tracks = self._follow(before, frame, fit)
        tracks.measurements = measure_depths(self._rig, frame, tracks, thorough=False)
        self._tracks = self._search(fit, tracks, frame, self._search_attempts(frame, tracks))
        self.inliers = int(self._tracks.located.sum())
        seen = self.inliers >= (MIN_POINTS if guess.prior else _MIN_INLIERS)
        seen |= fit.guides >= _MIN_GUIDES
        if not seen:
            self.log.interrupt()
            self.shutter.interrupt()
            if guess.prior is None or frame.time_s - self._last_seen_s > _MAX_COASTING_S:
                self.state = "lost"
                return self._recover(before, frame)
        step = invert(self._pose) @ fit.pose
        self._predictor.observe(step, frame.time_s - before.time_s)
        self._pose, self.state = fit.pose, "tracking" if seen else "coasting"
        self._tracks.note_distances(self._pose)
        if seen:
            self._last_seen_s = frame.time_s
            self.log.add(frame.time_s, self._pose, *self._reference)
            self.shutter.observe(frame.time_s, step, self._tracks)
        unmapped = self.keyframe_count - 1 - self._reference[0]
        if self._policy.wants_keyframe(frame.time_s, self._pose, self._tracks, unmapped):
            self._make_keyframe(frame, guess.motion)
        return self._pose if seen else None

    def _follow(self, before: Frame, frame: Frame, fit: PoseFit) -> Tracks:
        """The tracks that are found in the frame and agree on its pose."""
        self._tracks.note_distances(self._pose)
        tracks, old_rays = self._tracks.follow(
            before.pyramid, frame.pyramid, self._lens.lens, invert(fit.pose) @ self._pose
        )
        if self._lens.sweep is not None:  # under the last frame's, the step comes out unbent
            tracks.measurements = self._lens.measure(tracks.pixels, tracks.inverse_distances)
        kept = fit.improve(tracks, self._lens.slack, from_afar=True)
        step, was_swept = invert(self._pose) @ fit.pose, self._lens.sweep is not None
        self._lens = self.shutter.lens_after(step, frame.time_s - before.time_s)
        if was_swept or self._lens.sweep is not None:
            tracks.measurements = self._lens.measure(tracks.pixels, tracks.inverse_distances)
            self._lens = fit.refine_sweep(tracks, self._lens)
            tracks.measurements = self._lens.measure(tracks.pixels, tracks.inverse_distances)
            kept = fit.improve(tracks, self._lens.slack, from_afar=True)
        tracks = tracks[kept]
        tracks.update_inverse_distances(old_rays[kept], invert(fit.pose) @ self._pose)
        return tracks

    def _search_attempts(self, frame: Frame, tracks: Tracks) -> int:
        is_plenty = tracks.located.sum() >= self.effort.of(_PLENTY_INLIERS)
        if is_plenty and frame.time_s < self._searched_s + _SEARCH_INTERVAL_S:
            return 0
        self._searched_s = frame.time_s
        return self.effort.of(_SEARCH_ATTEMPTS)

    def _search(self, fit: PoseFit, tracks: Tracks, frame: Frame, attempts: int) -> Tracks:
        """The tracks with more landmarks of the local map, all fitted again."""
        attempts = min(attempts, self.effort.of(MAX_TRACKS) - len(tracks))
        if self._local is not None and attempts > 0:
            view = search.View(fit.pose, frame.image, self._lens)
            tracks += search.fill_gaps(
                self._local, tracks, view, 0.7 * self._source.spacing_px, attempts, self._random
            )
        return tracks[fit.improve(tracks, self._lens.slack)]

    def _make_keyframe(self, frame: Frame, motion: Array | None) -> None:
        work.count("new_keyframe")
        tracks, duplicates = self._source.affordable(self._tracks, frame.image.shape), _NO_PAIRS
        if self._local is not None:
            view = search.View(self._pose, frame.image, self._lens)
            rows, older = search.find_duplicates(self._local, tracks, view)
            duplicates = np.column_stack([tracks.ids[rows], older.ids])
            tracks = tracks[np.delete(np.arange(len(tracks)), rows)] + older
        fresh = tracks.renew_templates(frame.image)
        new = self._source.beside(frame.image, tracks)
        new.measurements = self._lens.measure(new.pixels, new.inverse_distances)
        tracks, fresh = tracks + new, np.concatenate([fresh, np.ones(len(new), dtype=bool)])
        straight = self._lens.straightened(tracks.pixels, tracks.measurements)
        inside = np.isfinite(self._lens.lens.measure(straight)[:, 0])
        self._tracks = tracks = tracks[inside]
        if len(tracks) < _MIN_INLIERS:  # a blank image
            return
        tracks.measurements = measure_depths(self._rig, frame, tracks, thorough=True)
        tracks.locate_by_depth(self._pose)
        if self.state == "tracking":
            self.log.make_keyframe(self.keyframe_count)
        self._hand_over(frame, fresh[inside], duplicates, motion)

    def _hand_over(
        self, frame: Frame, fresh: Array, duplicates: Array, motion: Array | None
    ) -> None:
        tracks, self._anchor = self._tracks, self._pose
        tracks.anchor()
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
            straight_pixels=self._lens.straightened(tracks.pixels, tracks.measurements),
            inverse_depths=tracks.measurements[:, INVERSE_DEPTH],
            inverse_distances=tracks.guesses,
            slack=self._lens.slack,
            fresh=fresh,
            duplicates=duplicates,
        )
        self.keyframes.append(keyframe)
        self.keyframe_count += 1
        self._policy.note_keyframe(frame.time_s, self._pose, tracks)

    def _recover(self, before: Frame, frame: Frame) -> Array | None:
        """Find the old map again, or else work towards a new one."""
        self.inliers, self._lens = 0, SweptLens(self._lens.lens)
        if not (self.state == "lost" and self._relocalise(frame)):
            beginning = self._starter.add(before, frame)
            if beginning is None:
                return self._starter.pose
            self._start_map(beginning, frame)
        return self._pose

    def _start_map(self, beginning: Beginning, frame: Frame) -> None:
        self._map_number, self._gauge, self._local = self._map_number + 1, np.eye(4), None
        first_id, self._pose, self._tracks = self.keyframe_count, np.eye(4), beginning.first_tracks
        self._reference = (first_id, self._pose, 1.0)
        self._hand_over(beginning.first, np.ones(len(self._tracks), dtype=bool), _NO_PAIRS, None)
        for time_s, live, pose in beginning.earlier:
            self.log.add(time_s, pose, *self._reference, live)
        self.frames_before_map += beginning.unplaced
        self._resume(frame, beginning.pose, beginning.tracks)
        if beginning.first is frame:
            self.log.interrupt()
        else:
            self._make_keyframe(frame, None)

    def _resume(self, frame: Frame, pose: Array, tracks: Tracks) -> None:
        self._pose, self._tracks, self.inliers = pose, tracks, int(tracks.located.sum())
        self.state, self._last_seen_s = "tracking", frame.time_s
        tracks.note_distances(pose)
        self.log.add(frame.time_s, pose, *self._reference)

    def _relocalise(self, frame: Frame) -> bool:
        """Seek the frame in the last local map, in all of its map, and in what the edge gave."""
        published = self._taken = self.published
        if published is None or published.map_number != self._map_number:
            return False
        self._take_local_map(published)
        query = search.Query.of(frame.image, self._lens.lens)
        if not (
            self._enter(published, query, frame)
            or self._enter(self._relocalisation_map(query.descriptors), query, frame)
            or self._enter_remote(frame)
        ):
            return False
        assert self._local is not None
        self.relocalisations += 1
        self._world_changes += 1
        self._starter.forget()
        self._predictor.observe(np.eye(4), 1.0)
        self._make_keyframe(frame, self._local.motion)
        return True

    def _enter(self, local: LocalMap | None, query: search.Query, frame: Frame) -> bool:
        seed = int(self._random.integers(2**31))
        pose = None if local is None else query.locate(local, self._lens.lens.focal_px, seed)
        if pose is None:
            return False
        self._take_local_map(local)
        fit, tracks = PoseFit(pose, pose), self._source.none()
        for _ in range(3):
            tracks = self._search(fit, tracks, frame, TARGET_TRACKS)
        if len(tracks) >= _MIN_RELOCALISED:
            self._resume(frame, fit.pose, tracks)
        return self.in_map

    def _enter_remote(self, frame: Frame) -> bool:
        if self._local is None or (remote := self._local.remote) is None:
            return False
        tracks, seed = self._source.beside(frame.image), int(self._random.integers(2**31))
        corners = Described(tracks.measurements, describe(frame.image, tracks.pixels))
        pose, here, there = match_anywhere(remote, corners, self._lens.lens, seed)
        if len(here) >= _MIN_RELOCALISED:
            tracks.positions[here] = remote.positions[there]
            self._resume(frame, pose, tracks[here])
        return self.in_map
