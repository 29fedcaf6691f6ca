"""The journal: what is revised in it, what survives damage, and what stays in memory."""

import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from slam_device.tracking.frame_log import FrameLog, KeyframePoses
from testbed.errors import InputError
from testbed.experiment.recovery import score_unfinished
from testbed.results.device import make_files, recover_figures
from testbed.results.journal import FORMAT, Journal, RecordWriter
from testbed.results.run_files import JOURNAL, UNFINISHED, is_unfinished, load_run
from testbed.runners.recording import device as keeping
from testbed.scoring.trajectory import make_poses, read_tum
from testbed.settings.file import load_settings
from testbed.view.source import DeviceSource, Frame
from tests.processes import read_rows

RELEASED = Path(__file__).parents[2] / "promises/stored/run-format-1"
FRAMES = 40


def journalled_frames(folder):
    return sum(map(len, Journal(folder / JOURNAL).parts("frames")))


def test_later_rows_replace_earlier_ones_as_in_a_list(tmp_path):
    random, writer, expected = np.random.default_rng(0), RecordWriter(tmp_path / "j", FORMAT), []
    for version in range(60):
        first = max(len(expected) - int(random.choice([0, 0, 3, 700])), 0)
        expected[first:] = rows = [{"version": version}] * int(random.choice([1, 5, 600]))
        writer.add_rows("frames", rows, first)
    writer.flush()
    assert list(Journal(tmp_path / "j").rows("frames")) == expected


