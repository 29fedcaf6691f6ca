"""Finds revisits among the keyframes that a slow link has left unsent.

The edge closes a loop only if it has the same corners' descriptors from both visits, and thin
keyframes hold too few for that to happen by chance. The device still has them all. So it compares
its new keyframes with the old ones that wait, and names the few descriptors that show the loop.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.matching import match
from slam_core.protocol.payloads import KeyframeMessage, pixel_step_px
from slam_core.sensors.camera import Camera
from slam_core.sensors.lens import lens_of, rays_of
from slam_device.handover import RemoteSubmap
from slam_device.tracking.remote_matching import DescribedCorners, match_by_descriptor
from slam_device.uplink.policy import Keyframe, WindowState

_SETTLING_KEYFRAMES = 2  # newer keyframes, after which most of one's landmarks have a position
_SEARCH_S, _PAUSE_S = 0.4, 2.0  # from one search to the next, if it failed and if it did not
_AWAY_S = 5.0
_VIEWS_A_SAMPLE = 4  # each landmark is in the sample of every fourth keyframe that sees it
_QUERIES = 150
_MIN_VOTES = 6
_POOLED = 3  # waiting keyframes to each side, which pool their votes
_OLD_KEYFRAMES = 3
_MIN_MATCHED = 40  # landmarks of a new keyframe: a few more than the edge asks of a loop
_MOST_MATCHED = 80, 45  # of the new keyframe and of the one before; more would only cost bytes

Evidence = dict[int, list[int]]  # for each keyframe to send, the landmarks to describe


class _Sample(NamedTuple):
    landmarks: Array
    descriptors: Array


class _View(NamedTuple):
    """A keyframe's landmarks in its own camera's frame, and its corners."""

    landmarks: RemoteSubmap
    corners: DescribedCorners


class Revisits:
    """Keeps a sample of each waiting keyframe's descriptors, and so none on an ample link."""

    def __init__(self, camera: Camera) -> None:
        self._lens = lens_of(camera)
        self._step_px = pixel_step_px(camera)
        self._samples: dict[int, _Sample] = {}
        self._newest = self._sampled = -1
        self._next_search_s = -math.inf

    def search(self, state: WindowState, is_wanted: bool) -> Evidence:
        """Sample the newly settled keyframes and, if wanted, seek an earlier visit for the last."""
        self._newest = state.new[-1].id if state.new else self._newest
        settled = self._newest - _SETTLING_KEYFRAMES
        waiting = [each.id for each in state.waiting if each.id <= settled]
        self._samples = {each: self._samples[each] for each in waiting if each in self._samples}
        message = None
        for keyframe_id in (each for each in waiting if each > self._sampled):
            message, self._sampled = state.keyframe(keyframe_id).features(), keyframe_id
            chosen = (message.landmarks + keyframe_id) % _VIEWS_A_SAMPLE == 0
            chosen &= message.distances > 0
            sample = _Sample(message.landmarks[chosen], message.descriptors[chosen])
            self._samples[keyframe_id] = sample
        time_s = state.keyframe(self._sampled).stamp_s if message else -math.inf
        if not (message and is_wanted and len(waiting) > 1 and time_s >= self._next_search_s):
            return {}
        old = self._loop_candidates(state, message, time_s)
        evidence = self._evidence(state, old, waiting[:-3:-1]) if old else {}
        self._next_search_s = time_s + (_PAUSE_S if evidence else _SEARCH_S)
        return evidence

    def _loop_candidates(
        self, state: WindowState, message: KeyframeMessage, time_s: float
    ) -> list[int]:
        """Waiting keyframes of an earlier visit to this place, the likeliest first."""
        covisible = state.graph.neighbours(message.keyframe_id)
        old = [each for each in self._samples if state.keyframe(each).stamp_s < time_s - _AWAY_S]
        if not (old := [each for each in old if each not in covisible]):
            return []
        samples = [self._samples[each] for each in old]
        landmarks, descriptors = map(np.concatenate, zip(*samples, strict=True))
        owners = np.repeat(np.arange(len(old)), [len(each.landmarks) for each in samples])
        _, rows = match(message.descriptors[:_QUERIES].copy(), descriptors, landmarks)
        rows = rows[~np.isin(landmarks[rows], message.landmarks)]
        votes = np.bincount(owners[rows], minlength=len(old))
        pooled = np.convolve(votes, np.ones(2 * _POOLED + 1))[_POOLED:-_POOLED]
        best = int((pooled + votes).argmax())
        near = np.arange(max(best - _POOLED, 0), min(best + _POOLED + 1, len(old)))
        likeliest = near[np.argsort(-votes[near], kind="stable")][:_OLD_KEYFRAMES]
        return [old[each] for each in likeliest] if pooled[best] >= _MIN_VOTES else []

    def _evidence(self, state: WindowState, old: list[int], new: list[int]) -> Evidence:
        """The matches that agree on a pose. The second new keyframe lets the edge verify them."""
        views = {each: self._view(state.keyframe(each)) for each in (*old, *new)}
        matched: dict[int, set[int]] = defaultdict(set)
        for later, most in zip(new, _MOST_MATCHED, strict=True):
            here = views[later]
            for earlier in old:
                there = views[earlier]
                _, corners, landmarks = match_by_descriptor(
                    there.landmarks, here.corners, self._lens, 0
                )
                order = np.argsort(corners)  # the landmarks seen most often come first
                ours = here.landmarks.landmark_ids[corners[order]]
                theirs = there.landmarks.landmark_ids[landmarks[order]]
                fresh = np.flatnonzero(~np.isin(ours, list(matched[later])))
                fresh = fresh[: most - len(matched[later])]
                if len(fresh):
                    matched[earlier].update(theirs[fresh].tolist())
                    matched[later].update(ours[fresh].tolist())
            if not matched[later]:
                return {}
        if max(len(matched[each]) for each in new) < _MIN_MATCHED:
            return {}
        return {each: sorted(matched[each]) for each in sorted(matched)}

    def _view(self, keyframe: Keyframe) -> _View:
        message = keyframe.features()
        measurements = self._lens.measure(message.pixels * self._step_px, message.shapes)
        usable = np.isfinite(measurements[:, 0]) & (message.distances > 0)
        measurements, descriptors = measurements[usable], message.descriptors[usable]
        points = rays_of(measurements) * message.distances[usable, None]
        landmarks = RemoteSubmap(message.landmarks[usable], points, descriptors)
        return _View(landmarks, DescribedCorners(measurements, descriptors))
