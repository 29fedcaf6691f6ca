"""Measurements of the link and the limits, made the same way on this kernel and under QEMU.

Run as a program, it makes them all and prints the results as one line of JSON.
"""

import json
import os
import re
import subprocess
import sys
import time

from netem import cgroups, processes
from netem.cgroups import ControlGroup, hierarchies
from netem.emulated import fidelity, measure
from netem.emulated.contention import cores_kept_awake
from netem.emulated.topology import Topology
from netem.link import LinkSettings
from netem.trace import Trace

STEPS = Trace("steps", [0, 1, 2, 3, 4], [8e6, 0, 1e7, 6e6])
WAIT_THEN = "import sys; print(flush=True); sys.stdin.read(1)\n"


def start_waiting(code, first=""):
    """A Python process that runs `code` once it is given a byte."""
    argv = [sys.executable, "-c", first + WAIT_THEN + code]
    process = processes.spawn(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    processes.read_line(process, "a child")
    return process


def links(**options):
    """One device with delay and a trace, one with jitter and loss, and one with bursts."""
    delayed = fidelity.filled(LinkSettings(STEPS, rtt_ms=40))
    lossy = LinkSettings(Trace.constant(1e7), rtt_ms=100, jitter_ms=5, loss=0.2)
    bursty = LinkSettings(Trace.constant(1e7), loss=0.2, loss_burst=4, congestion="reno")
    with Topology([delayed, lossy, bursty], **options) as network:
        results = {
            "mechanism": network.delay_mechanism,
            "pings": measure.ping(network.devices[0], network.edge, delayed, 100),
            "lossy_pings": measure.ping(network.devices[1], network.edge, lossy, 300),
        }
        full, ways = fidelity.fill(network, delayed, 4, probed_device=2)
    return results | {"seconds": full.seconds, "bursts": [way.loss._asdict() for way in ways]}


def cpu_limit(cores=0.3, seconds=3):
    """A busy loop's CPU time by its own clock and by the group's."""
    spin = (
        "import os, time\n"
        "os.nice(-20 - os.nice(0))\n"  # so that only the limit holds it back, not other work
        "wall, cpu = time.monotonic(), time.process_time()\n"
        f"while time.monotonic() - wall < {seconds}: pass\n"
        "print((time.process_time() - cpu) / (time.monotonic() - wall), flush=True)\n"
        "sys.stdin.read(1)"
    )
    with cores_kept_awake(), ControlGroup(cores) as group:
        process = start_waiting(spin)
        group.add(process.pid)
        group.limit_cpu()
        start_s = time.monotonic()
        process.stdin.write(b"x")
        used = float(processes.read_line(process, "the busy loop"))
        usage, elapsed_s = group.usage(), time.monotonic() - start_s
        processes.kill(process)
    return {
        "version": group.version,
        "limit": cores,
        "used": used,
        "counted": usage.cpu_s / elapsed_s,
        "throttled_share": usage.throttled_s / elapsed_s,
    }


def memory_limit():
    """A process that stays under 48 MiB, and one that does not."""
    results = {}
    for name, mebibytes in (("under", 24), ("over", 96)):
        with ControlGroup(memory_mb=48) as group:
            process = start_waiting(f"data = b'x' * ({mebibytes} << 20)")
            group.add(process.pid)
            process.communicate(b"x", timeout=processes.DEADLINE_S)
            results[name] = {"status": process.returncode, **group.usage()._asdict()}
    return results


def groups_of(pid):
    """The control groups that a process made."""
    trees = (tree for tree in hierarchies() if tree.controllers & {"cpu", "cpuacct", "memory"})
    folders = (folder for tree in trees for folder, _, _ in os.walk(tree.root))
    return [folder for folder in folders if re.search(rf"/adaptslam-\d+-{pid}-[\d-]+$", folder)]


def orphaned_group():
    """How many groups an owner has, and how many remain once it is killed and they are cleaned."""
    owner = start_waiting("", "import netem.cgroups as c; c.ControlGroup(1, 64).__enter__()\n")
    made = len(groups_of(owner.pid))
    processes.kill(owner)
    cgroups.remove_leftovers()
    return {"made": made, "left": len(groups_of(owner.pid))}


def check_all(use_netem=True, timed=lambda check: check()):
    """`timed` runs the checks that depend on the clock."""
    return {
        "cpu_limit": timed(cpu_limit),
        "memory_limit": memory_limit(),
        "orphaned_group": orphaned_group(),
        "links": timed(lambda: links(use_netem=use_netem)),
    }


if __name__ == "__main__":
    print("RESULTS", json.dumps(check_all()))
