"""Tells a device which of its keyframes lie in known places, and where more would close a loop."""

import numpy as np

from slam_core.protocol.advice import Advice
from slam_edge.loops.detection import PlaceSearch
from slam_edge.mapping.global_map import Device, GlobalMap
from slam_edge.mapping.precedence import reliable_for

_KNOWN_SHARED = 30  # landmarks in common with a keyframe of another visit
_AWAY_KEYFRAMES = 4  # that share nothing, and so separate two visits of one device


def advise(slam_map: GlobalMap, device: Device, searches: dict[int, PlaceSearch]) -> Advice:
    """Advice on the keyframes that have just been through place recognition."""
    own = slam_map.own_keyframes(device)
    ranks = np.full(slam_map.keyframe_count, -1)
    ranks[own] = np.arange(len(own))
    reliable = reliable_for(slam_map, device)
    known: list[int] = []
    novel: list[int] = []
    wanted: set[int] = set()
    for row, search in searches.items():
        others, shared = slam_map.covisible(row)
        near = np.sort(np.append(ranks[others[ranks[others] >= 0]], ranks[row]))
        visits = np.split(near, np.flatnonzero(np.diff(near) > _AWAY_KEYFRAMES) + 1)
        (visit,) = (each for each in visits if ranks[row] in each)
        of_other_visits = (ranks[others] < visit[0]) | (ranks[others] > visit[-1])
        is_known = (shared[of_other_visits & reliable[others]] >= _KNOWN_SHARED).any()
        (known if is_known and len(slam_map.devices) > 1 else novel).append(row)
        for end in [] if is_known else search.unconfirmed:
            if ranks[end] < 0:
                wanted.add(row)
            elif not visit[0] - _AWAY_KEYFRAMES <= ranks[end] <= visit[-1] + _AWAY_KEYFRAMES:
                wanted |= {row, end}
    lists = known, novel, sorted(wanted)
    return Advice(*(slam_map.keyframe_ids[rows].tolist() for rows in lists))
