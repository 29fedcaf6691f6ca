"""The CPU time and memory of this process."""

import contextlib
import ctypes
import gc
import resource
import sys
import time
from pathlib import Path


class Usage:
    """Measures from its creation on, which should come after start-up and compiling."""

    def __init__(self) -> None:
        with contextlib.suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak to the present size
        self._started_cpu_s = time.process_time()

    def so_far(self) -> dict[str, float]:
        """`cpu_s` of all threads, and `peak_rss_mb` in MiB."""
        return {
            "cpu_s": time.process_time() - self._started_cpu_s,
            "peak_rss_mb": _own_peak_rss_mb(),
        }


def peak_rss_mb(pid: int | str = "self") -> float | None:
    """A running process's peak resident memory in MiB; None if /proc does not tell."""
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text(errors="replace").splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) / 1024
    return None


def _own_peak_rss_mb() -> float:
    # getrusage's peak cannot be reset, and on Linux starts at that of the parent process.
    if (peak_mb := peak_rss_mb()) is not None:
        return peak_mb
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 2**20


def prepare_for_real_time(switch_interval_s: float) -> None:
    """Shorten the interpreter's pauses: waits for the GIL, and collections over all modules."""
    sys.setswitchinterval(switch_interval_s)
    return_free_memory()  # Start-up leaves more than a run ever uses again.
    gc.freeze()


def return_free_memory() -> None:
    """Free objects that refer to themselves, and give glibc's free pages back to the kernel."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
