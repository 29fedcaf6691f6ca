"""Speed and quality of keyframe selection, on generated covisibility graphs.

    python -m benchmarks.selection

Every time includes the upkeep that precedes a selection in a run: new and changed weights reach
the arrays and the cached inverse inside it.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, islice

import numpy as np

from benchmarks.runs import print_header, print_processor, print_row
from slam_core.selection import Graph, Selection, make_selector, warm_up
from slam_core.selection.graph import weight_block
from slam_core.selection.search.laplacian import log_det
from slam_core.selection.search.top_h import THRESHOLD, WIDTH

BUDGET, FIXED_BUDGET, CANDIDATES = 10, 9, 200
REPEATS = 20


class Flight:
    """A camera that shares landmarks with its last `reach` keyframes, fewer the older they are.

    Every third stretch of 300 keyframes flies over the stretch before the last again. A new
    keyframe also changes the weights of the ten before it, as local mapping does.
    """

    def __init__(self, keyframes: int, reach: int = 30, seed: int = 0) -> None:
        self.graph, self.count = Graph(), 0
        self._reach, self._random = reach, np.random.default_rng(seed)
        for _ in range(keyframes):
            self._connect(self.count)
            self.count += 1

    def advance(self, keyframes: int) -> None:
        for _ in range(keyframes):
            self.count += 1
            for keyframe in range(max(self.count - 11, 0), self.count):
                self._connect(keyframe)

    def _connect(self, keyframe: int) -> None:
        ages = np.arange(1, min(keyframe, self._reach) + 1)
        others, means = keyframe - ages, 300 * np.exp(-3 * ages / self._reach)
        if keyframe // 300 % 3 == 2:
            offsets = np.arange(-self._reach // 2, self._reach // 2)
            offsets = offsets[keyframe - 600 + offsets >= 0]
            others = np.concatenate([others, keyframe - 600 + offsets])
            means = np.concatenate([means, 100 * np.exp(-4 * np.abs(offsets) / self._reach)])
        weights = np.ceil(means * self._random.lognormal(0.0, 0.3, len(means)))
        self.graph.set_weights(keyframe, others, weights)


def timed_ms(call: Callable[[], object]) -> float:
    start_s = time.perf_counter()
    call()
    return 1000 * (time.perf_counter() - start_s)


def local_times_ms(keyframes: int, backlog: int) -> Iterator[float]:
    flight, selector = Flight(keyframes), make_selector("adaptslam")
    flight.graph.adjacency()
    while True:
        flight.advance(1)
        current = flight.count - 1
        candidates, on_edge = range(current - backlog, current), range(current - backlog)
        arguments = (current, list(candidates), list(on_edge), BUDGET, FIXED_BUDGET)
        yield timed_ms(partial(selector.select_local, flight.graph, *arguments))


def global_times_ms(
    on_edge_count: int, backlog: int = CANDIDATES, budget: int = BUDGET, scattered: bool = False
) -> Iterator[float]:
    """Windows in which ten keyframes are made and the chosen ones join the edge's map."""
    flight, selector = Flight(on_edge_count + backlog), make_selector("adaptslam")
    flight.graph.adjacency()
    waiting = set(range(on_edge_count, flight.count))
    if scattered:
        waiting = set(np.linspace(1, flight.count - 1, backlog).astype(int).tolist())
    on_edge = set(range(flight.count)) - waiting
    while True:
        start_s = time.perf_counter()
        selected = selector.select_global(flight.graph, on_edge, waiting, budget).selected
        yield 1000 * (time.perf_counter() - start_s)
        on_edge.update(selected)
        waiting.difference_update(selected)
        waiting.update(range(flight.count, flight.count + len(selected)))
        flight.advance(len(selected))


def recomputing(graph: Graph, base: list[int], candidates: list[int], budget: int) -> list[int]:
    """The same search with a dense determinant for every set that touches the map."""
    keyframes = [*base, *candidates]
    slots = graph.vertices(keyframes)
    weights = weight_block(graph.adjacency(), slots, slots)
    kept: list[frozenset[int]] = [frozenset()]
    for size in range(budget):
        scores = {}
        for chosen in kept:
            members = [*range(len(base)), *chosen]
            for added in set(np.flatnonzero(weights[members].any(axis=0))).difference(members):
                block = weights[np.ix_([*members, added], [*members, added])]
                laplacian = np.diag(block.sum(axis=1)) - block
                scores[chosen | {added}] = np.linalg.slogdet(laplacian[1:, 1:])[1]
        kept = sorted(scores, key=scores.__getitem__)[::-1][: WIDTH if size <= THRESHOLD else 1]
    return sorted(keyframes[place] for place in kept[0])


