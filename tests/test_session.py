"""`adaptslam.Session`, as a program uses it."""

import functools
import itertools
import re
import threading
import time
from pathlib import Path

import cv2
import numpy as np
import pytest

import adaptslam
from adaptslam import InputError, RunError, Session
from slam_device.slam import DeviceSlam
from testbed.render.built_in import locate
from testbed.runners.real_time import sockets
from testbed.scoring.ate import ate
from testbed.sequences import open_sequence

FRAMES = 40
INTRINSICS = (420.0, 420.0, 322.0, 238.0)
PAGE = (Path(__file__).parents[1] / "docs/python.md").read_text()


@functools.cache
def clip(sensor):
    """The demo's calibration file, its truth, and its first frames as arguments of `track`."""
    folder = locate("demo", sensor)
    sequence, frames, last_s = open_sequence(folder, sensor=sensor), [], -np.inf
    for index, time_s in enumerate(sequence.times_s[:FRAMES]):
        frame = {"time_s": time_s, "image": sequence.image(index)}
        if (imu := sequence.imu) is not None:
            frame["imu"], last_s = imu[(imu[:, 0] > last_s) & (imu[:, 0] <= time_s)], time_s
        if (second := sequence.second(index)) is not None:
            frame["depth" if sensor == "rgbd" else "right"] = second
        frames.append(frame)
    return folder / "mav0/cam0/sensor.yaml", sequence.ground_truth, frames


def assert_accurate(trajectory, truth, in_metres=False):
    assert len(trajectory.times_s) > 0.7 * FRAMES
    assert ate(trajectory, truth, not in_metres) < 0.02


@pytest.mark.parametrize("sensor", ["mono-inertial", "stereo", "rgbd"])
def test_frames_pushed_at_once_from_reused_buffers_give_the_true_path(sensor):
    calibration, truth, frames = clip(sensor)
    buffers = {key: np.empty_like(frames[0][key]) for key in {*frames[0]} - {"time_s", "imu"}}
    with Session(calibration, sensor=sensor) as session:
        for frame in frames:
            for key, buffer in buffers.items():
                buffer[:] = frame[key]
            pose = session.track(**frame | buffers)
            for spoilt in (*buffers.values(), *[pose.matrix][: pose.matrix is not None]):
                spoilt[:] = 0
        so_far = session.trajectory()
    in_metres = sensor != "mono-inertial"
    assert (pose.state, pose.time_s) == ("tracking", frames[-1]["time_s"])
    assert pose.in_metres or not in_metres
    assert_accurate(so_far, truth, in_metres)
    assert_accurate(session.trajectory(), truth, in_metres)
    assert session.points().shape[1] == 3 and len(session.points()) > 100


def test_wrong_frames_are_refused_and_change_nothing():
    calibration, truth, frames = clip("stereo-inertial")
    with Session(calibration, sensor="stereo-inertial") as session:
        for frame in frames[:10]:
            session.track(**frame)
        good, later_s = frames[10], frames[10]["time_s"] + 0.5
        image, imu = good["image"], good["imu"]
        for wrong, cause in [
            ({"image": image[:100], "time_s": later_s}, "size of image is 640x100, but .* 640x480"),
            ({"right": image.T}, "size of right is 480x640"),
            ({"image": image / 255}, "image is a float64 array .* uint8"),
            ({"image": None}, "image is None"),
            ({"image": np.dstack([image, image])}, r"shape \(480, 640, 2\)"),
            ({"right": None}, "needs right="),
            ({"imu": None}, "needs imu="),
            ({"depth": image}, "does not take depth="),
            ({"time_s": frames[9]["time_s"]}, "not after that of the last frame"),
            ({"time_s": float("nan")}, "cannot be in seconds"),
            ({"time_s": time.time_ns()}, "cannot be in seconds"),
            ({"time_s": "1.5"}, "time is a str"),
            ({"imu": imu[:, 1:]}, "rows of 7"),
            ({"imu": imu * np.nan}, "finite"),
            ({"imu": imu[::-1]}, "order of their times"),
            ({"imu": imu * [1000, 1, 1, 1, 1, 1, 1]}, "camera's clock"),
        ]:
            with pytest.raises(InputError, match=cause):
                session.track(**good | wrong)
        for before, frame in itertools.pairwise(frames[9:]):  # Repeated samples are ignored.
            session.track(**frame | {"imu": [*before["imu"], *frame["imu"]]})
    assert_accurate(session.trajectory(), truth, in_metres=True)
    assert session.trajectory().times_s.tolist() == [frame["time_s"] for frame in frames]
    with pytest.raises(InputError, match="closed"):
        session.track(**good | {"time_s": 99})


