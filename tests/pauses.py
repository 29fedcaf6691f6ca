"""Repeats a real-time measurement from which the hypervisor took time.

No link can follow its trace while the machine stands still. Which attempt counts depends on the
time taken alone, never on its result.
"""

import time

from netem.emulated.contention import Contention

ATTEMPTS = 4
# A few attempts of a short measurement can all fall into one busy spell of the host.
PATIENCE_S = 30
TOLERATED_CORES = 0.015


def undisturbed(measure):
    """The result of the first attempt that lost hardly any time, or of the one that lost least."""
    attempts, deadline = [], time.monotonic() + PATIENCE_S
    while all(lost > TOLERATED_CORES for lost, _ in attempts):
        if len(attempts) >= ATTEMPTS and time.monotonic() > deadline:
            break
        stolen, result = Contention(), measure()
        attempts.append((stolen.figures()["steal_cores"], result))
    return min(attempts, key=lambda attempt: attempt[0])[1]
