"""Sends the same messages over real TCP on the emulated link and over the simulated link."""

import json
import subprocess
import sys
import time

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
import json, socket, sys, time
times, size = json.loads(sys.argv[1])
connection = socket.create_connection((sys.argv[3], int(sys.argv[2])))
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
start_s = float(sys.stdin.readline())
for time_s in times:
    time.sleep(max(start_s + time_s - time.monotonic(), 0))
    connection.sendall(bytes(size))
sys.stdin.read()
"""


def simulated(link, times_s, size, until_s, seed=0):
    """When messages of `size` bytes, sent at `times_s`, arrive."""
    stream = SimLink(link, seed).connect().up
    return [at_s for time_s in times_s if (at_s := stream.send(time_s, bytes(size))) <= until_s]


def emulated(links, times_s, size, until_s, link_of_device=None):
    """The same for every device of a topology, all at once."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with Topology(links, link_of_device) as network:
        senders, receivers = [], []
        for port, device in enumerate(network.devices, 6000):
            listen = [sys.executable, "-Sc", RECEIVER, json.dumps([until_s, size]), str(port)]
            receivers.append(network.edge.start(listen, **pipes))
            processes.read_line(receivers[-1], "the receiver")
            send = [sys.executable, "-Sc", SENDER, json.dumps([times_s, size]), str(port)]
            senders.append(device.start([*send, network.edge_address], **pipes))
            processes.read_line(receivers[-1], "the receiver")
        start_s = network.start_replay(time.monotonic() + 0.2)
        for process in senders + receivers:
            process.stdin.write(f"{start_s}\n".encode())
        wait_s = until_s + processes.DEADLINE_S
        return [json.loads(processes.read_line(one, "the receiver", wait_s)) for one in receivers]
