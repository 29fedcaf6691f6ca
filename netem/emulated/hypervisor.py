"""Keeps a virtual machine's cores at hand, and measures the time for which they were not."""

import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

_IDLE_DRIVER = Path("/sys/devices/system/cpu/cpuidle/current_driver")
_LATENCY_REQUESTS = Path("/dev/cpu_dma_latency")
_NOTABLE_CORES = 0.05


@contextmanager
def cores_kept_awake() -> Iterator[None]:
    """Have idle virtual cores poll: one that halts can get its real core back milliseconds late.

    The request lasts while its file is open, so it ends with this process however that ends.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            if _IDLE_DRIVER.read_text().strip() == "haltpoll":  # only guests have this driver
                stack.enter_context(_LATENCY_REQUESTS.open("r+b", 0)).write(struct.pack("i", 0))
        yield


class StolenTime:
    """Measures from its creation on."""

    def __init__(self) -> None:
        self._stolen_s, self._started_s = psutil.cpu_times().steal, time.monotonic()

    def cores(self) -> float:
        """Seconds a second that the hypervisor withheld, summed over the cores."""
        stolen_s = psutil.cpu_times().steal - self._stolen_s
        return float(stolen_s / (time.monotonic() - self._started_s))


def stolen_warnings(cores: float) -> list[str]:
    """A warning if so many withheld cores matter, or none."""
    text = (
        f"the hypervisor withheld {cores:.2f} cores on average, which slows the link and adds "
        "to every latency. Repeat this on a quieter machine."
    )
    return [text] if cores > _NOTABLE_CORES else []