def report_speed() -> None:
    print_header("Selection", "Mean, ms", "Slowest, ms")
    cases = {
        "Local, 10 of 200": local_times_ms(400, CANDIDATES),
        "Local, 10 of 2,000": local_times_ms(2200, 2000),
        "Global, 10 of the newest 200, edge map of 2,000": global_times_ms(2000),
        "The same on a revisit, edge map of 2,400": global_times_ms(2400),
        "Global, 10 of 1,200 after an outage": global_times_ms(2000, backlog=1200),
        "Global, 10 of 200 scattered among 2,000": global_times_ms(2000, scattered=True),
        "Global, 2 of 1,500 scattered among 500": global_times_ms(500, 1500, 2, True),
    }
    for name, times_ms in cases.items():
        # The first window, which factorises the whole map, counts like any other.
        sample = np.array(list(islice(times_ms, REPEATS)))
        print_row(name, f"{sample.mean():.1f}", f"{sample.max():.1f}")


def report_reuse() -> None:
    print("\n| Problem | Reuse, ms | Recomputing, ms | Gain | Same set |")
    print("|---|---|---|---|---|")
    for name, base, candidates in [
        ("Local, 10 of 200", [200], list(range(200))),
        ("Global, 10 of 200, edge map of 300", list(range(300)), list(range(300, 500))),
    ]:
        graph = Flight(len(base) + len(candidates)).graph
        graph.adjacency()
        selector = make_selector("adaptslam")
        start_s = time.perf_counter()
        fast = selector.select_global(graph, base, candidates, BUDGET).selected
        middle_s = time.perf_counter()
        slow = recomputing(graph, base, candidates, BUDGET)
        fast_ms, slow_ms = 1000 * (middle_s - start_s), 1000 * (time.perf_counter() - middle_s)
        figures = f"{fast_ms:.1f} | {slow_ms:.0f} | {slow_ms / fast_ms:.0f}x"
        print(f"| {name} | {figures} | {fast == slow} |")


def gaps(seed: int) -> tuple[float, float, float]:
    """What top-h loses in log-determinant, on problems small enough to try every set."""
    graph = Flight(40, reach=10, seed=seed).graph
    order = np.random.default_rng(seed).permutation(39).tolist()
    candidates, on_edge = sorted(order[:16]), sorted(order[16:])
    ours, best = make_selector("adaptslam"), make_selector("brute-force")

    def score(base: list[int], result: Selection) -> float:
        assert not result.narrowed
        return log_det(graph, [*base, *result.selected], result.fixed)

    local = [score([39], s.select_local(graph, 39, range(22, 39), [], 5, 0)) for s in (best, ours)]
    whole = [score(on_edge, s.select_global(graph, on_edge, candidates, 5)) for s in (best, ours)]
    # Problem 1 itself: every local set, each with its best fixed set.
    joint = max(
        score([39], best.select_local(graph, 39, chosen, range(30), 4, 3))
        for chosen in combinations(range(30, 39), 4)
    )
    split = score([39], ours.select_local(graph, 39, range(30, 39), range(30), 4, 3))
    return local[0] - local[1], whole[0] - whole[1], joint - split


def report_gap(graphs: int = 40) -> None:
    print(f"\n| Against brute force, {graphs} graphs | Optimal | Mean gap | Largest gap |")
    print("|---|---|---|---|")
    names = ["Local, 5 of 17", "Global, 5 of 16", "Local and fixed jointly, 4 of 9 and 3 of 30"]
    for name, gap in zip(names, np.array([gaps(seed) for seed in range(graphs)]).T, strict=True):
        print(f"| {name} | {np.sum(gap < 1e-9)} | {gap.mean():.4f} | {gap.max():.4f} |")


def main() -> None:
    warm_up()
    print_processor()
    report_speed()
    report_reuse()
    report_gap()


if __name__ == "__main__":
    main()
