"""The baselines that need no search."""

import heapq
from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from slam_core.selection.graph import Graph
from slam_core.selection.selector import Selection, Selector, anchors, without


class _Nearby(Selector):
    """A rule that is blind to weights, applied to the keyframes that can help the current one.

    Drawn from a long backlog, its local map would share no landmark with the current keyframe.
    So it draws among the covisible candidates and, if those are too few, among their neighbours.
    """

    def _local_set(
        self, graph: Graph, current: int, candidates: Collection[int], budget: int
    ) -> list[int]:
        selected, ring = list[int](), [current]
        waiting = set(candidates) - {current}
        while waiting and len(selected) < budget:
            ring = anchors(graph, ring, waiting) or sorted(waiting)
            waiting.difference_update(ring)
            selected += self._within(graph, [current, *selected], ring, budget - len(selected))
        return sorted(selected)


class Random(_Nearby):
    def choose(
        self, graph: Graph, kept: list[int], candidates: list[int], budget: int
    ) -> list[int]:
        places = self.random.choice(len(candidates), budget, replace=False)
        return [candidates[place] for place in places]

    def select_near(
        self,
        graph: Graph,
        *,
        newest: int,
        on_edge: list[int],
        candidates: list[int],
        budget: int,
        scores_edge: bool,
    ) -> Selection:
        return Selection(self._local_set(graph, newest, candidates, budget))


class DropOldest(Selector):
    def choose(
        self, graph: Graph, kept: list[int], candidates: list[int], budget: int
    ) -> list[int]:
        return candidates[-budget:]


class Full(Selector):
    """ORB-SLAM3's policy, which knows no budget. The uplink sends in order what the link takes."""

    whole_backlog = True

    def select_local(
        self,
        graph: Graph,
        current: int,
        candidates: Collection[int],
        on_edge: Collection[int],
        budget: int,
        fixed_budget: int,
    ) -> Selection:
        selected = sorted(set(graph.neighbours(current)).intersection(candidates))
        return Selection(selected, anchors(graph, [current, *selected], on_edge))

    def select_global(
        self, graph: Graph, on_edge: Collection[int], candidates: Collection[int], budget: int
    ) -> Selection:
        return Selection(without(candidates, on_edge))


@dataclass
class _Interval:
    """The candidates between two kept keyframes, or before the first or after the last."""

    start_s: float
    end_s: float
    open_start: bool
    open_end: bool
    candidates: list[int] = field(default_factory=list)
    times_s: list[float] = field(default_factory=list)
    count: int = 0

    def gap_s(self) -> float:
        # An open end is as far from a keyframe as the middle of a gap of twice its length.
        gaps = self.count + 1 - self.open_start - self.open_end
        return (self.end_s - self.start_s) / max(gaps, 0.5)

    def spaced(self) -> list[int]:
        """`count` different candidates, each the nearest to its even share of the interval."""
        points = np.linspace(
            self.start_s, self.end_s, self.count + 2 - self.open_start - self.open_end
        )
        targets = points[int(not self.open_start) :][: self.count]
        times_s, chosen, first = np.array(self.times_s), [], 0
        for done, target in enumerate(targets):
            last = len(times_s) - (self.count - done)
            first += int(np.argmin(np.abs(times_s[first : last + 1] - target))) + 1
            chosen.append(self.candidates[first - 1])
        return chosen


class Uniform(_Nearby):
    """Spaces the kept and the chosen keyframes evenly in time, widest gaps first."""

    def choose(
        self, graph: Graph, kept: list[int], candidates: list[int], budget: int
    ) -> list[int]:
        times_s = graph.times([*kept, *candidates])
        intervals: dict[int, _Interval] = {}
        for candidate, time_s in zip(candidates, times_s[len(kept) :], strict=True):
            place = bisect_left(kept, candidate)
            if place not in intervals:
                open_start, open_end = place == 0, place == len(kept)
                start_s = time_s if open_start else times_s[place - 1]
                end_s = times_s[-1] if open_end else times_s[place]
                intervals[place] = _Interval(start_s, end_s, open_start, open_end)
            intervals[place].candidates.append(candidate)
            intervals[place].times_s.append(time_s)

        widest = sorted((-interval.gap_s(), -place) for place, interval in intervals.items())
        for _ in range(budget):
            key = heapq.heappop(widest)[1]
            interval = intervals[-key]
            interval.count += 1
            if interval.count < len(interval.candidates):
                heapq.heappush(widest, (-interval.gap_s(), key))
        return [keyframe for part in intervals.values() if part.count for keyframe in part.spaced()]
