"""The schedule and the sums of the edge's supervisor, over a process that only burns CPU time."""

import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from netem import processes
from testbed.runners.real_time.control import Child
from testbed.runners.real_time.edge_supervisor import EdgeSupervisor

EDGE = """
import sys, time
def burn(seconds):
    until_s = time.process_time() + seconds
    while time.process_time() < until_s: pass
burn(0.2)
print('{"event": "ready"}', flush=True)
for line in sys.stdin:
    burn(float(line))
    print('{"event": "burnt"}', flush=True)
print('{"event": "done", "result": {"cpu_s": 5, "peak_rss_mb": 1}}')
"""


@pytest.fixture
def edge():
    with ExitStack() as stack:

        def launch():
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            process = processes.spawn([sys.executable, "-S", "-c", EDGE], **pipes)
            stack.callback(processes.kill, process)
            return Child("edge", process)

        warnings = []
        supervisor = EdgeSupervisor(launch, None, warnings)
        hear(supervisor)
        yield supervisor, warnings


def hear(supervisor):
    while not (supervisor.child.read_events() or supervisor.child.has_ended):
        pass
    supervisor.step()


def test_a_crash_is_counted_once_and_the_dead_edges_time_is_kept(edge):
    supervisor, warnings = edge
    supervisor.child.start_at(0.3)
    hear(supervisor)
    supervisor.schedule_crash(time.monotonic(), time.monotonic() + 1000)
    supervisor.step()
    hear(supervisor)
    assert supervisor.child.has_ended and supervisor.is_restarting and not supervisor.restarts
    supervisor.cancel_schedule()
    supervisor.step()
    hear(supervisor)
    assert not supervisor.is_restarting
    supervisor.child.stop()
    while not supervisor.child.has_ended:
        supervisor.child.read_events()
    figures = supervisor.figures()
    assert figures["restarts"] == 1 and figures["cpu_s"] == pytest.approx(5.3, abs=0.05)
    assert figures["peak_rss_mb"] > 1 and figures["downtime_s"] > 0
    assert warnings == ["the run ended before --edge-crash had restarted the edge."]


def test_a_crash_beyond_the_run_is_warned_of(edge):
    supervisor, warnings = edge
    supervisor.schedule_crash(time.monotonic() + 1000, time.monotonic() + 1001)
    supervisor.step()
    supervisor.cancel_schedule()
    assert not supervisor.is_restarting and "nothing crashed" in warnings[0]
