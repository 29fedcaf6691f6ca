"""CPU and memory limits on processes, through control groups of version 1 or 2.

A group is named after the process that made it, so that those of a killed run can be found and
removed. They are all that it can leave: its processes die with it, and its namespaces with them.
"""

import itertools
import math
import mmap
import os
import re
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, Self

from netem.errors import NetemError, SettingError

# Well under a frame time, so that a limit slows every frame instead of freezing some.
PERIOD_US = 10_000
_MIN_QUOTA_US = 1_000  # the kernel's; limits under 0.1 cores get a longer period
MIN_CORES, MAX_CORES = 0.001, 4096
MAX_MEMORY_MB = 1 << 30
_MIB = 1 << 20
_PF_EXITING = 4  # of a process's flags; it leaves its groups before it becomes a zombie

_REMOVAL_DEADLINE_S = 10.0  # a killed process first has to give its memory back

_NAME = re.compile(r"adaptslam-(?P<namespace>\d+)-(?P<pid>\d+)-(?P<started>\d+)-\d+")
_CONTROLLERS = {"cpu", "cpuacct", "memory"}
_serial = itertools.count()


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
        name = _new_group_name()
        for controller, tree in trees.items():
            if tree is None:
                raise NetemError(f"this machine has no cgroup with the {controller} controller")
            parent = parent_for(tree, {other for other in trees if trees[other] == tree})
            control = parent / "cgroup.subtree_control"
            if tree.version == 2 and controller not in control.read_text().split():
                _write(control, f"+{controller}")
            self._folders[controller], self._versions[controller] = parent / name, tree.version
            self._owner.callback(_remove_group, parent / name)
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
    fields = _process_status(pid)
    return fields is None or bool(int(fields[6]) & _PF_EXITING)


def _counters(file: Path) -> dict[str, int]:
    return {name: int(value) for name, value in map(str.split, file.read_text().splitlines())}


class Hierarchy(NamedTuple):
    """One mounted cgroup hierarchy."""

    version: int
    controllers: frozenset[str]
    root: Path
    own: Path  # the group of this process


def hierarchies(proc: Path = Path("/proc/self")) -> list[Hierarchy]:
    try:
        memberships = [line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines()]
        mounts = (proc / "mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return []
    return [found for line in mounts for found in _hierarchy_of(line, memberships)]


def hierarchy_with(controller: str) -> Hierarchy | None:
    return next((tree for tree in hierarchies() if controller in tree.controllers), None)


def parent_for(tree: Hierarchy, controllers: set[str]) -> Path:
    """The group to make a new one in: the nearest to ours, so that outer limits still hold.

    Version 2 lets a group either hold processes or pass controllers on, so there it is an
    ancestor, in the end the root.
    """
    if tree.version == 1:
        return tree.own
    for group in (tree.own, *tree.own.parents):
        passed_on = set((group / "cgroup.subtree_control").read_text().split())
        if group == tree.root or controllers <= passed_on:
            return group
    return tree.root


def _remove_group(group: Path) -> None:
    """Kill the processes in a group, and remove it."""
    deadline_s = time.monotonic() + _REMOVAL_DEADLINE_S
    while True:
        try:
            for pid in map(int, (group / "cgroup.procs").read_text().split()):
                if pid > 0:  # 0 stands for a process in another PID namespace
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
            group.rmdir()
            return
        except OSError as error:
            if not group.exists():
                return
            if isinstance(error, PermissionError) or time.monotonic() > deadline_s:
                raise NetemError(f"cannot remove the cgroup {group}: {error.strerror}") from error
        time.sleep(0.01)


def _hierarchy_of(mount: str, memberships: list[list[str]]) -> Iterator[Hierarchy]:
    before, _, after = mount.partition(" - ")
    kind, *_, options = after.split()
    if kind not in ("cgroup", "cgroup2"):
        return
    shown, point = (_unescape(field) for field in before.split()[3:5])
    root = Path(point)
    for _, listed, path in memberships:
        controllers = frozenset(listed.split(",") if listed else [])
        if kind == "cgroup2" and not listed and (root / "cgroup.controllers").exists():
            controllers = frozenset((root / "cgroup.controllers").read_text().split())
        elif not (kind == "cgroup" and listed and controllers <= set(options.split(","))):
            continue
        own = Path(os.path.normpath(root / os.path.relpath(path, shown)))
        visible = own.is_relative_to(root) and own.is_dir()  # a container may hide it
        yield Hierarchy(2 if kind == "cgroup2" else 1, controllers, root, own if visible else root)


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _new_group_name() -> str:
    """A name that no other process has, now or after this one's id is used again."""
    return f"adaptslam-{_pid_namespace()}-{os.getpid()}-{_start_time(os.getpid())}-{next(_serial)}"


def find_leftovers() -> list[Path]:
    """Groups made by a process that has ended. Those of other containers cannot be judged."""
    found = []
    for tree in hierarchies():
        if tree.controllers & _CONTROLLERS:
            for parent, names, _ in os.walk(tree.root):
                found += [Path(parent, name) for name in names if _is_orphan(name)]
    return sorted(set(found))


def remove_leftovers() -> list[str]:
    """Remove the groups of dead runs with any process still inside, and give their paths."""
    groups = find_leftovers()
    for group in reversed(groups):
        _remove_group(group)
    return [str(group) for group in groups]


def _is_orphan(name: str) -> bool:
    owner = _NAME.fullmatch(name)
    if not owner or int(owner["namespace"]) != _pid_namespace():
        return False
    return _start_time(int(owner["pid"])) != int(owner["started"])


def _pid_namespace() -> int:
    return os.stat("/proc/self/ns/pid").st_ino


def _start_time(pid: int) -> int | None:
    """In clock ticks since boot; None if the process has ended."""
    fields = _process_status(pid)
    return None if fields is None else int(fields[19])


def _process_status(pid: int) -> list[bytes] | None:
    """The fields of /proc/PID/stat from the state on; None if the process has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None
    return None if fields[0] in (b"Z", b"X") else fields
