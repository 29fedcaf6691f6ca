"""An edge that keeps running while devices and keys come and go."""

import json
import re

import psutil
import pytest
import zmq

from benchmarks.churn import CheapDevice, come_and_go, generated_keyframes, wait_until_released
from testbed.commands import edge as edge_command
from testbed.errors import InputError, RunError
from testbed.runners.real_time import edge_status, keys
from testbed.runners.real_time.sockets import device_socket
from tests.processes import adaptslam, wait_until

KEYFRAMES = generated_keyframes(6)


def serving(start, out, *options):
    ready_soon = ("--sensor=mono", "--offload=keyframes")
    edge = start("edge", "--listen=127.0.0.1:0", *ready_soon, "--out", out, *options)
    edge.wait_for("Listening")
    return edge, re.search(r"tcp://([\d.:]+)", edge.said)[1]


def held_in(folder):
    return json.loads((folder / "edge.json").read_text())["keyframe_ids"]


@pytest.mark.parametrize("maps", ["--own-maps", "--shared-map"])
def test_devices_that_have_gone_are_saved_and_released_and_can_return(start, tmp_path, maps):
    edge, address = serving(start, out := tmp_path / "maps", "--idle-timeout=2", maps)
    process = psutil.Process(edge.process.pid)
    wait_until_released(out, 0)
    idle = process.num_threads(), process.num_fds()
    with (phone := CheapDevice("phone", 1000)).connected(address):
        phone.upload(KEYFRAMES[:3])
    come_and_go(address, range(10), KEYFRAMES[:3])
    wait_until_released(out, 11)
    wait_until(lambda: (process.num_threads(), process.num_fds()) <= idle, 30)
    assert [held_in(out / f"d{number}") for number in range(10)] == [[0, 1, 2]] * 10
    with phone.connected(address):
        phone.upload(KEYFRAMES[3:], finish=True)
    edge.process.terminate()
    assert edge.finish()["failures"] == {} and held_in(out / "phone") == list(range(6))


def test_an_operator_adds_watches_and_revokes_a_key_while_the_edge_runs(start, tmp_path, capsys):
    def operate(**options):
        edge_command.command(keys=folder, out=out, **options)
        return capsys.readouterr().out

    keys.make_keys(folder := tmp_path / "keys")
    edge, address = serving(start, out := tmp_path / "maps", "--keys", folder)
    second = adaptslam("edge", "--listen=127.0.0.1:0", "--out", out)
    assert second.returncode == 2 and "another edge or a run is using" in second.stderr
    operate(add_key="van")
    with (
        CheapDevice("phone", 1).connected(address, folder / "van") as phone,
        CheapDevice("other", 2).connected(address, folder) as other,
    ):
        phone.upload(KEYFRAMES[:3])
        wait_until_released(out, 0)
        row = r"phone +active +van +127\.0\.0\.1 +\d+ +\d+ +3 "
        wait_until(lambda: re.search(row, operate(show_status=True)), 60)
        (cost,) = json.loads(operate(show_status=True, as_json=True))["devices"]
        assert 0 < cost["received_bytes"] - sum(map(len, KEYFRAMES[:3])) < 2000
        with (
            CheapDevice("phone", 1).connected(address, folder) as namesake,
            pytest.raises(ConnectionRefusedError, match="another key"),
        ):
            namesake.upload([])
        operate(revoke_key="van")
        wait_until_released(out, 1)
        with pytest.raises(ConnectionRefusedError, match="revoked"):
            phone.upload(KEYFRAMES[3:])
        other.upload(KEYFRAMES[:3], finish=True)
    assert held_in(out / "phone") == [0, 1, 2]
    assert re.fullmatch(r"device +valid +.{40}\nvan +revoked +.{40}\n", operate(list_keys=True))
    edge.wait_for("at 127.0.0.1 with key device: its session belongs to another key")
    with device_socket(address, folder / "van"):
        edge.wait_for("at 127.0.0.1 with key van: its key is unknown or revoked")
    with zmq.Context() as context, context.socket(zmq.DEALER) as plain:
        plain.connect(f"tcp://{address}")
        edge.wait_for("its handshake failed")
    edge.process.kill()
    edge.process.wait()
    with pytest.raises(RunError, match="no edge is running"):
        operate(show_status=True)


def test_revoking_a_key_revokes_its_copies_and_frees_its_name(tmp_path):
    keys.make_keys(tmp_path)
    own = keys.add_key(tmp_path, "van")
    assert not any(each.stat().st_mode & 0o077 for each in (own, *own.iterdir()))
    (tmp_path / "copy.key").write_bytes((tmp_path / "van.key").read_bytes())
    (old,) = {each.public for each in keys.list_keys(tmp_path) if each.name != "device"}
    assert keys.KeyRing(tmp_path).admits(old)
    assert keys.revoke_key(tmp_path, "van") == ["copy", "van"]
    keys.add_key(tmp_path, "van")
    ring = keys.KeyRing(tmp_path)
    assert not ring.admits(old) and ring.admits(
        keys.load_key(own / "device.key_secret")[0].decode()
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"add_key": "../van"}, "cannot name a key"),
        ({"add_key": "edge"}, "exists already"),
        ({"revoke_key": "edge"}, "no valid key"),
        ({"add_key": "van", "list_keys": True}, "together"),
        ({"list_keys": True, "keys": None}, "--keys DIR"),
        ({"idle_timeout": float("nan")}, "at least 2 s"),
    ],
)
def test_bad_requests_change_no_key(tmp_path, options, cause):
    keys.make_keys(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=cause):
        edge_command.command(**{"keys": tmp_path} | options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_refusals_cannot_flood_the_log(capsys):
    log = edge_status.RefusalLog()
    for number in range(1000):
        log.note(f"key\x1b{number // 2}", "127.0.0.1", "unknown")
    lines = capsys.readouterr().err.splitlines()
    assert log.count == 1000 and len(lines) == len(set(lines)) == 101
    assert "key?0: unknown" in lines[0] and "than are logged" in lines[-1]
