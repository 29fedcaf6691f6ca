"""An edge's folder: through restarts, releases and a full disk."""

import errno
import gc
import json
import weakref

import numpy as np
import pytest

from slam_core.protocol import frames
from slam_core.protocol.payloads import decode_correction, encode_rig
from slam_core.protocol.wire import RecordKind
from testbed.errors import InputError
from testbed.results.map_file import load_map
from testbed.runners.recording.edge import EdgeRecorder
from testbed.runners.recording.maps import Checkpoints
from testbed.runners.recording.saved import STATE
from testbed.runners.recording.write_ahead import WRITE_AHEAD_LOG
from testbed.settings.model import RunSettings
from tests import scenes

SCENE = scenes.make_scene(12)
SESSION = 2**61 + 7


def edge_in(out, interval_s=0.0, in_a_run=False, **settings):
    """By default, one that saves after all its work."""
    return EdgeRecorder(out, RunSettings(**settings), Checkpoints(interval_s), in_a_run=in_a_run)


def serve(edge, keyframes, session=SESSION, ended=False, key=""):
    worker = edge.make("phone", encode_rig(scenes.RIG), RecordKind.HELLO, session, frozenset(), key)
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


def test_checkpoints_follow_the_callers_clock(tmp_path):
    worker = serve(edge := edge_in(tmp_path, 10.0), range(4))
    worker.put(RecordKind.KEYFRAME, SCENE.message(4, anchor=3))
    worker.work(2.0)
    for now_s, count in ((9.9, 4), (10.0, 5)):
        edge.keep_up(worker, worker, now_s)
        assert len(held_in(tmp_path / "phone")) == count
    (tmp_path / "phone" / STATE).unlink()
    edge.keep_up(worker, worker, 30.0)
    assert not (tmp_path / "phone" / STATE).exists(), "nothing has changed"


def serve_unsaved(edge, worker, keyframes):
    for index in keyframes:
        worker.put(RecordKind.KEYFRAME, SCENE.message(index, anchor=index - 1))
    worker.work(2.0)
    edge.keep_up(worker, worker, 2.0)


@pytest.mark.parametrize("shared_map", [False, True])
@pytest.mark.parametrize("cut_bytes", [0, 1, 3000])
def test_keyframes_since_the_last_checkpoint_outlive_two_kills(tmp_path, shared_map, cut_bytes):
    edge = edge_in(tmp_path, 10.0, shared_map=shared_map)
    serve_unsaved(edge, worker := serve(edge, range(3)), range(3, 7))
    assert held_in(tmp_path / "phone") == [0, 1, 2]
    (log,) = tmp_path.rglob(WRITE_AHEAD_LOG)
    log.write_bytes(log.read_bytes()[: log.stat().st_size - cut_bytes])
    kept = 7 - bool(cut_bytes)

    edge = edge_in(tmp_path, 10.0, shared_map=shared_map)
    second = serve(edge, [])
    told = decode_correction(second.outbox[0].payload).keyframe_ids
    assert told.tolist() == list(range(kept))
    before, after = worker.slam.slam_map, second.slam.slam_map
    count = after.restored_landmarks
    assert count == after.landmark_count, "the ids that devices were given stay valid"
    assert np.array_equal(before.landmark_ids[:count], after.landmark_ids[:count])
    serve_unsaved(edge, second, range(kept, 10))

    serve(edge := edge_in(tmp_path, 10.0, shared_map=shared_map), [], ended=True)
    assert edge.close() is None and held_in(tmp_path / "phone") == list(range(10))
    assert not any(tmp_path.rglob(WRITE_AHEAD_LOG))


def test_a_map_that_is_slow_to_save_is_saved_less_often(tmp_path):
    checkpoints = Checkpoints(0.0, iter([0.0, 1.0, 1.0, 2.0]).__next__)
    worker = serve(
        edge := EdgeRecorder(tmp_path, RunSettings(), checkpoints, in_a_run=False), [0, 1]
    )
    worker.put(RecordKind.KEYFRAME, SCENE.message(2, anchor=1))
    worker.work(2.0)
    for now_s, count in ((49.0, 2), (50.0, 3)):
        edge.keep_up(worker, worker, now_s)
        assert len(held_in(tmp_path / "phone")) == count


