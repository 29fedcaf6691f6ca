"""Contention for this machine's cores: steal time, load and run-queue waits."""

import os
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_STAT = Path("/proc/stat")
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


class Contention:
    """The load on the cores that this process may use, from this object's creation on."""

    def __init__(self) -> None:
        self._cores = os.sched_getaffinity(0)
        self._before_s, self._started_s = self._times_s(), time.monotonic()

    def figures(self) -> dict[str, float]:
        """How many `cores` there are, and the mean `busy_cores` and `steal_cores`.

        The last is the seconds a second that the hypervisor withheld, summed over the cores.
        """
        elapsed_s = time.monotonic() - self._started_s
        busy, steal = (
            (b - a) / elapsed_s for a, b in zip(self._before_s, self._times_s(), strict=True)
        )
        return {"cores": len(self._cores), "busy_cores": busy, "steal_cores": steal}

    def _times_s(self) -> tuple[float, float]:
        busy = steal = 0
        for name, *ticks in map(str.split, _STAT.read_text().splitlines()):
            if name[3:].isdigit() and int(name[3:]) in self._cores:
                user, nice, system, _, _, irq, softirq, stolen = map(int, ticks[:8])
                busy, steal = busy + user + nice + system + irq + softirq, steal + stolen
        ticks_a_second = os.sysconf("SC_CLK_TCK")
        return busy / ticks_a_second, steal / ticks_a_second


class RunQueueWait:
    """How long a process's threads were runnable without a core, from this object's creation on.

    The kernel forgets a thread that has ended, so call `sample` now and then.
    """

    def __init__(self, pid: int) -> None:
        self._threads = Path(f"/proc/{pid}/task")
        self._waits_ns: dict[str, int] = {}
        self.sample()
        self._before_ns = sum(self._waits_ns.values())

    def sample(self) -> None:
        with suppress(OSError):
            for thread in os.listdir(self._threads):
                with suppress(OSError):
                    counters = (self._threads / thread / "schedstat").read_text().split()
                    self._waits_ns[thread] = int(counters[1])

    @property
    def total_s(self) -> float | None:
        """Up to the last sample, summed over threads. None if the kernel does not count it."""
        return (sum(self._waits_ns.values()) - self._before_ns) / 1e9 if self._waits_ns else None


def steal_warnings(cores: float) -> list[str]:
    """A warning if the hypervisor withheld enough cores to distort a measurement."""
    text = (
        f"the hypervisor withheld {cores:.2f} cores on average, which slows the link and adds "
        "to every latency. Repeat this on a quieter machine."
    )
    return [text] if cores > _NOTABLE_CORES else []
