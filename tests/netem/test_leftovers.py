"""What a run leaves when it ends, however it ends, and that it touches nothing else."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from netem import processes
from netem.cgroups import ControlGroup, hierarchies, hierarchy_with, parent_for
from netem.emulated import fidelity, measure
from netem.emulated.topology import Topology
from netem.link import LinkSettings
from netem.trace import Trace
from tests.netem.kernel_checks import groups_of
from tests.pauses import undisturbed

pytestmark = pytest.mark.root
LINK = LinkSettings(Trace.constant(2e6), rtt_ms=10)

# A device whose own child does not die with it, as only the cgroup can catch.
RUN = """
import signal, sys
from netem.cgroups import ControlGroup
from testbed.traces.generated import generated_walk
from netem.link import LinkSettings
from netem.emulated.topology import Topology
import subprocess
signal.signal(signal.SIGTERM, signal.default_int_handler)
link = LinkSettings(*[generated_walk().scaled(100)] * 2, rtt_ms=10, cross_traffic=1)
with Topology([link]) as network, ControlGroup(0.5, 64) as group:
    script = "read go; setsid sleep 300 & echo $!; exec sleep 300"
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    device = network.devices[0].start(["sh", "-c", script], **pipes)
    group.add(device.pid)
    network.start_replay()
    device.stdin.write(b"\\n")
    print(int(device.stdout.readline()), flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def start_run():
    with ExitStack() as stack:

        def start():
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            run = processes.spawn([sys.executable, "-c", RUN], **pipes)
            stack.callback(run.wait, 60)
            stack.callback(run.terminate)
            stray = psutil.Process(int(processes.read_line(run, "the run")))
            return run, set(psutil.Process(run.pid).children(recursive=True)) - {stray}, stray

        yield start


def survivors(candidates, timeout_s=10):
    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    for _ in range(round(10 * timeout_s)):
        psutil.wait_procs(list(filter(running, candidates)), 0.1)
    return list(filter(running, candidates))


def clean():
    argv = [sys.executable, "-m", "testbed", "clean", "--json"]
    return json.loads(subprocess.run(argv, capture_output=True, check=True).stdout)


def next_run():
    with Topology([LINK]):
        pass


def test_sigterm_leaves_nothing(start_run):
    run, children, stray = start_run()
    assert len(children) >= 10
    assert groups_of(run.pid)
    run.terminate()
    run.wait(60)
    assert survivors([*children, stray]) == []
    assert groups_of(run.pid) == []


@pytest.mark.parametrize("remove", [clean, next_run])
def test_after_sigkill_children_end_and_only_that_runs_rest_is_removed(start_run, remove):
    (killed, children, stray), (living, *its_processes) = start_run(), start_run()
    foreign = parent_for(hierarchy_with("cpu"), {"cpu"}) / f"adaptslam-of-a-user-{os.getpid()}"
    foreign.mkdir()
    try:
        assert groups_of(killed.pid)
        killed.send_signal(signal.SIGKILL)
        assert survivors(children) == []
        remove()
        assert (groups_of(killed.pid), survivors([stray])) == ([], [])
        assert groups_of(living.pid)
        assert foreign.exists()
        others = [*its_processes[0], its_processes[1]]
        assert survivors(others, timeout_s=0) == others
    finally:
        foreign.rmdir()


def test_two_networks_at_once_keep_their_own_rates(start_run):
    start_run()

    def fill():
        with Topology([LINK]) as network, ControlGroup(1), ControlGroup(1):
            return fidelity.fill(network, LINK, 2)[0].seconds

    assert measure.relative_error(undisturbed(fill)) < 0.03


def test_sysctls_and_interfaces_are_left_as_found():
    def state():
        files = [Path("/proc/sys/fs/file-max"), Path("/proc/sys/kernel/pty/max")]
        files += [file for file in Path("/proc/sys/net").rglob("*") if file.is_file()]
        settings = [file for file in files if file.stat().st_mode & 0o600 == 0o600]
        values = subprocess.run(["grep", "-sH", "", *settings], capture_output=True).stdout
        return values.splitlines(), sorted(psutil.net_if_stats()), hierarchies()

    before = state()
    assert len(before[0]) > 100
    with Topology([LINK]):
        assert state() == before
    assert state() == before
