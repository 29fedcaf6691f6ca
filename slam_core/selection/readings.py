"""The ways to read the paper's global selection: what is scored, and what may be chosen."""

from dataclasses import dataclass

from slam_core.selection.graph import Graph
from slam_core.selection.selector import Selection, Selector, anchors


@dataclass(frozen=True)
class Reading:
    """One interpretation of the paper, which sets the problem that a selector then solves."""

    scores_edge: bool = True  # the keyframes on the edge count as kept
    scores_newest: bool = False  # so does the newest keyframe, though it is not sent
    by_slot: bool = False  # what an earlier slot passed over waits for spare budget

    def select(
        self,
        selector: Selector,
        graph: Graph,
        *,
        on_edge: list[int],
        candidates: list[int],
        newest: int,
        budget: int,
    ) -> Selection:
        """The uploads from one map, for 0 < budget < len(candidates)."""
        if self.scores_newest:
            return selector.select_near(
                graph,
                newest=newest,
                on_edge=on_edge,
                candidates=candidates,
                budget=budget,
                scores_edge=self.scores_edge,
            )
        if self.by_slot and not anchors(graph, candidates, on_edge):
            # Every choice would score minus infinity, in this slot and so in all that follow.
            on_edge = []
        return selector.select_global(graph, on_edge, candidates, budget)


READINGS = {
    "newest": Reading(scores_edge=False, scores_newest=True),
    "slot": Reading(by_slot=True),
    "anchored": Reading(scores_newest=True),
    "backlog": Reading(),
}
