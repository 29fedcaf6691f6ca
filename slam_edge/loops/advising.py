"""Tells a device which of its keyframes lie in known places, and where more would close a loop."""

import numpy as np

from slam_core.protocol.advice import Advice
from slam_edge.loops.detection import Search
from slam_edge.mapping.devices import Device
from slam_edge.mapping.global_map import GlobalMap

_KNOWN_SHARED = 30  # landmarks in common with a keyframe of another visit
_AWAY_KEYFRAMES = 4  # that share nothing, and so part two visits of one device


def advise(slam_map: GlobalMap, device: Device, searches: dict[int, Search]) -> Advice:
    """About the keyframes whose place was just sought."""
    own = slam_map.own_keyframes(device)
    turns = np.full(slam_map.keyframe_count, -1)
    turns[own] = np.arange(len(own))
    known: list[int] = []
    novel: list[int] = []
    wanted: set[int] = set()
    for row, search in searches.items():
        others, shared = slam_map.covisible(row)
        near = np.sort(np.append(turns[others[turns[others] >= 0]], turns[row]))
        visits = np.split(near, np.flatnonzero(np.diff(near) > _AWAY_KEYFRAMES) + 1)
        (visit,) = (each for each in visits if turns[row] in each)
        elsewhen = (turns[others] < visit[0]) | (turns[others] > visit[-1])
        is_known = (shared[elsewhen] >= _KNOWN_SHARED).any()
        (known if is_known and len(slam_map.devices) > 1 else novel).append(row)
        for end in [] if is_known else search.unconfirmed:
            if turns[end] < 0:
                wanted.add(row)
            elif not visit[0] - _AWAY_KEYFRAMES <= turns[end] <= visit[-1] + _AWAY_KEYFRAMES:
                wanted |= {row, end}
    lists = known, novel, sorted(wanted)
    return Advice(*(slam_map.keyframe_ids[rows].tolist() for rows in lists))