@pytest.mark.parametrize("shared_map", [False, True])
def test_a_released_device_is_saved_and_freed_and_carries_on(tmp_path, shared_map):
    edge = edge_in(tmp_path, 10.0, shared_map=shared_map)
    worker = serve(edge, range(7))
    worker.put(RecordKind.KEYFRAME, SCENE.message(7, anchor=6))  # acknowledged, but still queued
    edge.release(worker, 1.0)
    left = [weakref.ref(worker)] + [weakref.ref(worker.slam.atlas)] * (not shared_map)
    del worker
    gc.collect()
    assert held_in(tmp_path / "phone") == list(range(8)) and not any(each() for each in left)
    edge.release(serve(edge, range(6, 12), ended=True), 2.0)
    assert held_in(tmp_path / "phone") == list(range(12))
    assert not (tmp_path / "phone" / STATE).exists() and not edge.private


@pytest.mark.parametrize("shared_map", [False, True])
def test_a_saved_session_is_not_handed_to_another_key(tmp_path, shared_map):
    serve(edge_in(tmp_path, shared_map=shared_map), range(8), key="ours")
    second = edge_in(tmp_path, shared_map=shared_map)
    assert serve(second, range(3), key="theirs").name == "phone.2"
    assert serve(second, range(6, 12), key="ours").name == "phone"


@pytest.mark.parametrize("shared_map", [False, True])
@pytest.mark.parametrize("returns", [False, True])
def test_a_save_that_met_a_full_disk_is_tried_again(
    tmp_path, monkeypatch, capsys, shared_map, returns
):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    edge = edge_in(tmp_path, 10.0, shared_map=shared_map)
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        edge.release(serve(edge, range(8), ended=not returns), 0.0)
        edge.retry(10.0)
        if returns:
            edge.release(serve(edge, range(6, 12), ended=True), 11.0)
        assert len(edge.unsaved) == capsys.readouterr().err.count("No space left") == 1
    edge.retry(30.0)
    assert held_in(tmp_path / "phone") == list(range(12 if returns else 8))
    assert not edge.unsaved and not edge.private and edge.close() is None and not edge.failures


def test_a_map_that_can_never_be_saved_is_a_failure(tmp_path):
    (tmp_path / "phone/map.partial.npz").mkdir(parents=True)
    edge = edge_in(tmp_path, 10.0)
    edge.release(serve(edge, range(3), ended=True), 0.0)
    edge.close()
    assert "map.npz" in edge.failures["phone"] and not edge.saved


@pytest.mark.parametrize("shared_map", [False, True])
def test_a_tracker_that_starts_again_keeps_the_earlier_map_and_merges_with_it(tmp_path, shared_map):
    tracking = frames.TrackerSettings("random", 9, 9, 0)
    setup = frames.encode_request(frames.Request(scenes.RIG, "jpeg", tracking))
    for keyframes in (range(8), range(4, 12), range(3)):
        edge = edge_in(tmp_path, in_a_run=True, shared_map=shared_map)
        worker = edge.make("phone", setup, RecordKind.TRACKING_HELLO, SESSION, frozenset())
        for number, index in enumerate(keyframes):  # Each tracker counts from 0.
            anchor = index - 1 if number else -1
            message = SCENE.message(index, anchor=anchor, keyframe_id=number, anchor_id=number - 1)
            worker.map.put(RecordKind.KEYFRAME, message)
        worker.map.work(0.0)
        edge.keep_up(worker, worker.map, 0.0)
    held = load_map(tmp_path / "phone/map.npz")
    assert len(held["keyframe_ids"]) == 19 and len(set(held["keyframe_maps"])) == 1
    counts = [len(held_in(tmp_path / "phone" / each)) for each in ("earlier-1", "earlier-2", "")]
    assert counts == [8, 8, 3]


def test_in_a_run_a_map_that_cannot_be_resumed_is_moved_aside(tmp_path):
    serve(edge_in(tmp_path, in_a_run=True), range(8))
    (tmp_path / "phone" / STATE).write_text("damaged")
    serve(edge_in(tmp_path, in_a_run=True), range(6, 12))
    assert len(load_map(tmp_path / "phone/earlier-1/map.npz")["keyframe_ids"]) == 8
    assert held_in(tmp_path / "phone") == list(range(6, 12))
