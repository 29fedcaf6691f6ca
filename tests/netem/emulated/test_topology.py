import os
import signal
import sys
import time
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from netem import preflight, processes
from netem.emulated import fidelity, measure
from netem.emulated.topology import Topology
from netem.errors import NetemError
from netem.link import LinkSettings, wire_bytes
from netem.trace import DelayTrace, Trace
from tests.netem import transfer
from tests.netem.test_channel import both, mahimahi
from tests.pauses import undisturbed

pytestmark = pytest.mark.root
MBIT = Trace.constant(1e6)


def fill(link, seconds, **options):
    """Each second of a full link, as received and as recorded."""
    with Topology([fidelity.filled(link)]) as network:
        full, _ = fidelity.fill(network, link, seconds, **options)
    return full.seconds, network.record()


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
    link = LinkSettings(MBIT, Trace("down", [0, 1, 2], [8e6, 2e7]))
    received, _ = undisturbed(lambda: fill(link, 2, downwards=True))
    assert measure.relative_error(received) < 0.03


@pytest.mark.parametrize("rates_bps", [[8e6, 2e7], [8e6, 3e6]], ids=["tc", "packet-level"])
def test_the_record_is_what_the_edge_received(rates_bps):
    link = LinkSettings(Trace("up", [0, 0.5, 1, 2], [2 * rates_bps[0], 0, rates_bps[1]]))
    received, recorded = (rows[:2] for rows in undisturbed(lambda: fill(link, 2.1)))
    assert [row.capacity_bps for row in recorded] == rates_bps
    assert [row.delivered_bps for row in recorded] == pytest.approx(
        [row.delivered_bps for row in received], abs=1e5
    )


def test_the_packet_level_link_follows_mahimahi_and_traced_delay_and_loss():
    chances = mahimahi(*np.sort(np.random.default_rng(0).integers(1, 300, 200)), 300)
    edges_s = [0, 0.3, 0.5, 0.7, 0.8]
    path = DelayTrace("path", both(edges_s, [10, 60, 20, 20], 2), both(edges_s, [0, 0, 0, 1]))
    link = LinkSettings(chances.shifted(0.1), delay_trace=path)

    def measured():
        with Topology([fidelity.filled(link), fidelity.unlimited(link)]) as network:
            return network.mechanisms, *fidelity.fill(network, link, 1.5, probed_device=1)

    mechanisms, full, ways = undisturbed(measured)
    assert mechanisms == {"link": "packet-level", "delay": "delay-line"}
    assert measure.relative_error(full.seconds) < 0.03
    for each in (full, *ways):
        assert abs(each.timing.median_error_ms) < 1
        assert each.loss.measured == pytest.approx(each.loss.intended, abs=0.01)
        assert each.loss.measured > 0.04
    assert ways[1].delay_ms > 1.9 * ways[0].delay_ms


def test_codel_keeps_the_queue_short_beside_a_competing_flow():
    link = LinkSettings(Trace.constant(8e6), rtt_ms=10, queue="codel", cross_traffic=1)

    def under_load():
        with Topology([link]) as network:
            return measure.queue_delays_s(network, link, 2), network.record()

    delays_s, seconds = undisturbed(under_load)
    assert np.median(delays_s[-40:]) < 0.015  # the same queue without CoDel holds 260 ms
    assert seconds[1].delivered_bps > 0.85 * 8e6


def test_both_ends_use_their_links_congestion_control_whatever_the_machine_does():
    tell = (
        "print(line.getsockopt(6, socket.TCP_CONGESTION, 5).strip(bytes(1)).decode(), flush=True)"
    )
    serve = "import socket; server = socket.create_server(('', 6000)); print(flush=True)\n"
    serve += f"while True: line = server.accept()[0]; {tell}"
    connect = (
        f"import socket; line = socket.create_connection(('{Topology.edge_address}', 6000)); {tell}"
    )
    names = ["cubic", "reno", "bbr"]
    with Topology([LinkSettings(MBIT, congestion=name) for name in names]) as network:
        server = network.edge.start_helper([sys.executable, "-Sc", serve])
        processes.read_line(server, "the server")
        for name, device in zip(names, network.devices, strict=True):
            client = device.start_helper([sys.executable, "-Sc", connect])
            assert [processes.read_line(end, "an end") for end in (client, server)] == [name] * 2


def test_a_congestion_control_that_the_kernel_lacks_is_named():
    with pytest.raises(NetemError, match=r"TCP absent: .*modprobe tcp_absent"):
        preflight.require(congestion=["absent"])


def test_a_rate_too_high_and_packets_that_left_late_are_warned_of():
    link = LinkSettings(Trace.constant(1e10), rtt_ms=400, queue="codel")
    with ExitStack() as stack, Topology([link]) as network:
        assert ["offers 10 Gbit/s" in warning for warning in network.warnings()] == [True]
        probes = measure.PacketStream(stack, network.devices[0], network.edge)
        start_s = network.start_replay()
        probes.start_probing(start_s, 0.1, 1, 0.002)
        helpers = [each for what, each in network._helpers.items() if "to-core" in what]
        for time_s, order in ((0.15, signal.SIGSTOP), (0.5, signal.SIGCONT), (1.2, 0)):
            processes.sleep_until(start_s + time_s)
            os.kill(helpers[0].pid, order)
        assert "over 2 ms late" in network.warnings()[1]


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
