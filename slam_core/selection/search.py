"""The top-h search (the paper's Algorithm 2), for the local and the global map alike."""

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.selection.reuse import extend, first_bound, gain, raised_bound
from slam_core.selection.rows import Rows, positions

# The paper's H and l_thr: sets of up to THRESHOLD keyframes grow into the best WIDTH sets, and
# larger ones, whose score is close to submodular, into the best one.
WIDTH = 5
THRESHOLD = 30


@kernel
def _same_set(first: Array, first_added: int, second_place: Array, second_added: int) -> bool:
    """Whether two sets of one size become equal when each takes its new keyframe."""
    if second_place[first_added] < 0:
        return False
    missing = 0
    for slot in first:
        missing += second_place[slot] < 0 and slot != second_added
    return missing == 0


@kernel
def _most_promising(scores: Array, bounds: Array, touched: Array) -> tuple[int, int]:
    """The set and the candidate with the highest bound, or -1 twice if none is left."""
    best, best_set, best_index = -np.inf, -1, -1
    for kept in range(len(scores)):
        for index in touched:
            if scores[kept] + bounds[kept, index] > best:
                best, best_set, best_index = scores[kept] + bounds[kept, index], kept, index
    return best_set, best_index


@kernel
def _copy(source: Array, target: Array) -> None:
    """Slice assignment, which takes seconds less to compile as a loop."""
    for index in range(len(source)):
        target[index] = source[index]


@kernel
def top_h(
    rows: Rows, base: Array, inverse: Array, candidates: Array, first: Array, budget: int
) -> tuple[Array, float]:
    """The best set found, in the order chosen, and what it adds to the log-determinant.

    `base` holds at least those slots of the map that touch a candidate, `inverse` their block of B,
    and `first` the indices of the candidates that touch them. Each kept set has an upper bound of
    every candidate's gain, and a gain is computed only when its bound leads. That finds the sets
    that computing every gain would find.
    """
    index_of = positions(rows, candidates)
    widest = 0
    for slot in candidates:
        widest = max(widest, rows.ends[slot] - rows.starts[slot])
    widest = min(widest, len(base) + budget)
    near, factor = np.empty(widest, np.int64), np.empty((widest + 1, widest))

    scores, chosen = np.zeros(1), np.empty((1, budget), np.int64)
    places = positions(rows, base).reshape(1, len(rows.starts))
    inverses = inverse.reshape(1, len(base), len(base))
    bounds = np.empty((1, len(candidates)))
    for index in range(len(candidates)):
        bounds[0, index] = -np.inf
    touched, is_touched = np.empty(len(candidates), np.int64), np.zeros(len(candidates), np.int64)
    touched_count = len(first)
    for count in range(touched_count):
        index = first[count]
        touched[count], is_touched[index] = index, 1
        bounds[0, index] = first_bound(rows, candidates[index], places[0], inverse, near)

    parents, added, gains = np.empty(WIDTH, np.int64), np.empty(WIDTH, np.int64), np.empty(WIDTH)
    for size in range(budget):
        width = WIDTH if size <= THRESHOLD and size + 1 < budget else 1
        exact = np.zeros(bounds.shape, np.int64)
        open_bounds = bounds.copy()
        found = 0
        while found < width:
            kept, index = _most_promising(scores, open_bounds, touched[:touched_count])
            if kept < 0:
                break
            slot = candidates[index]
            if not exact[kept, index]:
                value = gain(rows, slot, places[kept], inverses[kept], near, factor)[0]
                bounds[kept, index] = open_bounds[kept, index] = value
                exact[kept, index] = 1
                continue
            open_bounds[kept, index] = -np.inf
            repeated = False
            for other in range(found):
                repeated |= _same_set(
                    chosen[kept, :size], slot, places[parents[other]], candidates[added[other]]
                )
            if not repeated:
                parents[found], added[found], gains[found] = kept, index, bounds[kept, index]
                found += 1
        if found == 0:
            return chosen[0, :size], scores[0]
        if size + 1 == budget:
            chosen[parents[0], size] = candidates[added[0]]
            return chosen[parents[0], :budget], scores[parents[0]] + gains[0]

        row = len(base) + size
        next_scores, next_chosen = np.empty(found), np.empty((found, budget), np.int64)
        next_places = np.empty((found, places.shape[1]), np.int64)
        next_bounds = np.empty((found, len(candidates)))
        next_inverses = np.empty((found, row + 1, row + 1))
        for child in range(found):
            kept, slot = parents[child], candidates[added[child]]
            place, bound, grown = next_places[child], next_bounds[child], next_inverses[child]
            count = gain(rows, slot, places[kept], inverses[kept], near, factor)[1]
            extend(inverses[kept], near, factor, count, grown)
            _copy(chosen[kept], next_chosen[child])
            _copy(places[kept], place)
            _copy(bounds[kept], bound)
            next_scores[child], next_chosen[child, size] = scores[kept] + gains[child], slot
            place[slot], bound[added[child]] = row, -np.inf
            for entry in range(rows.starts[slot], rows.ends[slot]):
                other, weight = rows.slots[entry], rows.weights[entry]
                index = index_of[other]
                if index < 0 or place[other] >= 0:
                    continue
                bound[index] = raised_bound(rows, other, bound[index], weight, place, grown)
                if not is_touched[index]:
                    touched[touched_count], is_touched[index] = index, 1
                    touched_count += 1
        scores, chosen, places = next_scores, next_chosen, next_places
        bounds, inverses = next_bounds, next_inverses
    return chosen[0, :0], 0.0