def test_the_frame_log_hands_over_every_change_and_keeps_little(tmp_path):
    poses = make_poses(np.eye(3), np.arange(3000.0)[:, None] * [1, 0, 0])
    kept, drained, writer = FrameLog(), FrameLog(), RecordWriter(tmp_path / "j", FORMAT)
    moved = make_poses(np.eye(3), poses[::10, :3, 3] + np.arange(300)[:, None] * [0, 1, 0])
    keyframes = KeyframePoses(moved, np.ones(300), np.zeros(300, int), np.eye(4))
    for frame, pose in enumerate(poses[:2991]):
        keyframe = max(frame - 1, 0) // 10
        for log in (kept, drained):
            log.add(float(frame), pose, keyframe, poses[10 * keyframe], 1.0)
            if frame and frame % 10 == 0:
                log.make_keyframe(frame // 10)
        if frame % 13 == 0:
            first, entries = drained.take_changes()
            writer.add_rows("poses", entries, first)
    writer.flush()
    entries = np.concatenate(list(Journal(tmp_path / "j").parts("poses")))
    final = keyframes.trajectories(entries, 0).final[1]
    assert np.array_equal(final, kept.trajectories(keyframes).final[1])
    assert np.array_equal(final[:, 0, 3], np.arange(2991))
    assert np.abs(10 * final[:, 1, 3] - np.arange(2991)).max() == 5  # the nearest keyframe's shift
    assert len(drained.trajectories(keyframes).final[0]) < 10


@pytest.fixture(scope="module")
def run(demo, tmp_path_factory):
    """A short run that was journalled at every step, and its journal as the files were made."""
    from testbed.experiment.run import run_experiment

    folder, journals = tmp_path_factory.mktemp("journalled") / "run", []

    def keep_and_make(path, into):
        journals.append(path.read_bytes())
        return make_files(path, into)

    options = {"network": "sim", "sequence": str(demo), "frames": FRAMES, "out": str(folder)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(keeping, "_APPEND_INTERVAL_S", 0.0)
        patch.setattr(keeping, "make_files", keep_and_make)
        run_experiment(load_settings(None, options))
    return folder, journals[0]


def test_a_finished_run_leaves_no_journal_and_the_journal_gives_its_files(run, tmp_path):
    (tmp_path / JOURNAL).write_bytes(run[1])
    assert recover_figures(tmp_path)["tracked_frames"] == FRAMES
    for path in [*tmp_path.glob("*.tum"), *tmp_path.glob("*.csv")]:
        assert path.read_bytes() == (run[0] / "device-1" / path.name).read_bytes()
    assert len(list(tmp_path.iterdir())) == 8 and not (run[0] / "device-1" / JOURNAL).exists()


@pytest.mark.parametrize("tail", [b"", bytes(4096)], ids=["cut", "zeros"])
def test_a_journal_that_ends_anywhere_gives_what_came_before(run, tmp_path, tail):
    counts = []
    for size in np.linspace(len(run[1]) // 10, len(run[1]), 12, dtype=int):
        (tmp_path / JOURNAL).write_bytes(run[1][:size] + tail)
        figures = recover_figures(tmp_path)
        assert figures["frames"] == len(read_rows(tmp_path / "frames.csv"))
        assert figures["tracked_frames"] == len(read_tum(tmp_path / "final.tum").times_s)
        counts.append(figures["frames"])
    assert len(set(counts)) > 6 and counts[-1] == FRAMES


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        (JOURNAL, b"time,x\n", "record 1 is damaged"),
        (JOURNAL, b"\x82\xa4kind\xa5start\xa6format\x09", "journal format 9"),
        (UNFINISHED, b"[1", "not the figures"),
        (UNFINISHED, b'{"frames": "many"}', 'frames is "many"'),
    ],
)
def test_what_is_not_a_journal_is_refused_by_name(tmp_path, name, data, cause):
    assert recover_figures(tmp_path) == {}
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        recover_figures(tmp_path)


def test_the_viewer_gets_each_frame_once_from_the_journal_and_then_the_table(run, tmp_path):
    (own := tmp_path / "device-1").mkdir()
    source, shown = DeviceSource(tmp_path, load_settings(run[0] / "config.toml", {}), 1), []

    def look(over):
        while news := list(source.news(over)):
            shown.extend(each.run_s for each in news if isinstance(each, Frame))

    for size in (0, len(run[1]) // 3, len(run[1]) // 2):
        (own / JOURNAL).write_bytes(run[1][:size])
        look(over=False)
    assert 5 < len(shown) < FRAMES
    shutil.copy(run[0] / "device-1/frames.csv", own)
    (own / JOURNAL).unlink()
    look(over=True)
    assert shown == pytest.approx(np.arange(FRAMES) / 20, abs=1e-5) and not source.notes


def test_making_the_files_of_a_long_run_takes_little_memory(run, tmp_path):
    (tmp_path / "short").write_bytes(run[1])
    short, peaks = Journal(tmp_path / "short"), []
    row, entry = next(short.rows("frames")), next(p for p in short.parts("poses") if len(p))[:1]
    for count in (1024, 2048):
        (path := tmp_path / str(count)).write_bytes(run[1])
        writer = RecordWriter(path, FORMAT)
        writer.add_rows("frames", [row] * count)
        writer.add_rows("poses", np.repeat(entry, count))
        writer.flush()
        tracemalloc.start()
        assert make_files(path, tmp_path)[0]["frames"] == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 1024 < 200  # bytes a frame; its row alone takes over 1,000


def test_a_run_that_an_earlier_release_left_unfinished_is_scored(demo, tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    (entry,) = json.loads((folder / "summary.json").read_text())["devices"]
    (folder / "summary.json").unlink()
    (folder / "config.toml").write_text(f"sequence = {json.dumps(str(demo))}\n")
    keys = ("frames", "keyframes", "latency_ms", "link", "corrections", "slam")
    (folder / "device-1" / UNFINISHED).write_text(json.dumps({key: entry[key] for key in keys}))
    with (folder / "device-1/final.tum").open("a") as file:
        file.write("99.0 1")
    assert is_unfinished(folder)
    score_unfinished(folder)
    (device,) = load_run(folder)[0].devices
    assert (device.status, device.tracked_frames) == ("failed", entry["tracked_frames"])
    assert device.keyframes.uploaded == entry["keyframes"]["uploaded"]
