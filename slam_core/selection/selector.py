"""The base class of keyframe selectors, which plug-ins also subclass."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from slam_core.selection.graph import Graph


@dataclass(frozen=True)
class Selection:
    """Keyframe ids, rising. `narrowed` says that a search left some candidates out."""

    selected: list[int]
    fixed: list[int] = field(default_factory=list)
    narrowed: bool = False


class Selector:
    """Chooses keyframes. One object serves one side of one device, so it may keep state.

    Override `choose` to apply one rule to the local, fixed and global sets, or `select_local` and
    `select_global` to treat them differently.

    With `least_detail` below one, the uplink thins keyframes down to that share of their size
    while they queue.
    """

    least_detail = 1.0

    def __init__(self, seed: int = 0) -> None:
        self.random = np.random.default_rng(seed)

    def choose(
        self, graph: Graph, kept: list[int], candidates: list[int], budget: int
    ) -> Collection[int]:
        """At most `budget` candidates to join the keyframes `kept`.

        Both lists rise, and 0 < budget < len(candidates).
        """
        raise NotImplementedError(f"{type(self).__name__} does not define choose()")

    def select_local(
        self,
        graph: Graph,
        current: int,
        candidates: Collection[int],
        on_edge: Collection[int],
        budget: int,
        fixed_budget: int,
    ) -> Selection:
        """Candidates to optimise with `current`, and keyframes of `on_edge` to hold fixed."""
        selected = self._local_set(graph, current, candidates, budget)
        free = sorted([current, *selected])
        fixed = self._within(graph, free, anchors(graph, free, on_edge), fixed_budget)
        return Selection(selected, fixed)

    def select_global(
        self, graph: Graph, on_edge: Collection[int], candidates: Collection[int], budget: int
    ) -> Selection:
        """Candidates to upload to an edge that holds `on_edge`."""
        return Selection(self._within(graph, on_edge, without(candidates, on_edge), budget))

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
        """Candidates to upload, under a reading that ties the choice to the `newest` keyframe.

        `scores_edge` says whether the reading also scores `on_edge`. The default ignores both
        and calls `select_global`: most rules favour their last candidate anyway, and do worse
        without the edge's map.
        """
        return self.select_global(graph, on_edge, candidates, budget)

    def _local_set(
        self, graph: Graph, current: int, candidates: Collection[int], budget: int
    ) -> list[int]:
        return self._within(graph, [current], without(candidates, [current]), budget)

    def _within(
        self, graph: Graph, kept: Collection[int], candidates: list[int], budget: int
    ) -> list[int]:
        if budget <= 0:
            return []
        if budget >= len(candidates):
            return candidates
        return sorted(map(int, self.choose(graph, sorted(kept), candidates, budget)))


def without(keyframes: Collection[int], others: Collection[int]) -> list[int]:
    """The keyframes that are not among the others, rising and once each."""
    return sorted(set(keyframes).difference(others))


def anchors(graph: Graph, free: Collection[int], on_edge: Collection[int]) -> list[int]:
    """The keyframes of `on_edge` that touch a free one: fixing any other would do nothing."""
    near: set[int] = set().union(*(graph.neighbours(keyframe) for keyframe in free))
    return without(near.intersection(on_edge), free)
