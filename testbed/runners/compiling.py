"""Compiles or loads the numeric kernels before a run's clock starts.

A kernel that was just compiled rounds differently from the same kernel read back from disk. So a
child process compiles, and every run, the first too, loads what that child saved.
"""

import fcntl
import json
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from numba.core import event

from netem import processes

if TYPE_CHECKING:
    from testbed.settings.model import DeviceSettings

COMPILING = "Compiling the numeric kernels. This happens once, and takes about a minute."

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
    if sys.platform == "linux":
        command = processes.python_module(__name__, json.dumps(parts))
        child = processes.spawn(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            child.wait()
        finally:
            processes.kill(child)
    _warm_up(parts)  # if the child failed, this shows why


def _warm_up(parts: list[Part]) -> None:
    for selectors, inertial in parts:
        if selectors is None:
            from slam_edge.warm_up import warm_up
        else:
            from slam_core import selection
            from slam_device.warm_up import warm_up

            selection.warm_up(selectors)
        warm_up(inertial)


def main() -> None:
    """Compile the parts given as JSON. Of several runs that start together, one compiles."""
    with suppress(OSError):  # some network file systems have no locks
        fcntl.flock(os.open(os.path.dirname(__file__), os.O_RDONLY), fcntl.LOCK_EX)
    _warm_up(json.loads(sys.argv[1]))
