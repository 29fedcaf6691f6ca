"""Builds a real link and replays a short trace on it, to find what this machine would refuse."""

import time

from netem.emulated.topology import Topology
from netem.errors import NetemError
from netem.link import LinkSettings
from netem.preflight import Finding, incompatibility_fix
from netem.processes import DEADLINE_S
from netem.trace import MAX_RATE_BPS, Trace

_NAME = "a trial link"
_TRACE = Trace("a trial", [0, 0.2, 0.4, 0.6, 0.8, 1], [4e7, 0, MAX_RATE_BPS, 6e4, 0])


def rehearse() -> Finding:
    """Send every kind of command that a run does, by the code that a run uses. Needs root."""
    link = LinkSettings(_TRACE, _TRACE, rtt_ms=2, jitter_ms=1, loss=0.01)
    try:
        with Topology([link]) as network:
            deadline_s = network.start_replay() + DEADLINE_S
            while not network.record():  # its first second is counted after the trace's last step
                if time.monotonic() > deadline_s:
                    raise NetemError(f"the replay stood still for {DEADLINE_S:.0f} s")
                time.sleep(0.05)
                network.check()
    except NetemError as error:
        return Finding(_NAME, False, str(error), incompatibility_fix())
    return Finding(_NAME, True, "built, and replayed with an outage, delay and loss")
