"""The problem files of `adaptslam select`."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from slam_core.selection import Graph, Selector
from slam_core.selection.search.laplacian import log_det
from testbed.errors import InputError
from testbed.text.files import read_text

# A map of 10,000 keyframes with 100 neighbours each takes about 10 MiB.
MAX_PROBLEM_BYTES = 64 << 20
# Far beyond any count of landmarks, and small enough that sums of weights stay finite.
MAX_WEIGHT = 1e12


def _whole(value: Any) -> Any:
    """An array of edges saved from NumPy has ids like 3.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Id = Annotated[int, Field(strict=True, ge=-(2**53), le=2**53), BeforeValidator(_whole)]
Count = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_whole)]
Weight = Annotated[float, Field(strict=True, ge=0, le=MAX_WEIGHT, allow_inf_nan=False)]


class Problem(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    problem: Literal["local", "global"]
    edges: list[tuple[Id, Id, Weight]]
    candidates: list[Id]
    on_edge: list[Id] = []
    budget: Count
    current: Id | None = None
    fixed_budget: Count = 0


def read_problem(path: Path) -> Problem:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise InputError(f"{path}: the key {key!r} is given {count} times")
        return dict(pairs)

    text = read_text(path, max_bytes=MAX_PROBLEM_BYTES)
    try:
        content = json.loads(text, object_pairs_hook=once_each)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not JSON: {error.msg}") from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: is nested too deeply, or holds too long a number") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: must hold one JSON object, with the key 'problem'")
    try:
        problem = Problem.model_validate(content)
    except ValidationError as error:
        faults = [_describe(fault) for fault in error.errors()[:3]]
        raise InputError(f"{path}: {'; '.join(faults)}") from error
    if contradiction := _contradiction(problem):
        raise InputError(f"{path}: {contradiction}")
    return problem


def _describe(fault: Any) -> str:
    key, *indices = fault["loc"] or ("a key",)
    place = f"{key}{''.join(f'[{index}]' for index in indices)}"
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key!r}"
    hint = " (an edge is [i, j, weight])" if key == "edges" and indices else ""
    return f"{place}: {fault['msg'].lower()}{hint}"


def _contradiction(problem: Problem) -> str | None:
    if problem.problem == "local" and problem.current is None:
        return "a local problem needs 'current', the keyframe that its map is built around"
    if problem.problem == "global" and (problem.current is not None or problem.fixed_budget):
        return "'current' and 'fixed_budget' belong to a local problem, and this one is global"
    if both := set(problem.candidates).intersection(problem.on_edge):
        return f"keyframe {min(both)} is in both 'candidates' and 'on_edge'"
    for index, (first, second, _) in enumerate(problem.edges):
        if first == second:
            return f"edges[{index}] joins keyframe {first} to itself"
    return None


def solve(problem: Problem, selector: Selector) -> dict[str, Any]:
    """What `adaptslam select` prints. A disconnected map has no `log_det`."""
    graph = Graph()
    for first, second, weight in problem.edges:
        graph.set_weights(first, [second], [graph.weight(first, second) + weight])
    candidates, on_edge = set(problem.candidates), set(problem.on_edge)
    if problem.current is None:
        result = selector.select_global(graph, on_edge, candidates, problem.budget)
        free = [*on_edge, *result.selected]
    else:
        current, budgets = problem.current, (problem.budget, problem.fixed_budget)
        result = selector.select_local(
            graph, current, candidates - {current}, on_edge - {current}, *budgets
        )
        free = [current, *result.selected]
    score = log_det(graph, free, result.fixed)
    return {
        "selected": result.selected,
        "fixed": result.fixed,
        "log_det": score if math.isfinite(score) else None,
        "narrowed": result.narrowed,
    }
