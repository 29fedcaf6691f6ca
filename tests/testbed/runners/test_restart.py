"""An edge that starts again in the folder of an earlier one."""

import json

import pytest

from slam_core.protocol.payloads import encode_rig
from slam_core.protocol.wire import RecordKind
from testbed.errors import InputError
from testbed.results.map_file import load_map
from testbed.runners.keeping.edge import EdgeKeeper
from testbed.runners.keeping.maps import Checkpoints
from testbed.runners.keeping.saved import STATE
from testbed.settings.model import RunSettings
from tests import scenes

SCENE = scenes.make_scene(12)
SESSION = 2**61 + 7


def edge_in(out, **settings):
    """One that saves after all its work."""
    return EdgeKeeper(out, RunSettings(**settings), Checkpoints(0.0), in_a_run=False)


def serve(edge, keyframes, session=SESSION, ended=False):
    worker = edge.make("phone", encode_rig(scenes.RIG), RecordKind.HELLO, session, frozenset())
    for index in keyframes:
        anchor = index - 1 if index > keyframes[0] else -1
        worker.put(RecordKind.KEYFRAME, SCENE.message(index, anchor=anchor))
    worker.ended = ended
    worker.work(0.0)
    edge.keep_up(worker, worker, 0.0)
    return worker


def held_in(folder):
    return sorted(json.loads((folder / "edge.json").read_text())["keyframe_ids"])


@pytest.mark.parametrize("shared_map", [False, True])
def test_a_device_gets_its_map_back_and_a_namesake_does_not(tmp_path, shared_map):
    serve(edge_in(tmp_path, shared_map=shared_map), range(8))
    second = edge_in(tmp_path, shared_map=shared_map)
    serve(second, range(3), session=SESSION + 1, ended=True)
    serve(second, range(6, 12), ended=True)
    assert second.close() is None
    assert held_in(tmp_path / "phone") == list(range(12))
    assert held_in(tmp_path / "phone.2") == list(range(3))
    assert list(tmp_path.rglob(STATE)) == [tmp_path / STATE] * shared_map


def test_a_damaged_state_is_named_and_left_and_the_device_is_served(tmp_path, capsys):
    serve(edge_in(tmp_path), range(8))
    (path := tmp_path / "phone" / STATE).write_bytes(damaged := path.read_bytes()[:-100])
    serve(second := edge_in(tmp_path), range(6, 12), ended=True)
    second.close()
    assert str(path) in capsys.readouterr().err and path.read_bytes() == damaged
    assert held_in(tmp_path / "phone") == list(range(8))
    assert held_in(tmp_path / "phone.2") == list(range(6, 12))


def test_a_saved_world_stays_put_through_a_restart(tmp_path):
    serve(edge_in(tmp_path / "first"), range(8), ended=True)
    saved, out = tmp_path / "first/phone/map.npz", tmp_path / "second"
    serve(edge_in(out, map=saved), range(4, 9))
    serve(second := edge_in(out, map=saved), range(8, 12), ended=True)
    second.close()
    before, after = (load_map(each)["world_from_camera"] for each in (saved, out / "map.npz"))
    assert len(after) == 16 and {*map(bytes, before)} < {*map(bytes, after)}
    assert json.loads((out / "edge.json").read_text())["statistics"]["merges"]


def test_a_common_map_is_replaced_only_by_its_own_extension(tmp_path):
    serve(edge_in(tmp_path / "other"), range(3), ended=True)
    serve(edge_in(out := tmp_path / "out", shared_map=True), range(8), ended=True)
    with pytest.raises(InputError, match="began otherwise"):
        edge_in(out, map=tmp_path / "other/phone/map.npz")
    (out / STATE).unlink()
    with pytest.raises(InputError, match=f"--map {out}/map.npz"):
        edge_in(out, shared_map=True)
    serve(edge_in(out, map=out / "map.npz"), range(6, 12), session=SESSION + 1)
    assert len(load_map(out / "map.npz")["keyframe_ids"]) == 14
