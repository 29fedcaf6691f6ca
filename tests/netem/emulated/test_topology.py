import os
import signal
import sys
import time

import numpy as np
import psutil
import pytest

from netem import processes
from netem.emulated import measure
from netem.emulated.topology import Topology
from netem.errors import NetemError
from netem.link import LinkSettings, wire_bytes
from netem.trace import Trace
from tests.netem import transfer
from tests.pauses import undisturbed

pytestmark = pytest.mark.root
MBIT = Trace.constant(1e6)


def fill(link, seconds, **options):
    """Each second of a full link, as received and as recorded."""
    with Topology([link]) as network:
        received = measure.fill(network, link, seconds, **options)
    return received, network.record()


def test_real_tcp_and_sim_deliver_alike_on_links_of_their_own():
    links = [
        LinkSettings(Trace.constant(4e5)),
        LinkSettings(Trace.constant(4e7), rtt_ms=300),
        LinkSettings(Trace.constant(5e5), rtt_ms=40, queue_bytes=8000),
        LinkSettings(Trace("outage", [0, 1, 5.2, 99], [2e6, 0, 2e6]), rtt_ms=40),
    ]
    messages = np.arange(0.1, 7, 0.25).tolist(), 20_000, 7
    emulated = undisturbed(lambda: transfer.emulated(links, *messages))
    for link, (real_s, _) in zip(links, emulated, strict=True):
        simulated_s = transfer.simulated(link, *messages).arrivals_s
        assert len(real_s) == pytest.approx(len(simulated_s), rel=0.1)
    # TCP's back-off alone would have it try again at about 7.5 s.
    assert min(at_s for at_s in emulated[3].arrivals_s if at_s > 2) == pytest.approx(5.3, abs=0.4)


def test_devices_behind_one_bottleneck_share_its_rate():
    link = LinkSettings(Trace.constant(4e6), rtt_ms=10, queue_bytes=30_000)
    messages = [0.05] * 400, 5000, 3.05
    arrivals = undisturbed(lambda: transfer.emulated([link], *messages, link_of_device=[0, 0, 0]))
    counts = [len(one.arrivals_s) for one in arrivals]
    assert 8 * wire_bytes(5000) * sum(counts) == pytest.approx(3 * 4e6, rel=0.1)
    assert min(counts) > 0.05 * sum(counts)


def test_the_downlink_follows_its_own_trace():
    link = LinkSettings(MBIT, Trace("down", [0, 1, 2], [8e6, 3e6]))
    received, _ = undisturbed(lambda: fill(link, 2, downwards=True))
    assert measure.relative_error(received) < 0.03


def test_the_record_is_what_the_edge_received():
    link = LinkSettings(Trace("up", [0, 1, 2, 3], [8e6, 0, 3e6]))
    received, recorded = (rows[:3] for rows in undisturbed(lambda: fill(link, 3.2)))
    assert [row.capacity_bps for row in recorded] == [8e6, 0, 3e6]
    assert [row.delivered_bps for row in recorded] == pytest.approx(
        [row.delivered_bps for row in received], abs=1e5
    )


def test_hosts_use_cubic_whatever_the_machine_does():
    ask = (
        "import socket; server = socket.create_server(('', 6000)); print(flush=True)\n"
        "print(server.accept()[0].getsockopt(6, socket.TCP_CONGESTION, 5).decode(), flush=True)"
    )
    with Topology([LinkSettings(MBIT)]) as network:
        server = network.edge.start_helper([sys.executable, "-c", ask])
        processes.read_line(server, "the server")
        network.devices[0].run(["bash", "-c", f": < /dev/tcp/{network.edge_address}/6000"])
        assert processes.read_line(server, "the server") == "cubic"


def test_a_dead_replay_is_reported():
    before = set(psutil.Process().children())
    with Topology([LinkSettings(MBIT)]) as network:
        started = set(psutil.Process().children()) - before
        (replay,) = (
            child for child in started if "netem.emulated.replay" in " ".join(child.cmdline())
        )
        os.kill(replay.pid, signal.SIGKILL)
        with pytest.raises(NetemError, match=r"the replay of 1 Mbit/s .* status -9"):
            for _ in range(500):
                network.check()
                time.sleep(0.01)
