"""The ways to read the paper's global selection: what is scored, and what may be chosen."""

from dataclasses import dataclass

from slam_core.selection.graph import Graph
from slam_core.selection.selector import Selection, Selector, anchors, without


@dataclass(frozen=True)
class Reading:
    """Poses the problem that a selector then solves, so it treats every selector alike."""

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
        kept = on_edge if self.scores_edge else []
        if self.scores_newest:
            return selector.select_near(graph, newest, kept, without(candidates, [newest]), budget)
        if self.by_slot and not anchors(graph, candidates, kept):
            # Every choice would score minus infinity, in this slot and so in all that follow.
            kept = []
        return selector.select_global(graph, kept, candidates, budget)


READINGS = {
    "slot": Reading(by_slot=True),
    "newest": Reading(scores_edge=False, scores_newest=True),
    "anchored": Reading(scores_newest=True),
    "backlog": Reading(),
}
