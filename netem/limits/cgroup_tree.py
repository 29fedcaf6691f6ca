"""Where this machine keeps its control groups, version 1 or 2, and how one is removed."""

import os
import re
import signal
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from netem.errors import NetemError

_REMOVAL_DEADLINE_S = 10.0  # a killed process first has to give its memory back


class Hierarchy(NamedTuple):
    """One mounted tree of groups."""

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


def remove_group(group: Path) -> None:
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
