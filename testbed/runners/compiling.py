"""Compiles or loads the numeric kernels before a run's clock starts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from numba.core import event

if TYPE_CHECKING:
    from testbed.settings import DeviceSettings

COMPILING = "Compiling the numeric kernels. This happens once, and takes about a minute."


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[str], None]) -> None:
        self._announce = announce
        self._announced = False

    def on_start(self, event: object) -> None:
        if not self._announced:
            self._announced = True
            self._announce(COMPILING)

    def on_end(self, event: object) -> None:
        pass


@contextmanager
def _announcing(announce: Callable[[str], None]) -> Iterator[None]:
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield


def warm_up_device(settings: "DeviceSettings", announce: Callable[[str], None]) -> None:
    """Get a device's kernels ready, and say so if they have to be compiled."""
    with _announcing(announce):
        from slam_core import selection
        from slam_device.warm_up import warm_up

        selection.warm_up(settings.selectors)
        warm_up(settings.inertial)


def warm_up_edge(inertial: bool, announce: Callable[[str], None]) -> None:
    """Get the edge's kernels ready, and say so if they have to be compiled."""
    with _announcing(announce):
        from slam_edge.warm_up import warm_up

        warm_up(inertial)


def warm_up_all(devices: "list[DeviceSettings]", announce: Callable[[str], None]) -> None:
    """Get ready every kernel that these devices and their edge will use."""
    with _announcing(announce):
        for settings in devices:
            warm_up_device(settings, lambda message: None)
        for inertial in {settings.inertial for settings in devices}:
            warm_up_edge(inertial, lambda message: None)
