"""The top-h search (the paper's Algorithm 2): a beam search, for local and global maps alike.

With f(S) the log-determinant of the map that has taken in the set S, each round replaces the
kept sets by the h best of

    f(S + n) = f(S) + gain(n | S),    S a kept set, n a candidate outside it.

Each kept set has an upper bound of every candidate's gain, and a gain is computed only when its
bound leads. That finds the sets that computing every gain would find. B is the inverse of the
reduced Laplacian, as in reuse.py.
"""

from typing import NamedTuple

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.selection.graph import Adjacency, positions
from slam_core.selection.search import reuse
from slam_core.selection.search.reuse import Inverse, Scratch

# The paper's H and l_thr: sets of up to THRESHOLD keyframes grow into the best WIDTH sets, and
# larger ones, whose score is close to submodular, into the best one.
WIDTH = 5
THRESHOLD = 30
# Steps are kept beside B if their ranks cannot add up to more than this share of its size.
KEPT_RANK = 1.0


class _Beam(NamedTuple):
    """The kept sets, best first, with one row of each array for each."""

    scores: Array  # f(S) - f(nothing)
    chosen: Array  # the vertices of S, in the order chosen
    places: Array  # for every vertex its row in B, or -1
    denses: Array  # of B, as in reuse.py; only one for all sets if they keep their steps
    terms: Array  # of all sets' steps
    spans: Array  # of the steps that are kept
    variances: Array  # B's diagonal
    bounds: Array  # of each candidate's gain; minus infinity for one that cannot join


class _Pool(NamedTuple):
    """The candidates. A round reads only those that have touched some set."""

    vertices: Array
    index_of: Array  # for every vertex its index in `vertices`, or -1
    touched: Array  # indices, of which the first `touched_count[0]` hold
    touched_count: Array
    is_touched: Array


class _Steps(NamedTuple):
    """Step i adds the candidate with index `added[i]` to the set `parents[i]`."""

    parents: Array
    added: Array
    gains: Array


def top_h(
    rows: Adjacency, base: Array, inverse: Array, candidates: Array, first: Array, budget: int
) -> tuple[Array, float]:
    """The best set found, in the order chosen, and what it adds to the log-determinant.

    `base` holds at least those vertices of the map that touch a candidate, `inverse` their block
    of B, and `first` the indices of the candidates that touch them.
    """
    widest = min(int((rows.ends[candidates] - rows.starts[candidates]).max()), len(base) + budget)
    scratch = Scratch(near=np.empty(widest, np.int64), factor=np.zeros((widest + 1, widest)))
    pool = _Pool(
        vertices=candidates,
        index_of=positions(rows, candidates),
        touched=np.empty(len(candidates), np.int64),
        touched_count=np.zeros(1, np.int64),
        is_touched=np.zeros(len(candidates), np.int64),
    )
    kept_steps = budget if budget * widest <= KEPT_RANK * len(base) else 0
    sets = _Beam(
        scores=np.zeros(1),
        chosen=np.empty((1, budget), np.int64),
        places=positions(rows, base)[None],
        denses=np.ascontiguousarray(inverse)[None],
        terms=np.empty((max(WIDTH * kept_steps, 1) * (widest + 1), len(base) + budget)),
        spans=np.zeros((1, kept_steps, 2), np.int64),
        variances=np.concatenate([inverse.diagonal(), np.zeros(budget)])[None],
        bounds=np.full((1, len(candidates)), -np.inf),
    )
    _bound_first(rows, pool, sets, first, scratch)
    work.count("selection_step", budget)
    work.count("selection_entry", budget * len(candidates) * (len(base) + budget))
    for size in range(budget):
        width = WIDTH if size <= THRESHOLD and size + 1 < budget else 1
        steps = _best_steps(rows, pool, sets, size, width, scratch)
        if len(steps.parents) == 0:
            return sets.chosen[0, :size], sets.scores[0]
        if size + 1 == budget:  # the last step needs no new B
            parent = steps.parents[0]
            sets.chosen[parent, size] = candidates[steps.added[0]]
            return sets.chosen[parent, :budget], sets.scores[parent] + steps.gains[0]
        sets = _take_steps(rows, pool, sets, steps, size, scratch)
    return sets.chosen[0, :0], 0.0


@kernel
def _bound_first(rows: Adjacency, pool: _Pool, sets: _Beam, first: Array, scratch: Scratch) -> None:
    for index in first:
        _touch(pool, index)
        sets.bounds[0, index] = reuse.first_bound(
            rows, pool.vertices[index], sets.places[0], sets.denses[0], scratch.near
        )


@kernel
def _inverse_of(sets: _Beam, kept: int, size: int) -> Inverse:
    return Inverse(
        sets.denses[min(kept, len(sets.denses) - 1)], sets.terms, sets.spans[kept][:size]
    )


