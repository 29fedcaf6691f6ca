"""Maps that users hand to `--map`, sound and otherwise."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slam_core.sensors.rig import Rig
from testbed.errors import InputError
from testbed.results import array_file
from testbed.runners.recording.saved import atlas_of_map, checked_map
from tests import scenes

RELEASED = Path(__file__).parents[2] / "promises/stored/run-format-1/device-1/map.npz"
ARRAYS = dict(np.load(RELEASED))


def with_value(name, row, value):
    changed = ARRAYS[name].astype(type(value))
    changed[row] = value
    return {name: changed}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": None}, "not a saved map"),
        ({"format": "1"}, "not a saved map"),
        ({"format": 3}, "map format 3"),
        ({"biases": None}, "no array biases"),
        ({"biases": np.zeros((2, 6))}, r"biases has the shape \(2, 6\)"),
        ({"keyframe_ids": 4}, "keyframe_ids has the shape"),
        ({"keyframe_maps": np.zeros(3)}, "cannot be of the type float64"),
        ({"biases": np.full((3, 6), None)}, "not a saved map"),
        (with_value("landmark_positions", (17, 2), np.nan), "landmark_positions .* row 17"),
        (with_value("landmark_positions", (18, 0), 1e200), "too large, in row 18"),
        (with_value("observation_landmarks", 5, 488), "outside 0 to 487, in row 5"),
        (with_value("observation_keyframes", 6, -1), "observation_keyframes .* row 6"),
        (with_value("world_from_camera", (1, 0, 0), 2.0), "not a rigid pose, in row 1"),
        (with_value("keyframe_maps", 0, 9), "two separate maps"),
        ({name: each[:0] for name, each in ARRAYS.items() if each.ndim}, "holds no landmarks"),
    ],
)
def test_a_faulty_map_is_refused_with_its_name_and_the_cause(tmp_path, changes, cause):
    arrays = {name: each for name, each in (ARRAYS | changes).items() if each is not None}
    np.savez(tmp_path / "map.npz", **arrays)
    with pytest.raises(InputError, match=rf"map\.npz: .*{cause}"):
        atlas_of_map(tmp_path / "map.npz", seed=0)


def test_other_paths_are_refused_with_a_hint(tmp_path, monkeypatch):
    for path in (RELEASED.parent, RELEASED.parents[1], RELEASED.with_suffix(".ply")):
        with pytest.raises(InputError, match=f"Did you mean {RELEASED}"):
            checked_map(path)
    with pytest.raises(InputError, match="no such file"):
        checked_map(tmp_path / "map.npz")
    monkeypatch.setattr(array_file, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match="a saved map may hold"):
        checked_map(RELEASED)


@settings(max_examples=150)
@given(st.integers(0, 3000) | st.integers(-1500, -1), st.integers(1, 255), st.booleans())
def test_a_damaged_file_is_refused_or_read_as_it_was(tmp_path_factory, place, bits, cut):
    data = bytearray(RELEASED.read_bytes())
    data[place] ^= bits
    (path := tmp_path_factory.getbasetemp() / "damaged.npz").write_bytes(
        data[:place] if cut else data
    )
    try:
        arrays = checked_map(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert all(np.array_equal(ARRAYS[name], arrays[name]) for name in ARRAYS.keys() & arrays)


def test_a_map_that_was_saved_again_in_other_types_loads(tmp_path):
    def narrowed(array):
        return array.astype({"f": ">f4", "i": ">u2", "u": "u1"}[array.dtype.kind])

    arrays = {name: narrowed(each) for name, each in ARRAYS.items()} | {"metric_maps": []}
    np.savez_compressed(path := tmp_path / "map.npz", **arrays)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "the lobby")
    slam_map, expected = (atlas_of_map(each, seed=0).slam_map for each in (path, RELEASED))
    assert slam_map.keyframe_count == 3
    np.testing.assert_allclose(slam_map.poses[:3], expected.poses[:3], atol=1e-6)
    assert np.array_equal(slam_map.descriptors[:1369], expected.descriptors[:1369])


@pytest.mark.parametrize(("sensor", "in_metres"), [("rgbd", True), ("mono", False), (None, False)])
def test_the_summary_beside_an_early_map_tells_whether_it_is_in_metres(tmp_path, sensor, in_metres):
    (tmp_path / "device-1").mkdir()
    np.savez(path := tmp_path / "device-1/map.npz", **ARRAYS)
    if sensor:
        summary = {"format": 1, "devices": [{"sensor": sensor}]}
        (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert atlas_of_map(path, seed=0).accepts(Rig(scenes.CAMERA, depth=True)) == in_metres
