"""The command and the option, with a stand-in for the window that keeps what it is sent."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np
import psutil
import pytest

from testbed.errors import InputError
from testbed.sequences import open_sequence
from testbed.view import window
from tests.processes import ADAPTSLAM, DEADLINE_S, adaptslam, read_rows, wait_until

RELEASED = Path(__file__).parents[2] / "promises/stored/run-format-1"
FRAMES = 40
RUN = ("run", "--network", "sim", "--frames", FRAMES, "--trace", "250kbit")
TWO_DEVICES = ("--devices", 2, "--device", "2.offload=frames", "--device", "2.trace=40mbit")
KEEPER = """#!/bin/sh
here=$(dirname "$0")
echo "$(id -u) $*" > "$here/started"
cat "$XDG_CONFIG_HOME/rerun/analytics.json" "$XDG_DATA_HOME/rerun/app.ron" > "$here/settings"
cat > "$here/partial" && mv "$here/partial" "$here/sent.rrd"
"""


def with_window(folder, script):
    (program := folder / "window").write_text(script)
    program.chmod(0o755)
    return os.environ | {"DISPLAY": ":none", "RERUN_CLI_PATH": str(program)}


def run_watched(folder, script):
    """What the run said, once the viewer has ended too."""
    command = [*ADAPTSLAM, *map(str, (*RUN, *TWO_DEVICES, "--view", "--out", folder / "run"))]
    with psutil.Popen(
        command, env=with_window(folder, script), stderr=subprocess.PIPE, text=True
    ) as run:

        def idle_viewer():
            assert run.poll() is None, run.stderr.read()
            with contextlib.suppress(psutil.NoSuchProcess):
                for child in run.children():
                    if os.sched_getscheduler(child.pid) == os.SCHED_IDLE:
                        return child

        viewer = wait_until(idle_viewer)
        with contextlib.suppress(PermissionError, psutil.AccessDenied):  # or other tests starve it
            os.sched_setscheduler(viewer.pid, os.SCHED_OTHER, os.sched_param(0))
            viewer.nice(run.nice())
        said = run.communicate(timeout=DEADLINE_S)[1]
    assert run.returncode == 0, said
    return said


def rerun(*arguments):
    variables = os.environ | window.private_settings()
    return subprocess.check_output([window._program(), *arguments], env=variables, timeout=60)


def read_recording(path):
    """For each entity and component, its values by time in seconds; None for a static one."""
    from rerun.chunk import RrdReader

    found = defaultdict(dict)
    for chunk in RrdReader(path).stream():
        assert set(chunk.timeline_names) <= {"run time"}
        batch = chunk.to_record_batch()
        times = [None] if chunk.is_static else batch["run time"].to_numpy() / np.timedelta64(1, "s")
        for name in batch.schema.names:
            for time_s, value in zip(times, batch[name], strict=False):
                if ":" in name and value.is_valid:
                    key = None if time_s is None else round(time_s, 3)
                    found[chunk.entity_path, name.split(":")[-1]][key] = value
    return found


def saved(folder, path):
    done = adaptslam("view", folder, "--save", path, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"recording": str(path)}
    return read_recording(path), done.stderr


def last(values):
    return np.array(values[max(values)].as_py())


@pytest.fixture(scope="module")
def watched(demo, tmp_path_factory):
    """A run of two devices with --view."""
    folder = tmp_path_factory.mktemp("watched")
    run_watched(folder, KEEPER)
    wait_until((folder / "sent.rrd").exists, 60)
    return folder


@pytest.fixture(scope="module")
def recording(watched):
    return saved(watched / "run", watched / "run.rrd")[0]


@pytest.mark.parametrize("device", ["device-1", "device-2"])
def test_each_frame_has_its_image_and_corners_on_it(recording, demo, device):
    images = recording[f"/{device}/image/pixels", "blob"]
    assert sorted(images) == pytest.approx(np.arange(FRAMES) / 20)
    shown = cv2.imdecode(last(images)[0].astype(np.uint8), cv2.IMREAD_GRAYSCALE)
    image = open_sequence(demo, sensor="mono", playback_only=True).image(FRAMES - 1)
    assert np.abs(shown.astype(int) - image).mean() < 5
    corners = recording[f"/{device}/image/corners", "positions"]
    assert sorted(corners) == sorted(images)
    columns, rows = last(corners).astype(int).T
    strength = cv2.cornerMinEigenVal(image, 7)
    assert len(rows) > 200
    assert np.median(strength[rows, columns]) > 2 * np.median(strength)
    trails = last(recording[f"/{device}/image/trails", "strips"])
    assert np.median(np.linalg.norm(trails[:, 0] - trails[:, -1], axis=1)) > 5


def test_the_maps_show_which_keyframes_went(recording, watched):
    rows = read_rows(watched / "run/device-1/keyframes.csv")
    went = {f"keyframe {row['keyframe_id']:.0f}" for row in rows if row["arrived_s"] is not None}
    assert 0 < len(went) < len(rows)
    labels = last(recording["/device-1/device/keyframes", "labels"])
    colours = last(recording["/device-1/device/keyframes", "colors"])
    assert set(labels[colours >> 24 == 0]) == went  # only green has no red in it
    assert set(last(recording["/device-1/edge/keyframes", "labels"])) == went
    with np.load(watched / "run/device-1/map.npz") as stored:
        positions = stored["world_from_camera"][:, :3, 3]
        assert last(recording["/device-1/edge/keyframes", "positions"]) == pytest.approx(
            positions, abs=1e-5
        )
        whole = recording["/device-1/result/landmarks", "positions"][None]
        assert len(whole) == len(stored["landmark_positions"])
    assert len(recording["/device-1/uploads/arrived", "scalars"]) >= len(went) - 1
    assert len(last(recording["/device-2/edge/landmarks", "positions"])) > 200


def test_the_link_is_that_of_the_tables(recording, watched):
    windows = read_rows(watched / "run/device-1/windows.csv")
    sent = recording["/device-1/link/sent", "scalars"]
    assert [sent[row["time_s"]].as_py()[0] for row in windows] == pytest.approx(
        [row["sent_bits"] / 0.25 / 1e6 for row in windows]
    )
    assert last(recording["/device-1/link/capacity", "scalars"]) == pytest.approx(0.25)
    assert last(recording["/device-2/link/capacity", "scalars"]) == pytest.approx(40)


def test_the_truth_lies_on_the_trajectory(recording):
    final, truth = (
        np.array(recording[f"/device-1/result/{name}", "strips"][None].as_py()[0])
        for name in ("final", "truth")
    )
    assert np.abs(final - truth).max() < 0.02 * np.ptp(final, axis=0).max()


def test_the_window_is_sent_what_the_file_holds(recording, watched):
    rerun("rrd", "merge", watched / "sent.rrd", "-o", watched / "merged.rrd")
    live = read_recording(watched / "merged.rrd")
    assert {key: set(values) for key, values in live.items() if values} == {
        key: set(values) for key, values in recording.items() if values
    }


def test_the_window_keeps_to_this_machine(watched):
    options = (watched / "started").read_text().split()
    assert options[options.index("--bind") + 1] == "127.0.0.1"
    settings = (watched / "settings").read_text()
    assert '"analytics_enabled": false' in settings
    assert "check_for_updates_on_startup: false" in settings


def test_rerun_itself_reads_that_analytics_are_off():
    assert json.loads(rerun("analytics", "config"))["analytics_enabled"] is False


def test_a_window_that_fails_changes_nothing_in_the_run(watched, tmp_path):
    said = run_watched(tmp_path, "#!/bin/sh\necho 'no graphics adapter'; exit 1")
    assert "the viewer stopped: Rerun's window failed: no graphics adapter" in said
    for name in ("final.tum", "windows.csv"):
        ours, theirs = (each / "run/device-1" / name for each in (tmp_path, watched))
        assert ours.read_text() == theirs.read_text()


def test_a_released_run_shows_what_it_holds(tmp_path):
    found, _ = saved(RELEASED, tmp_path / "old.rrd")
    poses = len((RELEASED / "device-1/final.tum").read_text().splitlines())
    assert len(found["/device-1/device/camera", "translation"]) in (poses, poses - 1)
    held = found["/device-1/edge/keyframes", "positions"]
    ids = json.loads((RELEASED / "device-1/edge.json").read_text())["keyframe_ids"]
    assert len(held[min(held)]) < len(held[max(held)]) == len(ids)
    assert found["/device-1/link/estimate", "scalars"]


def test_a_killed_run_with_damaged_files_and_no_sequence_shows_the_rest(watched, tmp_path):
    folder = shutil.copytree(watched / "run", tmp_path / "run")
    (folder / "summary.json").unlink()
    (folder / "device-1/map.npz").write_bytes(b"PK")
    (folder / "device-1/edge.scene").write_bytes(b"\xc1")
    config = folder / "config.toml"
    config.write_text(config.read_text().replace('"demo"', '"/moved/away"'))
    found, said = saved(folder, tmp_path / "rest.rrd")
    assert all(each in said for each in ("map.npz", "edge.scene: record 1", "/moved/away"))
    assert len(found["/device-1/image/corners", "positions"]) == FRAMES
    assert found["/device-1/result/final", "strips"]


def test_without_a_display_nothing_starts_and_the_way_out_is_named(tmp_path):
    bare = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    for command in (("view", RELEASED), (*RUN, "--view", "--out", tmp_path / "run")):
        done = adaptslam(*command, env=bare)
        assert done.returncode == 2
        assert "no display" in done.stderr and "--save FILE.rrd" in done.stderr
    assert not (tmp_path / "run").exists()


def test_without_the_extra_the_command_that_installs_it_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "rerun_cli", None)
    with pytest.raises(InputError, match="pip install rerun-sdk"):
        window.check_window()


@pytest.mark.parametrize(
    ("run", "file", "cause"),
    [
        (".", "a.rrd", "holds no run"),
        (RELEASED, "a.txt", "must end in .rrd"),
        (RELEASED, "no/a.rrd", "folder is missing"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, run, file, cause):
    done = adaptslam("view", tmp_path / run, "--save", tmp_path / file)
    assert (done.returncode, cause in done.stderr) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.root
def test_under_sudo_the_window_and_the_file_are_the_users():
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders are closed to other users
        (folder := Path(name)).chmod(0o777)
        variables = with_window(folder, KEEPER) | {"SUDO_UID": "65534", "SUDO_GID": "65534"}
        variables["XDG_CACHE_HOME"] = name
        run = shutil.copytree(RELEASED, folder / "run")
        (run / "config.toml").write_text('sequence = "/moved/away"\n')
        assert adaptslam("view", run, env=variables).returncode == 0
        assert (folder / "started").read_text().startswith("65534 ")
        assert "analytics_enabled" in (folder / "settings").read_text()
        adaptslam("view", run, "--save", folder / "a.rrd", env=variables)
        assert (folder / "a.rrd").stat().st_uid == 65534
