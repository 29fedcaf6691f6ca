"""Weighs the evidence for and against each two devices being where their map has them."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from slam_core.arrays import Array
from slam_edge.mapping.global_map import GlobalMap

_MIN_RUN = 6  # keyframes in a row that disagree
# A look-alike agrees all the while that it is in view, and a right merge hardly ever disagrees.
_DISAGREEMENT_WEIGHT = 3
_MAX_PARTINGS = 2  # after which two devices never merge again


@dataclass
class Record:
    """Of two devices, since they last parted."""

    agreeing: int = 0
    disagreeing: int = 0
    run: list[int] = field(default_factory=list)  # the keyframes since the last that agreed
    partings: int = 0
    misleading: set[int] = field(default_factory=set)  # keyframes that tied them wrongly


class MergeValidator:
    def __init__(self, slam_map: GlobalMap) -> None:
        self._slam_map = slam_map
        self.records: dict[tuple[int, int], Record] = defaultdict(Record)

    def _between(self, one: int, other: int) -> Record:
        return self.records[min(one, other), max(one, other)]

    def agree(self, keyframe: int, other: int) -> None:
        """Note that keyframes of two devices see the same landmarks."""
        record = self._between(*self._slam_map.owners[[keyframe, other]].tolist())
        record.agreeing, record.run = record.agreeing + 1, []

    def disagree(self, keyframe: int, other: int) -> list[int]:
        """Note that they cannot both be where they are.

        Once that outweighs their merge, returns the keyframes that spoke against it.
        """
        record = self._between(*self._slam_map.owners[[keyframe, other]].tolist())
        record.disagreeing += 1
        record.run.append(keyframe)
        outweighs = _DISAGREEMENT_WEIGHT * record.disagreeing > record.agreeing
        return record.run if outweighs and len(record.run) >= _MIN_RUN else []

    def part(self, one: int, others: list[int], misleading: list[int]) -> None:
        """Note that a device has left others, and the keyframes that had brought them together."""
        for other in others:
            record = self._between(one, other)
            record.agreeing, record.disagreeing, record.run = 0, 0, []
            record.partings += 1
            record.misleading.update(misleading)

    def may_merge_with(self, keyframe: int) -> Array:
        """Which keyframes may bring their map and this one's together."""
        slam_map = self._slam_map
        owners, own = slam_map.owners[: slam_map.keyframe_count], int(slam_map.owners[keyframe])
        allowed = np.ones(slam_map.keyframe_count, dtype=bool)
        for pair, record in self.records.items():
            if record.partings and own in pair:
                theirs = owners == sum(pair) - own
                if record.partings < _MAX_PARTINGS and keyframe not in record.misleading:
                    theirs &= np.isin(np.arange(len(owners)), list(record.misleading))
                allowed &= ~theirs
        return allowed
