"""Repeats a real-time measurement during which the machine itself stood still.

A virtual machine's cores are taken away for tens of milliseconds now and then, and no link can
follow its trace meanwhile. Which attempt counts depends on those pauses alone, never on its result.
"""

import os
import subprocess
import sys
from contextlib import ExitStack

from netem import processes

ATTEMPTS = 3
TOLERATED_S = 0.03

# At real-time priority, only a core that did not run wakes this late.
WATCHER = """
import os, select, sys, time
from netem.processes import keep_time
os.sched_setaffinity(0, {int(sys.argv[1])})
keep_time()
print(flush=True)
paused_s, last_s = 0.0, time.monotonic()
while not select.select([sys.stdin], [], [], 0.005)[0]:
    gap_s, last_s = time.monotonic() - last_s, time.monotonic()
    paused_s += gap_s if gap_s > 0.025 else 0
print(paused_s, flush=True)
"""


def with_pauses(measure):
    """What `measure` returns, after the seconds for which the unluckiest core was paused."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with ExitStack() as stack:
        watchers = []
        for core in sorted(os.sched_getaffinity(0))[:8]:
            watchers.append(processes.spawn([sys.executable, "-c", WATCHER, str(core)], **pipes))
            stack.callback(processes.kill, watchers[-1])
            processes.read_line(watchers[-1], "a watcher")
        result = measure()
        for watcher in watchers:
            watcher.stdin.write(b"\n")
        return max(float(processes.read_line(each, "a watcher")) for each in watchers), result


def undisturbed(measure):
    """The result of the first attempt without pauses, or else of the one with the least."""
    attempts = []
    while len(attempts) < ATTEMPTS and all(paused_s > TOLERATED_S for paused_s, _ in attempts):
        attempts.append(with_pauses(measure))
    return min(attempts, key=lambda attempt: attempt[0])[1]
