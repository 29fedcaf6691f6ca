"""`adaptslam ros` against a DDS peer, in a network namespace that holds nothing but loopback."""

import importlib.util
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slam_core.geometry import exp_rotation, make_pose
from slam_core.sensors.rig import ImuNoise, Rig
from testbed.live.ros.frames import BASE_FROM_OPTICAL, Odometry, map_from_base
from testbed.live.session import Pose
from testbed.render.built_in import locate
from testbed.sequences import open_sequence
from tests import processes
from tests.processes import DEADLINE_S

FRAMES = 44


@pytest.fixture
def in_namespace(unavailable):
    """The words that put a command into a new network namespace."""
    if importlib.util.find_spec("cyclonedds") is None:
        unavailable("needs cyclonedds")
    script = "ip link set lo up && echo ready && exec cat"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["unshare", "--net", "sh", "-c", script], **pipes) as holder:
        assert holder.stdout.readline() == b"ready\n"
        yield ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]


def matrix_of(pose):
    position, rotation = ([*each.values()] for each in pose.values())
    return make_pose(Rotation.from_quat(rotation).as_matrix(), np.array(position))


def seconds_of(message):
    return message["header"]["stamp"]["sec"] + message["header"]["stamp"]["nanosec"] / 1e9


@pytest.mark.root
def test_topics_alone_give_the_bases_true_motion(in_namespace, start, tmp_path, monkeypatch):
    folder = locate("demo", sensor := "stereo-inertial")
    monkeypatch.setattr(processes, "ADAPTSLAM", [*in_namespace, *processes.ADAPTSLAM])
    node = start("ros", "--sensor", sensor, "--offload=none", "--out", tmp_path / "run")
    node.wait_for("Subscribed")
    peer = [sys.executable, "-m", "tests.testbed.live.ros_peer", folder, sensor, str(FRAMES)]
    heard = json.loads(subprocess.check_output([*in_namespace, *peer], timeout=DEADLINE_S))
    node.process.terminate()
    assert node.finish()["status"] == "complete"

    poses, last_path = heard["adaptslam/pose"], heard["adaptslam/path"][-1]
    assert len(poses) > FRAMES / 2 and {each["header"]["frame_id"] for each in poses} == {"map"}
    assert last_path["header"]["frame_id"] == "map" and all(x in poses for x in last_path["poses"])
    in_odom = []
    for pose, message in zip(poses, heard["tf"], strict=True):
        links = message["transforms"]
        names = [(each["header"]["frame_id"], each["child_frame_id"]) for each in links]
        assert names == [("map", "odom"), ("odom", "base_link")]
        assert all(each["header"]["stamp"] == pose["header"]["stamp"] for each in links)
        outer, inner = (matrix_of(each["transform"]) for each in links)
        np.testing.assert_allclose(outer @ inner, matrix_of(pose["pose"]), atol=1e-9)
        in_odom.append(inner)

    truth = open_sequence(locate("demo", "mono-inertial"), sensor="mono-inertial").ground_truth
    true = truth.poses[np.searchsorted(truth.times_s, [seconds_of(each) - 1e-4 for each in poses])]
    assert np.linalg.norm(true[-1, :3, 3] - true[0, :3, 3]) > 0.3
    np.testing.assert_allclose(in_odom, np.linalg.inv(true[0]) @ true, atol=0.03)  # not aligned


def test_odom_is_continuous_and_map_takes_the_jump():
    odometry, correction = Odometry(), make_pose(exp_rotation(np.array([0, 0, 0.4])), np.ones(3))
    for step in range(10):
        true = make_pose(exp_rotation(np.array([0, 0, 0.02 * step])), np.array([0.1 * step, 0, 0]))
        in_map = true if step < 5 else correction @ true
        np.testing.assert_allclose(odometry.update(step / 20, in_map, step == 5), true, atol=1e-9)
    np.testing.assert_allclose(odometry.map_from_odom, correction, atol=1e-9)


def test_the_map_has_x_forward_and_z_up_until_gravity_says_otherwise():
    ahead_and_up = make_pose(np.eye(3), np.array([0, -1.0, 2]))
    pose = Pose(0, ahead_and_up, "tracking")
    expected = make_pose(np.eye(3), np.array([2.0, 0, 1]))
    np.testing.assert_allclose(map_from_base(pose, Rig(None), BASE_FROM_OPTICAL), expected)

    rig = Rig(None, BASE_FROM_OPTICAL, ImuNoise(1, 1, 1, 1))
    pose = Pose(0, ahead_and_up, "tracking", in_metres=True, gravity_aligned=True)
    np.testing.assert_allclose(map_from_base(pose, rig, BASE_FROM_OPTICAL), ahead_and_up)
