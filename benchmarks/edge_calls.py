"""Records what a `sim` run asks of the edge's SLAM, and asks it again of an edge that is alone.

Under `sim` one process holds the devices too, so it cannot tell the edge's memory. The edge reads
no clock, so the same calls make the same map.
"""

import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, redirect_stdout
from typing import Any, NamedTuple
from unittest.mock import patch

from slam_edge.atlas import Atlas
from slam_edge.slam import EdgeSlam
from testbed.cli import build_app

_RECORDED = ("add_keyframe", "add_imu", "optimise", "take_request", "give_submap")


class Call(NamedTuple):
    """`method` is `__init__` when the device joins."""

    device: str
    method: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


def record(*options: object) -> list[Call]:
    """Run `adaptslam run` with these options."""
    calls: list[Call] = []

    def recording(name: str) -> Callable[..., Any]:
        method = getattr(EdgeSlam, name)

        def call(edge: EdgeSlam, *arguments: Any, **keywords: Any) -> Any:
            result = method(edge, *arguments, **keywords)
            keywords.pop("atlas", None)
            calls.append(Call(edge.device.name, name, arguments, keywords))
            return result

        return call

    with ExitStack() as stack, redirect_stdout(sys.stderr):
        for name in ("__init__", *_RECORDED):
            stack.enter_context(patch.object(EdgeSlam, name, recording(name)))
        command = ["run", "--network=sim", *map(str, options)]
        if status := build_app(["run"])(command, standalone_mode=False):
            raise SystemExit(status)
    return calls


def replay(calls: Iterable[Call], atlas: Atlas) -> dict[str, EdgeSlam]:
    """Each device's part of the atlas, after the calls."""
    edges = {}
    for device, method, arguments, keywords in calls:
        if method == "__init__":
            edges[device] = EdgeSlam(*arguments, **keywords | {"name": device}, atlas=atlas)
        else:
            getattr(edges[device], method)(*arguments, **keywords)
    return edges
