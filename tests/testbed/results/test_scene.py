import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from slam_device.slam import Corners
from slam_device.uplink.records import KeyframeRecord
from testbed.errors import InputError
from testbed.results.scene import ARRIVED, SENT, WAITING, SceneReader, SceneWriter

CORNERS = Corners(
    np.array([[3.3, 7.8], [8100.5, 0.0]]), np.array([True, False]), np.array([5, 2**31])
)


def map_of(keyframes, landmarks):
    poses = np.tile(np.eye(4), (keyframes, 1, 1))
    poses[:, 0, 3] = 1000 + np.arange(keyframes)
    points = np.random.default_rng(0).uniform(-4, 4, (landmarks, 3)) + poses[-1, :3, 3]
    return np.arange(keyframes), poses, points


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("scene") / "device.scene"
    writer = SceneWriter(path)
    writer.note_clock(77.0)
    writer.note_frame(1.4e9 + 0.05, map_of(2, 0)[1][1], 3, CORNERS)
    uploads = {1: KeyframeRecord(0, 0, 0, sent_s=1), 2: KeyframeRecord(0, 0, 0, sent_s=1)}
    uploads[2].arrived_edge_clock_s = 2
    writer.note_map(0.5, lambda: map_of(3, 9), uploads)
    return path


def test_what_is_noted_is_read(written):
    clock, frame, sketch = SceneReader(written).news()
    assert clock.edge_start_s == 77
    assert (frame.time_s, frame.world, frame.pose[0, 3]) == (1.4e9 + 0.05, 3, 1001)
    assert frame.pixels == pytest.approx(CORNERS.pixels, abs=0.25)
    assert frame.located.tolist() == [True, False]
    assert sketch.stages.tolist() == [WAITING, SENT, ARRIVED]
    assert sketch.landmarks == pytest.approx(map_of(3, 9)[2], abs=0.002)


def test_a_file_is_read_once_however_it_grows(written, tmp_path):
    reader, kinds = SceneReader(tmp_path / "growing"), []
    assert not list(reader.news())
    for byte in written.read_bytes():
        with (tmp_path / "growing").open("ab") as file:
            file.write(bytes([byte]))
        kinds += [type(item).__name__ for item in reader.news()]
    assert kinds == ["Clock", "SceneFrame", "Sketch"]


@given(st.data())
def test_damage_is_an_input_error_or_goes_unnoticed(written, data):
    damaged = bytearray(written.read_bytes())
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    (path := written.with_name("damaged")).write_bytes(damaged)
    try:
        assert len(list(SceneReader(path).news())) <= 3
    except InputError as error:
        assert str(path) in str(error)


def test_a_later_format_is_named(tmp_path):
    (tmp_path / "later.scene").write_bytes(msgpack.packb({"kind": "start", "format": 3}))
    with pytest.raises(InputError, match="scene format 3"):
        list(SceneReader(tmp_path / "later.scene").news())


def test_a_larger_map_costs_no_more_bytes_a_second(tmp_path):
    for keyframes in (250, 2500):
        writer, (ids, poses, points) = (
            SceneWriter(tmp_path / f"{keyframes}"),
            map_of(keyframes, 99999),
        )
        for now_s in np.arange(0, 20, 0.25):
            writer.note_map(now_s, lambda view=(ids + int(now_s), poses, points): view)
    assert (tmp_path / "2500").stat().st_size < (tmp_path / "250").stat().st_size < 20 * 25e3


def test_a_file_that_cannot_be_written_is_given_up(tmp_path):
    (tmp_path / "blocked").mkdir()
    writer = SceneWriter(tmp_path / "blocked")
    writer.flush()
    (tmp_path / "blocked").rmdir()
    writer.note_map(0, lambda: map_of(1, 1))
    assert not (tmp_path / "blocked").exists()
