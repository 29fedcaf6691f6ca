"""Builds the edge's worker for a device, from the hello that opens its stream."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from slam_core.errors import MessageError, SlamError
from slam_core.protocol import wire
from slam_core.protocol.frames import Request, decode_request
from slam_core.protocol.payloads import decode_rig
from testbed.runners.assembly.lone import lone_device, map_worker
from testbed.runners.stopwatch import stopwatch

if TYPE_CHECKING:
    from slam_edge.atlas import Atlas
    from slam_edge.serving.worker import Worker

_WORKER_MODULES = (
    "slam_core.protocol.codecs",
    "slam_device.offloading.none",
    "slam_device.slam",
    "slam_edge.serving.frame_worker",
    "slam_edge.slam",
)


def worker_maker(interval_s: float, seed: int) -> "Callable[..., Worker]":
    """A function that builds a worker from a hello. Its keyframes go into `atlas`, if given."""
    for module in _WORKER_MODULES:  # now, so that no device waits for them
        importlib.import_module(module)

    def make_worker(
        name: str,
        setup: bytes,
        kind: wire.RecordKind,
        session: int = 0,
        abilities: frozenset[str] = frozenset(),
        atlas: "Atlas | None" = None,
    ) -> "Worker":
        refines = wire.Topic.CALIBRATION.ability in abilities
        joining: dict[str, Any] = {"atlas": atlas, "session": session, "refines": refines}
        if kind != wire.RecordKind.HELLO:
            return _frame_worker(name, decode_request(setup), interval_s, seed, **joining)
        # A device of the first release declares nothing, and cannot follow a map's new number.
        renames = bool(abilities)
        return map_worker(name, decode_rig(setup), interval_s, seed, renames=renames, **joining)

    return make_worker


def _frame_worker(
    name: str, request: Request, interval_s: float, seed: int, **joining: Any
) -> "Worker":
    from slam_core.protocol.codecs import CODECS, FrameDecoder
    from slam_edge.serving.frame_worker import FrameWorker

    if request.codec not in CODECS:
        raise MessageError(f"the edge knows the codecs {', '.join(CODECS)}, and no other")
    try:
        decoder = FrameDecoder(request.rig, request.codec)
        whole, global_map = lone_device(
            name,
            request.rig,
            request.tracking,
            interval_s,
            seed,
            renames=True,
            **joining,
        )
    except SlamError as error:  # It lacks PyAV, or the device's selector.
        raise MessageError(f"on the edge, {error}") from error
    return FrameWorker(name, whole, global_map, decoder, stopwatch)
