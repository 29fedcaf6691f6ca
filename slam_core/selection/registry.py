"""Selectors by name."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from slam_core.plugins import SELECTORS, PluginError, load_plugin, plugin_names
from slam_core.selection.graph import Graph
from slam_core.selection.methods.adaptslam import AdaptSlam
from slam_core.selection.methods.baselines import DropOldest, Full, Random, Uniform
from slam_core.selection.methods.brute_force import BruteForce
from slam_core.selection.methods.coverage import Coverage
from slam_core.selection.methods.orbbuf import OrbBuf
from slam_core.selection.selector import Selection, Selector

BUILT_IN: dict[str, type[Selector]] = {
    "adaptslam": AdaptSlam,
    "random": Random,
    "drop-oldest": DropOldest,
    "orbbuf": OrbBuf,
    "brute-force": BruteForce,
    "uniform": Uniform,
    "full": Full,
    "coverage": Coverage,
}


def selector_names() -> list[str]:
    return plugin_names(SELECTORS, BUILT_IN)


def make_selector(name: str, seed: int = 0) -> Selector:
    """A new selector, built in or installed. Raises PluginError for a name that gives none."""
    kind = load_plugin(SELECTORS, name, BUILT_IN)
    if not (isinstance(kind, type) and issubclass(kind, Selector)):
        raise PluginError(f"the selector {name!r} is no subclass of slam_core.selection.Selector")
    return kind(seed) if name in BUILT_IN else checked(name, kind, seed)


def checked(name: str, kind: type[Selector], seed: int) -> Selector:
    """A new selector of a plug-in's class, which is held to its budgets."""
    try:
        return _Checked(name, kind(seed))
    except Exception as error:  # Foreign code can raise anything.
        raise PluginError(f"the selector {name!r} cannot be made from a seed: {error!r}") from error


def warm_up(names: Collection[str] = tuple(BUILT_IN)) -> None:
    """Compile or load the kernels of the named selectors. A plug-in may build on any of ours."""
    graph = Graph()
    for keyframe in range(1, 8):
        graph.set_weights(keyframe, range(keyframe), range(1, keyframe + 1))
    for name in set(names) if set(names) <= set(BUILT_IN) else BUILT_IN:
        selector = make_selector(name)
        selector.select_local(graph, 7, [3, 4, 5, 6], [0, 1, 2], 2, 2)
        selector.select_global(graph, [0, 1, 2], [3, 4, 5, 6], 2)


class _Checked(Selector):
    """Holds a plug-in to its budgets, so that a comparison with it is fair.

    Only the `select_` methods below are this class's. Every other public attribute is read from
    the plug-in, at the time of asking.
    """

    def __init__(self, name: str, selector: Selector) -> None:
        self._name, self._selector = name, selector

    def __getattribute__(self, name: str) -> Any:
        is_own = name.startswith("_") or name in vars(_Checked)
        return super().__getattribute__(name) if is_own else getattr(self._selector, name)

    def select_local(
        self,
        graph: Graph,
        current: int,
        candidates: Collection[int],
        on_edge: Collection[int],
        budget: int,
        fixed_budget: int,
    ) -> Selection:
        result = self._selector.select_local(
            graph, current, sorted(candidates), sorted(on_edge), budget, fixed_budget
        )
        return self._check(result, candidates, budget, on_edge, fixed_budget)

    def select_global(
        self, graph: Graph, on_edge: Collection[int], candidates: Collection[int], budget: int
    ) -> Selection:
        result = self._selector.select_global(graph, sorted(on_edge), sorted(candidates), budget)
        return self._check(result, candidates, budget, [], 0)

    def select_near(
        self, graph: Graph, *, on_edge: list[int], candidates: list[int], budget: int, **rest: Any
    ) -> Selection:
        result = self._selector.select_near(
            graph, on_edge=sorted(on_edge), candidates=sorted(candidates), budget=budget, **rest
        )
        return self._check(result, candidates, budget, [], 0)

    def _check(
        self,
        result: Selection,
        candidates: Collection[int],
        budget: int,
        on_edge: Collection[int],
        fixed_budget: int,
    ) -> Selection:
        if not isinstance(result, Selection):
            raise PluginError(f"the selector {self._name!r} returned {result!r}, not a Selection")
        for chosen, offered, most in (
            (result.selected, candidates, budget),
            (result.fixed, on_edge, fixed_budget),
        ):
            if unknown := set(chosen).difference(offered):
                fault = f"keyframes that it was not offered: {sorted(unknown, key=str)}"
            elif len(set(chosen)) < len(chosen):
                fault = "a keyframe twice"
            elif len(chosen) > max(most, 0):
                fault = f"{len(chosen)} keyframes on a budget of {most}"
            else:
                continue
            raise PluginError(f"the selector {self._name!r} chose {fault}")
        selected, fixed = sorted(map(int, result.selected)), sorted(map(int, result.fixed))
        return replace(result, selected=selected, fixed=fixed)
