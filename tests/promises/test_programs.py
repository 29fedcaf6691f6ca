"""What was written against a release keeps working: scripts, plug-ins and devices."""

import gzip
import json
import re
import shutil
from pathlib import Path

import msgpack
import numpy as np
import pytest
import typer.main
import zmq

from testbed.cli import build_app
from testbed.results.map_file import load_map
from tests.plugin_example import assert_the_example_installs_and_runs
from tests.processes import adaptslam

STORED = Path(__file__).parent / "stored"
CORRECTION = 2  # the kind of that message in version 1


def test_every_released_command_keeps_its_options():
    for words, released in json.loads((STORED / "options-1.json").read_text()).items():
        command = typer.main.get_command(build_app())
        for word in words.split():
            command = command.commands[word]
        offered = {name for each in command.params for name in (*each.opts, *each.secondary_opts)}
        assert offered >= set(released), words


def keys_of(value, path=""):
    if isinstance(value, list):
        return set().union(*(keys_of(each, path) for each in value))
    if isinstance(value, dict):
        return {path}.union(*(keys_of(each, f"{path}.{key}") for key, each in value.items()))
    return {path}


def test_a_run_still_writes_every_released_file_column_and_key(tmp_path):
    released = STORED / "run-format-1"
    result = adaptslam("run", "--config", released / "config.toml", "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    for then in released.rglob("*.*"):
        now = tmp_path / then.relative_to(released)
        assert now.is_file()
        if then.suffix == ".json":
            assert keys_of(json.loads(now.read_text())) >= keys_of(json.loads(then.read_text()))
        if then.suffix == ".csv":
            columns, released_columns = (path.read_text().split()[0] for path in (now, then))
            assert columns.startswith(released_columns), "columns may only be added at the end"


def test_a_released_plug_in_installs_and_runs(tmp_path):
    assert_the_example_installs_and_runs(shutil.copytree(STORED / "plugin-1", tmp_path / "source"))


def form_of(answer):
    """All that a released device insists on: version, kind, field types, a correction's arrays."""
    items = msgpack.unpackb(answer)
    form = (*items[:2], *map(type, items[2:]))
    if items[1] == CORRECTION and items[4]:
        arrays = msgpack.unpackb(items[4])
        count = len(arrays["keyframe_ids"]) // 4
        sizes = {name: len(each) / count for name, each in arrays.items()} | {"loops": 0}
        form += tuple(sorted(sizes.items()))
    return form


@pytest.mark.parametrize("sensor", ["mono", "mono-inertial"])
def test_an_edge_serves_the_recorded_messages_of_a_released_device(start, tmp_path, sensor):
    recorded = msgpack.unpackb(
        gzip.decompress((STORED / f"messages-1/{sensor}.msgpack.gz").read_bytes())
    )
    edge = start("edge", "--listen", "127.0.0.1:0", "--sensor", sensor, "--out", tmp_path / "maps")
    edge.wait_for("Listening")
    answers, epoch = [], 0
    with zmq.Context() as context, context.socket(zmq.DEALER) as device:
        device.rcvtimeo, device.linger = 120_000, 0
        device.connect(re.search(r"tcp://[\d.:]+", edge.said)[0])
        for _, message in recorded["sent"]:
            piece = msgpack.unpackb(message)
            if piece[3]:  # it names the edge that answered, whose epoch is new at each start
                if not epoch:
                    answers.append(device.recv())
                    epoch = msgpack.unpackb(answers[0])[2]
                piece[3] = epoch
            device.send(msgpack.packb(piece))
        while (last := msgpack.unpackb(answers[-1]))[1] != CORRECTION or not last[5]:
            answers.append(device.recv())
    edge.process.terminate()
    assert edge.finish()["refused_messages"] == {}
    forms, released = set(map(form_of, answers)), set(map(form_of, recorded["answers"]))
    assert max(released, key=len) in forms
    assert forms <= released | {max(released, key=len)[:7]}  # a correction may be empty
    held = load_map(tmp_path / "maps/device-1/map.npz")
    assert held["keyframe_ids"].tolist() == recorded["keyframe_ids"]
    positions, expected = held["world_from_camera"][:, :3, 3], np.array(recorded["positions"])
    assert np.abs(positions - expected).max() < 0.03 * np.ptp(expected, axis=0).max()
