"""`adaptslam edge` and `adaptslam device`, over loopback."""

import contextlib
import json
import re
import socket
import sys

import msgpack
import pytest
import zmq

from slam_core.protocol import wire
from testbed.errors import InputError
from testbed.runners.compiling import warm_up_edge
from testbed.runners.real_time import sockets
from testbed.runners.real_time.keys import KeyRing, make_keys
from testbed.scoring.ate import ate
from testbed.scoring.trajectory import read_tum
from tests import processes
from tests.processes import adaptslam, read_rows, wait_until

HEARTBEAT = wire.encode(wire.Chunk(1, 0, 0, 0, b"", b"", True, False, 0, 0))
# The command, saving so often that the demo outlasts an edge's save and the next edge's start.
SAVING_OFTEN = """
import runpy
from testbed.system.threads import use_one_thread
use_one_thread()
from testbed.runners.real_time import edge_process
edge_process.CHECKPOINT_INTERVAL_S = 1.0
runpy.run_module("testbed", run_name="__main__")
"""


def held_in(folder):
    path = folder / "edge.json"
    return set(json.loads(path.read_text())["keyframe_ids"] if path.exists() else ())


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def test_a_device_that_starts_first_survives_an_edge_that_is_killed(start, tmp_path, monkeypatch):
    warm_up_edge(False, print)  # or a first edge would compile while the sequence ran out
    address, keys = free_address(), tmp_path / "keys"
    assert adaptslam("edge", "--make-keys", keys).returncode == 0
    serve = (
        "edge",
        "--listen",
        address,
        "--keys",
        keys,
        "--sensor=mono",
        "--offload=keyframes",
        "--out",
        tmp_path / "maps",
    )
    options = ("--edge", address, "--keys", keys, "--name", "phone", "--out", tmp_path / "out")
    device = start("device", *options, "--device-keyframes", 8)
    device.wait_for("phone: frame")
    monkeypatch.setattr(processes, "ADAPTSLAM", [sys.executable, "-c", SAVING_OFTEN])
    first = start(*serve)
    wait_until(lambda: len(held_in(tmp_path / "maps/phone")) > 12)
    first.process.kill()
    first.process.wait()
    saved = held_in(tmp_path / "maps/phone")
    second = start(*serve)
    summary = device.finish()
    second.process.terminate()
    assert second.finish()["maps"] == [str(tmp_path / "maps/phone")]
    assert summary["network"] == "real" and summary["devices"][0]["corrections"]["final"]
    assert "saved keyframes are its own" in second.said
    (own,), held = summary["devices"], held_in(tmp_path / "maps/phone")
    assert own["edge_restarts"] == 1 and own["slam"]["most_keyframes"] < len(saved)
    assert saved < held and not list(tmp_path.rglob("state.npz"))
    truth = read_tum(tmp_path / "out/device-1/truth.tum")
    on_edge = read_tum(tmp_path / "maps/phone/edge.tum")
    assert len(on_edge.times_s) == len(held) and ate(on_edge, truth, with_scale=True) < 0.02
    for row in read_rows(tmp_path / "out/device-1/keyframes.csv"):
        if row["keyframe_id"] in held - saved:
            assert row["sent_s"] - 0.05 < row["arrived_s"] < row["sent_s"] + 10
        else:  # Only what came between the last save and the kill may be lost.
            assert row["culled"] or row["keyframe_id"] < max(saved) + 12


def test_the_edge_counts_bad_messages_and_goes_on(start, tmp_path):
    edge = start("edge", "--listen", "127.0.0.1:0", "--sensor=mono", "--out", tmp_path)
    edge.wait_for("Listening")
    with sockets.device_socket(re.search(r"tcp://([\d.:]+)", edge.said)[1], None) as device:
        device.rcvtimeo = 60_000
        device.send(b"\xc1")
        device.send_multipart([HEARTBEAT, b"and more"])
        device.send(bytes(wire.MAX_UPLINK_MESSAGE_BYTES + 1))
        device.send(msgpack.packb([2, 0]))
        device.send(HEARTBEAT)
        answers = [type(wire.decode(device.recv(), 1000)) for _ in range(2)]
    assert answers == [wire.Refusal, wire.Acknowledgement]
    edge.process.terminate()
    assert edge.finish()["refused_messages"] == {"malformed": 2, "oversized": 1, "wrong_version": 1}


def test_an_edge_with_keys_hears_only_devices_that_have_one_of_them(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    for folder in (ours, theirs):
        make_keys(folder)
    (theirs / "edge.key").write_text((ours / "edge.key").read_text())
    with sockets.edge_socket("127.0.0.1:0", KeyRing(ours)) as edge:
        address = edge.last_endpoint.decode()
        with (
            sockets.device_socket(address, None) as plain,
            sockets.device_socket(address, theirs) as stranger,
            sockets.device_socket(address, ours) as friend,
        ):
            for device, text in ((plain, b"plain"), (stranger, b"stranger"), (friend, b"friend")):
                with contextlib.suppress(zmq.Again):  # turned away already
                    device.send(text, zmq.NOBLOCK)
            assert edge.poll(60_000) and edge.recv_multipart()[1] == b"friend"
            assert not edge.poll(300)
    assert (ours / "edge.key_secret").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]", "eth0"])
def test_only_loopback_counts_as_loopback(host):
    assert not sockets.is_loopback(f"{host}:5757")
    assert all(sockets.is_loopback(f"{each}:1") for each in ("localhost", "127.0.0.2", "[::1]"))


def test_beyond_loopback_the_edge_wants_keys_or_a_flag(monkeypatch):
    from testbed.commands import edge

    monkeypatch.setattr(sockets, "is_loopback", lambda address: False)
    with pytest.raises(InputError, match=r"--keys DIR.*--insecure"):
        edge.command(listen="127.0.0.1:0")


def test_bad_keys_and_addresses_are_refused_with_the_cause(tmp_path):
    def refusal(open_socket, *arguments):
        with pytest.raises(InputError) as caught, open_socket(*arguments):
            pass
        return str(caught.value)

    assert "HOST:PORT" in refusal(sockets.edge_socket, "5757", None)
    assert "is missing" in refusal(KeyRing, tmp_path)
    (tmp_path / "device.key_secret").write_text("hello")
    assert "device.key_secret" in refusal(sockets.device_socket, free_address(), tmp_path)
    with pytest.raises(InputError, match="already holds keys"):
        make_keys(tmp_path)
    with sockets.edge_socket("127.0.0.1:0", None) as edge:
        assert "in use" in refusal(sockets.edge_socket, edge.last_endpoint.decode(), None)
