"""`adaptslam select`: keyframe selection alone, on any graph."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    problem: Annotated[Path, typer.Argument(metavar="PROBLEM.json", help="The graph and budgets.")],
    selector: Annotated[str, typer.Option(help="A built-in or installed selector.")] = "adaptslam",
    seed: Annotated[int, typer.Option(min=0, help="For selectors that draw at random.")] = 0,
    as_json: Annotated[
        bool, typer.Option("--json", help="Accepted for symmetry: the output is always JSON.")
    ] = False,
) -> None:
    """Select keyframes on a graph, and print them with their score as JSON."""
    import json
    import sys

    from slam_core.plugins import PluginError
    from slam_core.selection import make_selector
    from testbed.errors import InputError
    from testbed.settings.selection_problem import read_problem, solve

    posed = read_problem(problem)
    try:
        chosen_selector = make_selector(selector, seed)
    except PluginError as error:
        raise InputError(str(error)) from error
    answer = solve(posed, chosen_selector)
    if answer["narrowed"]:
        print(
            "note: there were too many sets to try; the candidates were narrowed", file=sys.stderr
        )
    if answer["log_det"] is None:
        print("note: the resulting map is disconnected, so it has no log_det", file=sys.stderr)
    print(json.dumps(answer))
