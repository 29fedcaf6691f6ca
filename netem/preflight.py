"""Checks what the emulated network and the limits need, and says how to get what is missing."""

import importlib.util
import os
import platform
import re
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterable
from typing import NamedTuple

from netem.cgroups import ControlGroup, hierarchy_with
from netem.emulated import tc
from netem.errors import NetemError
from netem.link import MIN_DEFAULT_QUEUE_BYTES
from netem.processes import DEADLINE_S, tool_path

_PACKAGE_OF_TOOL = {
    "mnexec": "mininet",
    "ip": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "sysctl": "procps",
    "bash": "bash",
}
_MODULES_FIX = "install the kernel's modules (on Ubuntu, linux-modules-extra), and `modprobe {}`"
# How ip and tc report that the kernel lacks a kind of interface or queueing discipline.
_MISSING_MODULE = re.compile("kind is unknown|Unknown device type|not supported|No such file")
_CONTAINER_FIX = "in a container, start it with --privileged"


class Finding(NamedTuple):
    """One requirement. `fix` says how to meet it."""

    name: str
    ok: bool
    detail: str
    fix: str = ""


def require(
    network: bool = True,
    cpu: bool = False,
    memory: bool = False,
    impaired: bool = False,
    congestion: Iterable[str] = (),
) -> None:
    """Raise one error that lists everything missing."""
    findings = [check_root()] if network or cpu or memory else []
    findings += check_network() if network else []
    if network and all(finding.ok for finding in findings):
        findings += map(check_congestion, sorted(set(congestion)))
    findings += [check_limit("cpu")] if cpu else []
    findings += [check_limit("memory")] if memory else []
    findings += check_delay() if network and impaired else []
    if missing := [finding for finding in findings if not finding.ok]:
        lines = (f"\n  {finding.name}: {finding.detail}. Fix: {finding.fix}" for finding in missing)
        raise NetemError("this machine cannot run that yet:" + "".join(lines))


def check_root() -> Finding:
    if sys.platform != "linux":
        return Finding("root", False, "namespaces and cgroups need Linux", "use --network sim")
    if not _is_root():
        fix = "use sudo, or run with --network sim and no limits"
        return Finding("root", False, "namespaces and cgroups need root", fix)
    return Finding("root", True, "yes")


def check_network() -> list[Finding]:
    """The tools and, for root, what the kernel can do, tried in a namespace that ends at once."""
    findings = [_check_tool(tool, package) for tool, package in _PACKAGE_OF_TOOL.items()]
    can_try = _is_root() and all(found.ok for found in findings if found.name in ("mnexec", "tc"))
    found = importlib.util.find_spec("mininet") is not None
    detail = "installed" if found else "the Python package is missing"
    findings.append(Finding("Python mininet", found, detail, "pip install mininet==2.3.0.dev6"))
    if not can_try:
        return findings
    if refusal := _try_in_namespace("true"):
        return [*findings, Finding("network namespaces", False, refusal, _CONTAINER_FIX)]
    tbfs = tc.extreme_tbfs(MIN_DEFAULT_QUEUE_BYTES)
    for module, commands in (
        ("veth", ["ip link add name one type veth peer name two"]),
        ("sch_tbf", [f"tc qdisc add dev lo root {tbf}" for tbf in tbfs]),
    ):
        refusals = (f"`{c}` failed: {why}" for c in commands if (why := _try_in_namespace(c)))
        refusal = next(refusals, "")
        is_incompatible = refusal and not _MISSING_MODULE.search(refusal)
        if module == "sch_tbf" and refusal and not is_incompatible:
            findings.append(Finding(module, True, "missing, so the packet-level link runs"))
            continue
        fix = incompatibility_fix() if is_incompatible else _MODULES_FIX.format(module)
        findings.append(Finding(module, not refusal, refusal or "works", fix))
    return findings


def incompatibility_fix() -> str:
    """The advice for a failure that no missing tool or kernel module explains."""
    version = re.search(r"iproute2-[\w.]+", _run(["tc", "-V"]).stdout)
    return (
        f"nothing is missing, so please report this with the versions ({platform.system()} "
        f"{platform.release()}, {version[0] if version else 'an unknown iproute2'}). Until then, "
        "put another version of tc and ip first on PATH, or use --network sim"
    )


def check_delay() -> list[Finding]:
    """Which mechanism makes delay and loss. Only root can find out."""
    if not _is_root():
        return []
    if has_netem():
        return [Finding("delay and loss", True, "netem")]
    try:
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW).close()
    except OSError as error:
        detail = f"no netem, and no packet sockets for the packet-level link ({error.strerror})"
        return [Finding("delay and loss", False, detail, _MODULES_FIX.format("sch_netem"))]
    return [Finding("delay and loss", True, "the packet-level link, as there is no netem")]


def check_congestion(name: str) -> Finding:
    """Whether the kernel has this congestion control, or can load it. Needs root."""
    refusal = _try_in_namespace(f"ip route add unreachable default congctl {name}")
    return Finding(
        f"TCP {name}", not refusal, refusal or "works", _MODULES_FIX.format(f"tcp_{name}")
    )


def has_tbf() -> bool:
    return not _try_in_namespace(f"tc qdisc add dev lo root {tc.open_tbf(MIN_DEFAULT_QUEUE_BYTES)}")


def has_netem() -> bool:
    """Whether the kernel has netem, and the bridge that it works on."""
    commands = (
        f"tc qdisc add dev lo root {tc.fullest_netem()}",
        "ip link add name span type bridge mcast_snooping 0",
    )
    return not any(map(_try_in_namespace, commands))


def check_limit(controller: str) -> Finding:
    """Whether "cpu" or "memory" can be limited. As root, by setting a limit on an empty group."""
    name, tree = f"{controller} limit", hierarchy_with(controller)
    if tree is None:
        fix = f"boot with cgroup_enable={controller}; {_CONTAINER_FIX}"
        return Finding(name, False, f"no cgroup has the {controller} controller", fix)
    if _is_root():
        try:
            with (
                ControlGroup(cpu_cores=0.01) if controller == "cpu" else ControlGroup(memory_mb=64)
            ):
                pass
        except NetemError as error:
            return Finding(name, False, str(error), f"{_CONTAINER_FIX} --cgroupns=host")
    return Finding(name, True, f"cgroup v{tree.version}")


def _is_root() -> bool:
    return sys.platform == "linux" and os.geteuid() == 0


def _check_tool(tool: str, package: str) -> Finding:
    path = shutil.which(tool, path=tool_path())
    fix = f"sudo apt-get install --no-install-recommends {package}"
    return Finding(tool, path is not None, path or "not found", fix)


def _try_in_namespace(command: str) -> str:
    """Why the command fails in a new network namespace; empty if it works."""
    result = _run(["mnexec", "-n", *command.split()])
    reason = result.stderr.strip().partition("\n")[0].rstrip(".") or "failed"
    return reason if result.returncode else ""


def _run(argv: list[str]) -> subprocess.CompletedProcess[str]:
    environment = {**os.environ, "PATH": tool_path(), "LC_ALL": "C"}
    try:
        return subprocess.run(
            argv, env=environment, capture_output=True, text=True, timeout=DEADLINE_S
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(argv, 1, "", str(error))
