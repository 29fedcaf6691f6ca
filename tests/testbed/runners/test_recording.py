"""What is left of a run that is killed, or that fills its disk."""

import json
import subprocess

import pytest

from testbed.errors import InputError, RunError
from testbed.experiment.recovery import score_unfinished
from testbed.results.folder import append_bytes, write_text
from testbed.results.map_file import load_map
from testbed.results.run_files import JOURNAL
from testbed.runners.real_time.keys import make_keys
from testbed.scoring.trajectory import read_tum
from tests.processes import adaptslam, read_rows, wait_until
from tests.testbed.results.test_journal import journalled_frames


@pytest.mark.parametrize("offload", ["keyframes", "frames"])
def test_a_killed_run_leaves_its_poses_and_they_can_be_scored(start, demo, tmp_path, offload):
    folder = tmp_path / "out/device-1"
    options = ("--network=sim", "--trace=40mbit", "--offload", offload)
    run = start("run", *options, "--sequence", demo, "--out", folder.parent)
    written = wait_until(lambda: (count := journalled_frames(folder)) > 40 and count)
    with pytest.raises(InputError, match="still going on"):
        score_unfinished(folder.parent)
    run.process.kill()
    run.process.wait()
    with (folder / JOURNAL).open("ab") as file:
        file.write(b"\x84\xa4kind\xa6fra")
    assert adaptslam("report", folder.parent).returncode == 0
    summary = json.loads((folder.parent / "summary.json").read_text())
    (device,) = summary["devices"]
    assert summary["status"] == "failed" and device["ate_m"]["final"] < 0.01
    assert written - 10 <= device["tracked_frames"] == len(read_tum(folder / "final.tum").times_s)
    frames = [row["frame"] for row in read_rows(folder / "frames.csv")]
    assert frames == list(range(device["frames"])) and written <= len(frames) < 400
    assert read_rows(folder / "windows.csv") and (folder / "keyframes.csv").exists()


def test_an_edge_that_is_killed_leaves_the_map_that_it_last_saved(start, demo, tmp_path):
    edge = start("edge", "--listen", "127.0.0.1:0", "--sensor=mono", "--out", tmp_path / "maps")
    edge.wait_for("Listening")
    address = edge.said.split("tcp://")[1].split(";")[0]
    device = start("device", "--edge", address, "--sequence", demo, "--out", tmp_path / "out")
    wait_until((tmp_path / "maps/device-1/edge.json").exists)
    for each in (edge, device):
        each.process.kill()
    saved = json.loads((tmp_path / "maps/device-1/edge.json").read_text())
    held = load_map(tmp_path / "maps/device-1/map.npz")["keyframe_ids"]
    assert not saved["finished"] and len(held) >= len(saved["keyframe_ids"]) > 0


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 64 kB."""
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.root
def test_a_write_that_does_not_fit_changes_nothing(small_disk):
    write_text(path := small_disk / "rows.csv", "1,2\n")
    for write, row in ((write_text, "3,4\n"), (append_bytes, b"3,4\n")):
        with pytest.raises(RunError, match=r"rows\.csv: No space left"):
            write(path, row * 20_000)
        assert list(small_disk.iterdir()) == [path] and path.read_text() == "1,2\n"


@pytest.mark.root
def test_keys_that_do_not_fit_are_not_left_half_written(small_disk):
    write_text(small_disk / "ballast", " " * 60_000)
    with pytest.raises(RunError, match="No space left"):
        make_keys(small_disk / "keys")
    assert not any((small_disk / "keys").iterdir())


@pytest.mark.root
@pytest.mark.parametrize("command", ["run --network=sim", "run"])
def test_a_disk_that_fills_ends_the_run_with_one_message(small_disk, demo, command):
    arguments = [*command.split(), "--sequence", demo, "--out", small_disk / "out", "--json"]
    result = adaptslam(*arguments)
    assert result.returncode == 1 and "Traceback" not in result.stderr, result.stderr
    assert result.stderr.count("No space left on device") == 1, result.stderr
    assert f"cannot write {small_disk}" in json.loads(result.stdout)["error"]
