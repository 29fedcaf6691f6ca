"""Loop detection: place recognition, then geometric verification of the best candidates."""

from dataclasses import dataclass, field

import numpy as np

from slam_core.arrays import Array
from slam_edge.loops.places import PlaceIndex
from slam_edge.loops.screening import is_promising
from slam_edge.loops.verification import plausible_correction, verify
from slam_edge.mapping.global_map import GlobalMap

_MIN_SHARED = 10  # with this many landmarks in common, two keyframes are already covisible
_MIN_VOTES = 8
_HINT_VOTES = 5  # too few to try, but more keyframes of the place might do
_CANDIDATES = 2


@dataclass(frozen=True)
class Loop:
    """`keyframe` stands near `match`, once its surroundings are moved by `change`."""

    keyframe: int
    match: int
    change: Array
    duplicates: Array  # (n, 2) pairs of landmarks: near the keyframe, and near the match
    shift_px: float  # how far the correction moves the matched landmarks in the image


@dataclass
class PlaceSearch:
    """The outcome of loop detection for one keyframe."""

    loop: Loop | None = None
    unconfirmed: list[int] = field(default_factory=list)  # keyframes that only had the votes
    misplaced: list[int] = field(default_factory=list)  # verified, but not where the map has them
    # Verified keyframes, and how much larger their surroundings are than the keyframe's own.
    scales: dict[int, float] = field(default_factory=dict)


def detect_loop(
    slam_map: GlobalMap, places: PlaceIndex, keyframe: int, allowed: Array, seed: int
) -> PlaceSearch:
    """Look among the `allowed` keyframes for a loop that passes every check."""
    others, shared = slam_map.covisible(keyframe)
    eligible, search = allowed.copy(), PlaceSearch()
    eligible[keyframe] = eligible[others[shared >= _MIN_SHARED]] = False
    seen = slam_map.described_in(keyframe, located=False)
    votes, voters, matches = places.votes(slam_map.descriptors[seen], eligible)
    # A place's votes spread over the keyframes that follow each other there.
    order = slam_map.in_time_order(np.arange(slam_map.keyframe_count))
    pooled = np.convolve(votes[order], np.ones(5), "full")[2:-2] * (votes[order] > 0)
    for _ in range(_CANDIDATES):
        best = int((pooled + 0.5 * votes[order]).argmax())
        candidate, verified = int(order[best]), None
        if pooled[best] < _HINT_VOTES:
            break
        if pooled[best] >= _MIN_VOTES and is_promising(slam_map, seen[voters], matches, candidate):
            verified = verify(slam_map, keyframe, candidate, eligible, seed)
        if verified is None:
            search.unconfirmed.append(candidate)
        else:
            search.scales[candidate] = verified.scale
            change = plausible_correction(slam_map, keyframe, candidate, verified)
            if change is not None:
                loop = Loop(keyframe, candidate, change, verified.duplicates, verified.shift_px)
                return PlaceSearch(loop, scales=search.scales)
            search.misplaced.append(candidate)
        pooled[max(best - 4, 0) : best + 5] = -np.inf
    return search
