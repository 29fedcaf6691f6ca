"""An edge's folder that a release wrote carries on after an upgrade."""

import gzip
import json
import subprocess
from pathlib import Path

import msgpack
import numpy as np
import pytest

from slam_core.protocol import wire
from testbed.results.map_file import load_map
from testbed.runners.recording.edge import EdgeRecorder
from testbed.runners.recording.maps import Checkpoints
from testbed.scoring.ate import ate
from testbed.scoring.trajectory import Trajectory, read_tum
from testbed.settings.model import RunSettings

STORED = Path(__file__).parent / "stored"
SAVED_KEYFRAMES = 6
SESSIONS = {1: ("device-1", "mono"), 2: ("device-1.2", "mono-inertial")}


def recording(sensor):
    path = STORED / f"messages-1/{sensor}.msgpack.gz"
    return msgpack.unpackb(gzip.decompress(path.read_bytes()))


def send_the_rest(edge, session, sensor):
    """The device's hello, and only the records that the released edge did not get."""
    chunks = (wire.decode(message, 2**20) for _, message in recording(sensor)["sent"])
    records = list(wire.RecordReader().feed(b"".join(each.data for each in chunks)))
    keyframes = [at for at, (kind, _) in enumerate(records) if kind == wire.RecordKind.KEYFRAME]
    hello = wire.decode_hello(records[0][1])
    worker = edge.make(hello.name, hello.setup, records[0][0], session, hello.abilities, "a key")
    for record in records[keyframes[SAVED_KEYFRAMES] :]:
        worker.put(*record)
    worker.ended = True
    worker.work(0.0)
    edge.keep_up(worker, worker, 0.0)
    assert not worker.refused_messages


@pytest.mark.parametrize("kind", ["private", "shared"])
def test_its_devices_get_their_maps_back(tmp_path, kind):
    subprocess.run(["tar", "-xf", STORED / "edge-folder-1.tar.xz", "-C", tmp_path], check=True)
    out = tmp_path / kind
    before = {each.name: read_tum(each / "edge.tum") for each in out.glob("device-*")}
    settings = RunSettings(shared_map=kind == "shared")
    edge = EdgeRecorder(out, settings, Checkpoints(10.0), in_a_run=False)
    for session, (_, sensor) in SESSIONS.items():
        send_the_rest(edge, session, sensor)
    assert edge.close() is None and not edge.failures
    assert {each.name for each in out.glob("device-*")} == set(before)
    for name, sensor in SESSIONS.values():
        figures, whole = json.loads((out / name / "edge.json").read_text()), recording(sensor)
        assert figures["finished"] and sorted(figures["keyframe_ids"]) == whole["keyframe_ids"]
        assert figures["statistics"]["maps"] == 1
        held = load_map(out / name / "map.npz")
        own = held["device_names"][held["keyframe_devices"]] == name
        ours = Trajectory(held["keyframe_times_s"][own], held["world_from_camera"][own])
        unbroken = np.tile(np.eye(4), (own.sum(), 1, 1))
        unbroken[:, :3, 3] = whole["positions"]
        error = ate(ours, Trajectory(ours.times_s, unbroken), with_scale=True)
        assert error < 0.03 * np.ptp(whole["positions"], axis=0).max()
    if kind == "shared":  # The third device has not come back.
        statistics = json.loads((out / "edge.json").read_text())["statistics"]
        assert statistics["maps"] == 1 and len(statistics["merges"]) == 2
        times_s = read_tum(out / "device-1.3/edge.tum").times_s
        assert np.array_equal(times_s, before["device-1.3"].times_s)
