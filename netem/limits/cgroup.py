"""CPU and memory limits on a set of processes, through control groups of version 1 or 2."""

import math
import mmap
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Self

from netem.errors import NetemError, SettingError
from netem.limits.cgroup_tree import hierarchy_with, parent_for, remove_group
from netem.limits.leftovers import new_group_name, process_status, remove_leftovers

# Well under a frame time, so that a limit slows every frame instead of freezing some.
PERIOD_US = 10_000
_MIN_QUOTA_US = 1_000  # the kernel's; limits under 0.1 cores get a longer period
MIN_CORES, MAX_CORES = 0.001, 4096
MAX_MEMORY_MB = 1 << 30
_MIB = 1 << 20
_PF_EXITING = 4  # of a process's flags; it leaves its groups before it becomes a zombie


class GroupUsage(NamedTuple):
    """What the group's processes have used. Throttled time adds up over the cores they ran on."""

    cpu_s: float
    throttled_s: float
    peak_memory_mb: float | None
    oom_kills: int


class ControlGroup:
    """A context manager. Leaving it kills whatever is still in the group.

    The memory limit holds from the start; the CPU limit from `limit_cpu`, so that a process can
    warm up first. Both are tried and read back on entry, and again by `check`.
    """

    version: int

    def __init__(self, cpu_cores: float | None = None, memory_mb: float | None = None) -> None:
        if cpu_cores is not None and not MIN_CORES <= cpu_cores <= MAX_CORES:
            raise SettingError(
                f"the CPU limit must be from {MIN_CORES} to {MAX_CORES} cores, not {cpu_cores:g}"
            )
        if memory_mb is not None and not 1 <= memory_mb <= MAX_MEMORY_MB:
            raise SettingError(
                f"the memory limit must be from 1 MiB to 1 PiB, not {memory_mb:g} MiB"
            )
        self.cpu_cores, self.memory_mb = cpu_cores, memory_mb
        self._folders: dict[str, Path] = {}  # by controller
        self._versions: dict[str, int] = {}  # a machine can mix them
        self._written: dict[Path, str] = {}
        self._members: list[int] = []
        self._owner = ExitStack()
        self._cpu_before_s = self._throttled_before_s = 0.0

    def __enter__(self) -> Self:
        remove_leftovers()
        try:
            self._create()
            if self.cpu_cores is not None:
                self._set_cpu(self.cpu_cores)
                self._set_cpu(None)
            if self.memory_mb is not None:
                self._set_memory(int(self.memory_mb * _MIB) // mmap.PAGESIZE * mmap.PAGESIZE)
        except BaseException:
            self._owner.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._owner.close()

    def add(self, pid: int) -> None:
        """Move a process here, with its threads. Memory that it already holds is not counted."""
        for folder in set(self._folders.values()):
            _write(folder / "cgroup.procs", str(pid))
        self._members.append(pid)

    def check(self) -> None:
        """Raise if a limit no longer holds. systemd may rewrite groups that it does not own."""
        for file, value in self._written.items():
            try:
                found = file.read_text().strip()
            except OSError as error:
                raise NetemError(f"a limit was removed: {file}: {error.strerror}") from error
            if found != value:
                raise NetemError(f"a limit was changed: {file} holds {found!r}, not {value!r}")
        for folder in set(self._folders.values()):
            inside = (folder / "cgroup.procs").read_text().split()
            self._members = [pid for pid in self._members if not _is_exiting(pid)]
            if moved := [pid for pid in self._members if str(pid) not in inside]:
                raise NetemError(f"a limit was lifted: process {moved[0]} was moved from {folder}")

    def limit_cpu(self) -> None:
        """Put the CPU limit in force, and count CPU and throttled time from now."""
        if self.cpu_cores is not None:
            self._set_cpu(self.cpu_cores)
        self._cpu_before_s, self._throttled_before_s = self._cpu_times_s()

    def lift_cpu_limit(self) -> None:
        self._set_cpu(None)

    def usage(self) -> GroupUsage:
        cpu_s, throttled_s = self._cpu_times_s()
        peak_mb, kills = None, 0
        if folder := self._folders.get("memory"):
            first = self._versions["memory"] == 1
            peak = folder / ("memory.max_usage_in_bytes" if first else "memory.peak")
            peak_mb = int(peak.read_text()) / _MIB if peak.exists() else None  # Linux 5.19 on
            events = _counters(folder / ("memory.oom_control" if first else "memory.events"))
            kills = events.get("oom_kill", 0)
        throttled_s -= self._throttled_before_s
        return GroupUsage(cpu_s - self._cpu_before_s, throttled_s, peak_mb, kills)

    def _create(self) -> None:
        wanted = ["cpu"] + ["memory"] * (self.memory_mb is not None)
        trees = {controller: hierarchy_with(controller) for controller in wanted}
        if trees["cpu"] and trees["cpu"].version == 1:
            trees["cpuacct"] = hierarchy_with("cpuacct")
        name = new_group_name()
        for controller, tree in trees.items():
            if tree is None:
                raise NetemError(f"this machine has no cgroup with the {controller} controller")
            parent = parent_for(tree, {other for other in trees if trees[other] == tree})
            control = parent / "cgroup.subtree_control"
            if tree.version == 2 and controller not in control.read_text().split():
                _write(control, f"+{controller}")
            self._folders[controller], self._versions[controller] = parent / name, tree.version
            self._owner.callback(remove_group, parent / name)
            try:
                (parent / name).mkdir(exist_ok=True)
            except OSError as error:
                raise NetemError(f"cannot make a cgroup in {parent}: {error.strerror}") from error
        self.version = self._versions["cpu"]

    def _set_cpu(self, cores: float | None) -> None:
        folder = self._folders["cpu"]
        period_us = max(PERIOD_US, math.ceil(_MIN_QUOTA_US / cores)) if cores else PERIOD_US
        quota_us = round(cores * period_us) if cores else None
        if self.version == 2:
            self._set(folder / "cpu.max", f"{quota_us or 'max'} {period_us}")
        else:
            self._set(folder / "cpu.cfs_quota_us", "-1")
            self._set(folder / "cpu.cfs_period_us", str(period_us))
            self._set(folder / "cpu.cfs_quota_us", str(quota_us or -1))

    def _set_memory(self, limit_bytes: int) -> None:
        """Swap would turn the limit into a slowdown, so the group gets none."""
        folder = self._folders["memory"]
        if self._versions["memory"] == 2:
            self._set(folder / "memory.max", str(limit_bytes))
            swap = {"memory.swap.max": 0}
        else:
            self._set(folder / "memory.limit_in_bytes", str(limit_bytes))
            swap = {"memory.swappiness": 0, "memory.memsw.limit_in_bytes": limit_bytes}
        for name, value in swap.items():
            if (folder / name).exists():
                self._set(folder / name, str(value))

    def _set(self, file: Path, value: str) -> None:
        _write(file, value)
        if (found := file.read_text().strip()) != value:
            raise NetemError(f"{file} holds {found!r} after {value!r} was written to it")
        self._written[file] = value

    def _cpu_times_s(self) -> tuple[float, float]:
        counters = _counters(self._folders["cpu"] / "cpu.stat")
        if self.version == 2:
            return counters["usage_usec"] / 1e6, counters.get("throttled_usec", 0) / 1e6
        used_ns = int((self._folders["cpuacct"] / "cpuacct.usage").read_text())
        return used_ns / 1e9, counters.get("throttled_time", 0) / 1e9


def _write(file: Path, value: str) -> None:
    try:
        file.write_text(value)
    except OSError as error:
        raise NetemError(f"cannot write {value!r} to {file}: {error.strerror}") from error


def _is_exiting(pid: int) -> bool:
    fields = process_status(pid)
    return fields is None or bool(int(fields[6]) & _PF_EXITING)


def _counters(file: Path) -> dict[str, int]:
    return {name: int(value) for name, value in map(str.split, file.read_text().splitlines())}
