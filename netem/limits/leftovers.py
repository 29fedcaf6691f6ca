"""Names control groups after their owner, and removes those whose owner is dead.

They are all that a killed run can leave: its processes die with it, and its namespaces and
interfaces with them.
"""

import itertools
import os
import re
from pathlib import Path

from netem.limits.cgroup_tree import hierarchies, remove_group

_NAME = re.compile(r"adaptslam-(?P<namespace>\d+)-(?P<pid>\d+)-(?P<started>\d+)-\d+")
_CONTROLLERS = {"cpu", "cpuacct", "memory"}
_serial = itertools.count()


def new_group_name() -> str:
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
    """Remove them with any process still inside, and give their paths."""
    groups = find_leftovers()
    for group in reversed(groups):
        remove_group(group)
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
    fields = process_status(pid)
    return None if fields is None else int(fields[19])


def process_status(pid: int) -> list[bytes] | None:
    """The fields of /proc/PID/stat from the state on; None if the process has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None
    return None if fields[0] in (b"Z", b"X") else fields