@kernel
def _best_steps(
    rows: Adjacency, pool: _Pool, sets: _Beam, size: int, width: int, scratch: Scratch
) -> _Steps:
    """Up to `width` steps to different sets, best first. Computed gains replace their bounds."""
    parents, added, gains = np.empty(width, np.int64), np.empty(width, np.int64), np.empty(width)
    exact, open_bounds = np.zeros(sets.bounds.shape, np.int64), sets.bounds.copy()
    touched, found = pool.touched[: pool.touched_count[0]], 0
    while found < width:
        kept, index = _most_promising(sets.scores, open_bounds, touched)
        if kept < 0:
            break
        vertex = pool.vertices[index]
        if not exact[kept, index]:
            inverse = _inverse_of(sets, kept, size)
            value = reuse.gain(rows, vertex, sets.places[kept], inverse, scratch)[0]
            sets.bounds[kept, index] = open_bounds[kept, index] = value
            exact[kept, index] = 1
            continue
        open_bounds[kept, index] = -np.inf
        repeated = False
        for other in range(found):
            repeated |= _same_set(
                first=sets.chosen[kept, :size],
                first_added=vertex,
                second_place=sets.places[parents[other]],
                second_added=pool.vertices[added[other]],
            )
        if not repeated:
            parents[found], added[found], gains[found] = kept, index, sets.bounds[kept, index]
            found += 1
    return _Steps(parents[:found], added[:found], gains[:found])


@kernel
def _take_steps(
    rows: Adjacency, pool: _Pool, sets: _Beam, steps: _Steps, size: int, scratch: Scratch
) -> _Beam:
    """The sets that the steps lead to, from sets of `size` keyframes."""
    count, last = len(steps.parents), sets.variances.shape[1] - sets.chosen.shape[1] + size
    keeps_steps = sets.spans.shape[1] > 0
    grown = _Beam(
        scores=np.zeros(count),
        chosen=np.zeros((count, sets.chosen.shape[1]), np.int64),
        places=np.zeros((count, sets.places.shape[1]), np.int64),
        denses=sets.denses if keeps_steps else np.zeros((count, last + 1, last + 1)),
        terms=sets.terms,
        spans=np.zeros((count, sets.spans.shape[1], 2), np.int64),
        variances=np.zeros((count, sets.variances.shape[1])),
        bounds=np.zeros((count, len(pool.vertices))),
    )
    start, resistances = 0, np.zeros(last + 1)
    for kept in range(len(sets.spans) if keeps_steps and size else 0):
        start = max(start, sets.spans[kept, size - 1, 1])
    for child in range(count):
        parent, vertex = steps.parents[child], pool.vertices[steps.added[child]]
        place, bounds = grown.places[child], grown.bounds[child]
        inverse = _inverse_of(sets, parent, size)
        end = start + 1 + reuse.gain(rows, vertex, sets.places[parent], inverse, scratch)[1]
        step = sets.terms[start:end]
        reuse.write_step(inverse, scratch, last, step)
        if keeps_steps:
            for earlier in range(size):
                _copy(sets.spans[parent, earlier], grown.spans[child, earlier])
            grown.spans[child, size, 0], grown.spans[child, size, 1], start = start, end, end
        else:
            reuse.take_in(step, inverse.dense, grown.denses[child])
        _copy(sets.chosen[parent], grown.chosen[child])
        _copy(sets.places[parent], place)
        _copy(sets.bounds[parent], bounds)
        _copy(sets.variances[parent], grown.variances[child])
        reuse.step_variances(step, grown.variances[child], last, resistances)
        grown.scores[child] = sets.scores[parent] + steps.gains[child]
        grown.chosen[child, size], place[vertex], bounds[steps.added[child]] = vertex, last, -np.inf
        for entry in range(rows.starts[vertex], rows.ends[vertex]):
            other, weight = rows.vertices[entry], rows.weights[entry]
            index = pool.index_of[other]
            if index >= 0 and place[other] < 0:
                bound = bounds[index]
                bounds[index] = reuse.raised_bound(rows, other, bound, weight, place, resistances)
                _touch(pool, index)
    return grown


@kernel
def _touch(pool: _Pool, index: int) -> None:
    if not pool.is_touched[index]:
        pool.touched[pool.touched_count[0]], pool.is_touched[index] = index, 1
        pool.touched_count[0] += 1


@kernel
def _same_set(first: Array, first_added: int, second_place: Array, second_added: int) -> bool:
    """Whether two sets of one size become equal when each takes its new keyframe."""
    if second_place[first_added] < 0:
        return False
    missing = 0
    for vertex in first:
        missing += second_place[vertex] < 0 and vertex != second_added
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
