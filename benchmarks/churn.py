"""An edge's memory and threads as devices come and go over loopback, half of them unfinished.

python -m benchmarks.churn [--devices 1000] [--wave 100] [--keyframes 3] [--shared-map]

The devices are cheap: each sends a few generated keyframes over a connection of its own, and
tracks nothing. After each wave the edge is measured, once it has released them all.
"""

import argparse
import json
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

from benchmarks.runs import print_header, print_row
from slam_core.protocol import wire
from slam_core.protocol.payloads import encode_rig
from testbed.results.map_file import load_map
from testbed.runners.real_time.edge_status import STATUS
from testbed.runners.real_time.sockets import device_socket
from tests import scenes

_WAIT_S = 120.0


class CheapDevice:
    """Speaks the protocol, one record a chunk, and waits for each acknowledgement."""

    def __init__(self, name: str, session: int) -> None:
        self.name = name
        self.session = session
        self.epoch = self.offset = self.corrections = 0
        self.has_final_correction = False
        self.socket: Any = None

    @contextmanager
    def connected(self, address: str, keys: Path | None = None) -> Iterator["CheapDevice"]:
        with device_socket(address, keys) as self.socket:
            self.socket.rcvtimeo = round(1000 * _WAIT_S)
            yield self

    def upload(self, keyframes: Sequence[bytes], *, finish: bool = False) -> None:
        """Send keyframes, after a hello if the edge has none. Raises ConnectionRefusedError."""
        if self.offset:
            self._send(b"")  # as a heartbeat would, it finds out whether it was released
        if not self.offset:
            hello = wire.encode_hello(self.name, encode_rig(scenes.RIG))
            self._send(wire.encode_record(wire.RecordKind.HELLO, hello))
        for payload in keyframes:
            self._send(wire.encode_record(wire.RecordKind.KEYFRAME, payload))
        if finish:
            self._send(b"", ended=True)
            while not self.has_final_correction:
                self._receive()

    def _send(self, data: bytes, ended: bool = False) -> None:
        fields = (self.offset, data, b"", True, ended, self.corrections, 0)
        self.socket.send(wire.encode(wire.Chunk(self.session, self.epoch, 0, *fields)))
        while not isinstance(answer := self._receive(), wire.Acknowledgement):
            pass
        if answer.epoch != self.epoch:
            self.corrections = 0
        self.epoch, self.offset = answer.epoch, answer.received

    def _receive(self) -> wire.Message:
        message = wire.decode(self.socket.recv(), wire.MAX_DOWNLINK_MESSAGE_BYTES)
        if isinstance(message, wire.Refusal):
            raise ConnectionRefusedError(message.reason)
        if isinstance(message, wire.Correction):
            self.corrections, self.has_final_correction = message.number + 1, message.final
        return message


def generated_keyframes(count: int) -> list[bytes]:
    """The payloads of a camera's first keyframes in a generated scene."""
    scene = scenes.make_scene(count)
    return [scene.message(index, anchor=index - 1) for index in range(count)]


def come_and_go(address: str, numbers: range, keyframes: Sequence[bytes]) -> None:
    """The devices with odd numbers vanish without finishing."""
    for number in numbers:
        with CheapDevice(f"d{number}", number + 1).connected(address) as device:
            device.upload(keyframes, finish=number % 2 == 0)


def wait_until_released(out: Path, count: int) -> None:
    """Until the edge's status says that it has released this many devices."""
    _wait_for(lambda: (out / STATUS).exists())
    _wait_for(lambda: json.loads((out / STATUS).read_text())["released"] >= count)


def _wait_for(condition: Callable[[], object]) -> None:
    deadline_s = time.monotonic() + _WAIT_S
    while not condition():
        if time.monotonic() > deadline_s:
            raise TimeoutError("the edge does not answer")
        time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1000)
    parser.add_argument("--wave", type=int, default=100)
    parser.add_argument("--keyframes", type=int, default=3)
    parser.add_argument("--shared-map", action="store_true")
    given = parser.parse_args()
    keyframes, sizes_mib = generated_keyframes(given.keyframes), []
    with tempfile.TemporaryDirectory() as folder:
        out, log = Path(folder, "maps"), Path(folder, "log")
        command = [sys.executable, "-m", "testbed", "edge", "--listen=127.0.0.1:0", f"--out={out}"]
        command += ["--sensor=mono", "--offload=keyframes", "--idle-timeout=2"]
        with log.open("w") as errors:
            edge = psutil.Popen(command + ["--shared-map"] * given.shared_map, stderr=errors)
        try:
            _wait_for(lambda: "Listening" in log.read_text() or edge.poll() is not None)
            address = re.findall(r"tcp://([\d.:]+)", log.read_text())[0]
            print_header("Devices so far", "Memory, MiB", "Threads", "Open files")
            for first in range(0, given.devices, given.wave):
                last = min(first + given.wave, given.devices)
                come_and_go(address, range(first, last), keyframes)
                wait_until_released(out, last)
                time.sleep(0.5)  # for the collection that follows a release
                sizes_mib.append(edge.memory_info().rss / 2**20)
                print_row(last, f"{sizes_mib[-1]:.1f}", edge.num_threads(), edge.num_fds())
            held = [
                json.loads((out / f"d{number}/edge.json").read_text())["keyframe_ids"]
                for number in range(given.devices)
                if len(load_map(out / f"d{number}/map.npz")["keyframe_ids"]) >= len(keyframes)
            ]
            with CheapDevice("next", given.devices + 1).connected(address) as device:
                device.upload(keyframes, finish=True)
        finally:
            edge.terminate()
            edge.wait()
    print(f"\nWhole maps on disk: {sum(len(each) == len(keyframes) for each in held)}")
    print(f"The next device got its final correction: {device.has_final_correction}")
    print(
        f"Memory after the last wave, over that after the first: {sizes_mib[-1] / sizes_mib[0]:.3f}"
    )


if __name__ == "__main__":
    main()
