"""Compiles or loads the numeric kernels before a run's clock starts.

A kernel that was just compiled rounds differently from the same kernel read back from disk. So
child processes compile, and every run, the first too, loads what they saved. There are two, each
with half of the kernels. The halves share no callee, so their timing cannot change the result.
"""

import fcntl
import json
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from numba.core import event

from netem import processes
from slam_core.arrays import cache_failures

if TYPE_CHECKING:
    from testbed.settings.model import DeviceSettings

COMPILING = "Compiling the numeric kernels. This happens once, and takes about half a minute."

# A device's selectors, or None for an edge; and whether it is inertial.
Part = tuple[list[str] | None, bool]


class _NotOnDisk(BaseException):
    """Not an Exception, which Numba would take for a fault in the kernel."""


class _Refusing(event.Listener):
    def on_start(self, event: object) -> None:
        raise _NotOnDisk

    def on_end(self, event: object) -> None:
        pass


def warm_up_device(settings: "DeviceSettings", announce: Callable[[str], None]) -> None:
    """Get a device's kernels ready, and say so if they have to be compiled."""
    _get_ready([(list(settings.selectors), settings.inertial)], announce)


def warm_up_edge(inertial: bool, announce: Callable[[str], None]) -> None:
    """Get the edge's kernels ready, and say so if they have to be compiled."""
    _get_ready([(None, inertial)], announce)


def warm_up_all(devices: "list[DeviceSettings]", announce: Callable[[str], None]) -> None:
    """Get ready every kernel that these devices and their edge will use."""
    parts: list[Part] = [(list(each.selectors), each.inertial) for each in devices]
    parts += [(None, inertial) for inertial in {each.inertial for each in devices}]
    _get_ready(parts, announce)


def _get_ready(parts: list[Part], announce: Callable[[str], None]) -> None:
    with suppress(_NotOnDisk), event.install_listener("numba:compile", _Refusing()):
        _warm_up(parts)
        return
    announce(COMPILING)
    if sys.platform == "linux" and not cache_failures:
        _compile_in_children(parts)
    _warm_up(parts)  # if a child failed, this shows why


def _compile_in_children(parts: list[Part]) -> None:
    with ExitStack() as cleanup:
        children = []
        for half in range(len(_HALVES)):
            command = processes.python_module(__name__, json.dumps(parts), str(half))
            child = processes.spawn(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            cleanup.callback(processes.kill, child)
            children.append(child)
        for child in children:
            child.wait()


def _warm_up(parts: list[Part]) -> None:
    for half in _HALVES:
        for part in parts:
            half(*part)


def _warm_up_geometry(selectors: list[str] | None, inertial: bool) -> None:
    if selectors is None:
        from slam_edge.warm_up import warm_up
    else:
        from slam_device.warm_up import warm_up_geometry as warm_up
    warm_up(inertial)


def _warm_up_images_and_selection(selectors: list[str] | None, inertial: bool) -> None:
    if selectors is not None:
        from slam_core import selection
        from slam_device.warm_up import warm_up_images

        warm_up_images()
        selection.warm_up(selectors)


_HALVES = _warm_up_geometry, _warm_up_images_and_selection


def main() -> None:
    """Compile one half of the parts given as JSON. Of runs that start together, one does so."""
    half = int(sys.argv[2])
    with suppress(OSError):  # some network file systems have no locks
        fcntl.flock(os.open(Path(__file__).parents[half], os.O_RDONLY), fcntl.LOCK_EX)
    for part in json.loads(sys.argv[1]):
        _HALVES[half](*part)