def test_colour_whole_number_depths_and_numbers_mean_what_grey_metres_and_a_file_do():
    calibration, _, (first, *_) = clip("rgbd")
    depth = np.round(first["depth"] * 5000).astype(np.uint16)
    holed = first["depth"].copy()
    holed[:9], holed[9:20], holed[20:30], depth[:30] = np.nan, np.inf, -1, 0
    colour = cv2.cvtColor(first["image"], cv2.COLOR_GRAY2BGR)
    matrix = np.array([[420, 0, 322], [0, 420, 238], [0, 0, 1]])
    distortion = [-0.12, 0.03, 0.0004, -0.0003, 0]

    def points(calibration, image, depth, **settings):
        with Session(calibration, sensor="rgbd", **settings) as session:
            session.track(0, image, depth=depth)
        return session.points()

    expected = points(calibration, first["image"], holed)
    given = points({"K": matrix, "D": distortion}, colour, depth, depth_scale=5000)
    assert len(expected) > 100
    np.testing.assert_allclose(given, expected, atol=1e-3)
    undistorted = points(INTRINSICS, colour, holed)
    np.testing.assert_allclose(points(matrix, colour, holed), undistorted, atol=1e-6)


@pytest.mark.parametrize(
    "calibration, settings, cause",
    [
        ((420, 420, 322), {}, "give a file, .fx, fy, cx, cy."),
        ((0.5, 0.5, 0.5, 0.5), {}, "^the calibration: intrinsics must give .* in pixels"),
        ("absent.yaml", {}, "absent.yaml"),
        (INTRINSICS, {"sensor": "stereo"}, "describes one camera"),
        (INTRINSICS, {"sensor": "mono-inertial"}, "where the camera sits"),
        (INTRINSICS, {"offload": "frames"}, "needs an edge"),
        (INTRINSICS, {"edge": "nowhere"}, "not an address"),
        (INTRINSICS, {"selecter": "random"}, "did you mean selector"),
    ],
)
def test_wrong_settings_are_refused_before_anything_is_made(calibration, settings, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        Session(calibration, out=tmp_path / "run", **settings)
    assert not any(tmp_path.iterdir())


def test_tracking_goes_on_while_mapping_is_stuck_and_the_edge_is_silent(monkeypatch):
    calibration, _, frames = clip("rgbd")
    is_stuck, may_fail, threads = threading.Event(), threading.Event(), threading.active_count()
    monkeypatch.setattr(
        DeviceSlam, "optimise_local", lambda _: is_stuck.set() or may_fail.wait(60) / 0
    )
    with sockets.edge_socket("127.0.0.1:0", None) as silent:
        session = Session(calibration, sensor="rgbd", edge=silent.last_endpoint.decode())
        session.track(**frames[0])
        assert is_stuck.wait(60)
        assert {session.track(**frame).state for frame in frames[1:10]} == {"tracking"}
        may_fail.set()
        with pytest.raises(RunError, match="division"):
            session.close()
    session.close()
    assert session.trajectory().times_s[0] == frames[0]["time_s"]
    assert threading.active_count() <= threads + 1  # the one that mapped may just be ending


def test_both_ways_to_offload_to_an_edge_and_the_run_folder(start, tmp_path):
    edge = start("edge", "--listen", "127.0.0.1:0", "--sensor", "mono", "--out", tmp_path / "edge")
    edge.wait_for("127.0.0.1:")
    address = re.search(r"127\.0\.0\.1:\d+", edge.said)[0]
    calibration, truth, frames = clip("mono")

    with Session(calibration, edge=address, selector="random", out=tmp_path / "run") as session:
        poses = [session.track(**frame) for frame in frames]
    assert_accurate(session.trajectory(), truth)
    run = adaptslam.load_run(tmp_path / "run")
    (device,) = run.devices
    assert run.summary["status"] == "complete" and run.settings["selector"] == "random"
    assert device.summary["keyframes"]["uploaded"] and device.summary["corrections"]["final"]
    assert device.frames["state"].tolist() == [pose.state for pose in poses]
    assert (device.frames["latency_ms"] > 0).all() and (run.folder / "report.html").is_file()
    np.testing.assert_allclose(
        device.trajectories["final"].poses, session.trajectory().poses, atol=1e-6
    )

    with Session(calibration, edge=address, offload="frames") as session:
        poses = [session.track(**frame) for frame in frames[:-1]]
        time_s = frames[-2]["time_s"]
        while poses[-1].state != "tracking":  # The same image, until the edge has caught up.
            time.sleep(0.05)
            poses.append(session.track(time_s := time_s + 0.005, frames[-2]["image"]))
            assert len(poses) < 1000
    assert poses[0].state == "skipped" and poses[-1].matrix.shape == (4, 4)
    assert_accurate(session.trajectory().between(0, frames[-2]["time_s"]), truth)


def test_every_public_name_is_on_the_page():
    with Session(INTRINSICS) as session:
        pose = session.track(0.0, np.zeros((480, 640), np.uint8))
    names = {name for name in (*dir(session), *dir(pose)) if not name.startswith("_")}
    assert [name for name in names if not re.search(f"`{name}[`(]", PAGE)] == []
    assert pose.matrix is None and session.trajectory().positions.shape == (0, 3)
