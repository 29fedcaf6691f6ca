"""Sends the same messages over real TCP on the emulated link and over the simulated link."""

import json
import subprocess
import sys
import time
from typing import NamedTuple

from netem import processes
from netem.emulated.topology import Topology
from netem.sim import SimLink

RECEIVER = """
import json, socket, sys, time
until_s, size = json.loads(sys.argv[1])
server = socket.create_server(("", int(sys.argv[2])))
print(flush=True)
connection, _ = server.accept()
print(flush=True)
start_s = float(sys.stdin.readline())
received, times = 0, []
try:
    while True:
        connection.settimeout(max(start_s + until_s - time.monotonic(), 1e-6))
        received += len(connection.recv(1 << 20))
        if time.monotonic() > start_s + until_s:
            break
        times += [time.monotonic() - start_s] * (received // size - len(times))
except TimeoutError:
    pass
print(json.dumps(times), flush=True)
sys.stdin.read()
"""

SENDER = """
import json, socket, struct, sys, threading, time
times, size, samples = json.loads(sys.argv[1])
connection = socket.create_connection((sys.argv[3], int(sys.argv[2])))
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
start_s = float(sys.stdin.readline())
def at(times):
    for time_s in times:
        time.sleep(max(start_s + time_s - time.monotonic(), 0))
        yield
def send():
    for _ in at(times):
        connection.sendall(bytes(size))
threading.Thread(target=send, daemon=True).start()
states = (connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 84) for _ in at(samples))
fields = [struct.unpack_from("68xI8xI", state) for state in states]  # tcpi_rtt and tcpi_snd_cwnd
print(json.dumps([(rtt_us / 1e6, window) for rtt_us, window in fields]), flush=True)
sys.stdin.read()
"""

SAMPLE_S = 0.1


class Transfer(NamedTuple):
    arrivals_s: list[float]  # of the messages
    states: list[tuple[float, int]]  # the sender's smoothed round trip and window, each SAMPLE_S


def sample_times_s(until_s):
    return [round(SAMPLE_S * index, 6) for index in range(int(until_s / SAMPLE_S))]


def simulated(link, times_s, size, until_s, seed=0):
    """Send messages of `size` bytes at `times_s`."""
    stream, message, states = SimLink(link, seed).connect().up, bytes(size), []
    steps = [(time_s, True) for time_s in times_s if time_s < until_s]
    for time_s, sends in sorted(steps + [(time_s, False) for time_s in sample_times_s(until_s)]):
        if sends:
            stream.send(time_s, message)
        else:
            stream.events.advance(time_s)
            states.append((stream.sender.smoothed_rtt_s, stream.sender.control.window))
    return Transfer([arrival.time_s for arrival in stream.receive(until_s)], states)


def emulated(links, times_s, size, until_s, link_of_device=None, seed=0, stagger_s=0.0):
    """The same for every device of a topology, each `stagger_s` after the one before."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with Topology(links, link_of_device, seed=seed) as network:
        senders, receivers = [], []
        for port, device in enumerate(network.devices, 6000):
            listen = [sys.executable, "-Sc", RECEIVER, json.dumps([until_s, size]), str(port)]
            receivers.append(network.edge.start(listen, **pipes))
            processes.read_line(receivers[-1], "the receiver")
            own_s = [time_s + stagger_s * len(senders) for time_s in times_s]
            load = json.dumps([own_s, size, sample_times_s(until_s)])
            send = [sys.executable, "-Sc", SENDER, load, str(port)]
            senders.append(device.start([*send, network.edge_address], **pipes))
            processes.read_line(receivers[-1], "the receiver")
        start_s = network.start_replay(time.monotonic() + 0.2)
        for process in senders + receivers:
            process.stdin.write(f"{start_s}\n".encode())
        wait_s = until_s + processes.DEADLINE_S
        return [
            Transfer(*(json.loads(processes.read_line(end, "an end", wait_s)) for end in ends))
            for ends in zip(receivers, senders, strict=True)
        ]
