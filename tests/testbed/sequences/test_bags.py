"""ROS bags give what the same recording gives as a folder."""

import struct
import tracemalloc
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slam_core.sensors.camera import Camera
from testbed.experiment.run import run_experiment
from testbed.scoring.trajectory import read_tum
from testbed.sequences import open_sequence
from testbed.sequences.bags.bag import Bag
from testbed.sequences.bags.images import decode_message
from testbed.sequences.description import summarise
from testbed.settings.model import make_settings
from tests.testbed.sequences.bag_writer import (
    KINDS,
    info,
    messages_of,
    raw,
    transform,
    vector,
    write_bag,
)

CAMERA = Camera(8, 6, 7.0, 7.5, 4.0, 3.0, "radtan", (0.1, 0.0, 0.0, 0.0, 0.0))
START_NS, STEP_NS = 1_700_000_000 * 10**9, 50_000_000
IMAGE, INFO, IMU = "sensor_msgs/Image", "sensor_msgs/CameraInfo", "sensor_msgs/Imu"


def frames(topic="/camera/image_raw", count=4, shade=0, camera=CAMERA, baseline_m=0.0):
    """A CameraInfo, and images whose grey level is `shade` plus their number."""
    yield f"{topic.rpartition('/')[0]}/camera_info", INFO, START_NS, info(camera, baseline_m)
    for index in range(count):
        image = np.full((camera.height, camera.width), shade + index, np.uint8)
        yield topic, IMAGE, START_NS + index * STEP_NS, raw(image)


def one_image(tmp_path, name, fields):
    messages = [("/image", f"sensor_msgs/{name}", START_NS, fields)]
    return Bag(write_bag(tmp_path / "one", "bag", messages)).first("/image")


@pytest.mark.parametrize(
    ("kind", "compression", "compressed"),
    [
        ("bag", None, False),
        ("bag", "LZ4", True),
        ("db3", None, True),
        ("db3", "FILE", False),
        ("mcap", "STORAGE", False),
        ("mcap", "MESSAGE", True),
    ],
)
def test_a_bag_equals_its_folder(all_streams, tmp_path, kind, compression, compressed):
    cameras = {"cam0": "/cam0/image_raw", "cam1": "/cam1/image_raw", "depth0": "/depth/image"}
    messages = messages_of(all_streams, cameras, compressed)
    bag = write_bag(tmp_path / "walk", kind, messages, compression)
    calibration = all_streams / "mav0/cam0/sensor.yaml"
    for sensor in ("rgbd", "stereo-inertial"):
        ours = open_sequence(bag, sensor=sensor, calibration=calibration)
        theirs = open_sequence(all_streams, sensor=sensor)
        np.testing.assert_array_equal(ours.times_s, theirs.times_s)
        np.testing.assert_array_equal(ours.imu, theirs.imu)
        np.testing.assert_allclose(ours.ground_truth.poses, theirs.ground_truth.poses, atol=1e-9)
        for index in (0, 1, 2, 39, 5, 9, 30):
            np.testing.assert_array_equal(ours.image(index), theirs.image(index))
            np.testing.assert_array_equal(ours.second(index), theirs.second(index))
        assert len(ours.warnings) == 1 and "taken as the IMU's" in ours.warnings[0]


def test_mh05_as_each_kind_of_bag_gives_its_folders_trajectory(mh_05, tmp_path):
    def run(sequence, **more):
        out = tmp_path / f"run-{sequence.name}"
        options = {"sequence": sequence, "network": "sim", "frames": 30, "out": out, **more}
        assert run_experiment(make_settings(options))["status"] == "complete"
        return read_tum(out / "device-1/final.tum")

    expected = run(mh_05)
    assert len(expected.times_s) > 20
    for kind in KINDS:
        bag = write_bag(tmp_path / kind, kind, messages_of(mh_05, frames=30))
        found = run(bag, calibration=mh_05 / "mav0/cam0/sensor.yaml")
        np.testing.assert_array_equal(found.times_s, expected.times_s)
        np.testing.assert_array_equal(found.poses, expected.poses)


@pytest.mark.parametrize("kind", KINDS)
def test_camera_info_is_the_calibration_wherever_the_path_points(tmp_path, kind):
    bag = write_bag(tmp_path / "walk", kind, frames())
    for path in (bag, tmp_path if kind == "bag" else next(bag.glob(f"*.{kind}"))):
        sequence = open_sequence(path)
        assert (sequence.rig.camera, sequence.warnings, len(sequence)) == (CAMERA, [], 4)
        assert sequence.times_s[0] == START_NS / 1e9


def test_a_file_beside_the_bag_comes_before_camera_info_and_says_so(tmp_path):
    bag = write_bag(tmp_path / "walk", "bag", frames())
    (tmp_path / "camera.yaml").write_text("intrinsics: [9, 9, 4, 3]\ndistortion_model: none")
    sequence = open_sequence(bag)
    assert sequence.rig.camera.fx == 9 and "camera_info differs" in sequence.warnings[0]


def test_a_rectified_pair_has_its_baseline_in_the_projection(tmp_path):
    left = frames("/stereo/left/image_rect")
    right = frames("/stereo/right/image_rect", shade=100, baseline_m=0.12)
    sequence = open_sequence(write_bag(tmp_path / "a", "db3", [*left, *right]), sensor="stereo")
    assert (sequence.image(2)[0, 0], sequence.second(2)[0, 0]) == (2, 102)
    assert not any(sequence.rig.camera.distortion)
    np.testing.assert_allclose(sequence.rig.right.left_from_right[:3, 3], (0.12, 0, 0))


def test_topics_are_found_or_asked_for(tmp_path, refused):
    bag = write_bag(
        tmp_path / "a", "bag", [*frames("/front/image"), *frames("/rear/image", shade=50)]
    )
    refused(bag, "--image-topic; it has /front/image, /rear/image")
    refused(bag, "is /back, but the topics with .* are: /front/image, /rear", image_topic="/back")
    assert open_sequence(bag, image_topic="rear/image").image(0)[0, 0] == 50
    refused(bag, "no depth images.*--depth-topic", image_topic="/rear/image", sensor="rgbd")
    refused(bag, "no topic of Imu", image_topic="/rear/image", sensor="mono-inertial")


def test_a_realsense_bag(tmp_path, refused):
    """Colour beside infrared, the IMU in two halves, and depth that is not aligned."""
    wide = replace(CAMERA, fx=4.0, fy=4.0)
    depth = raw(np.full((6, 8), 1500, np.uint16), "16UC1", frame="depth")
    messages = [
        *frames("/camera/color/image_raw"),
        *frames("/camera/infra1/image_rect_raw", shade=50, camera=wide),
        *frames("/camera/depth/image_rect_raw", count=0, camera=wide),
        ("/camera/depth/image_rect_raw", IMAGE, START_NS, depth),
    ]
    for index in range(40):
        stamp_ns = START_NS + index * 5_000_000
        turn, force = {"angular_velocity": vector((0.1, 0, 0))}, vector((index, 0, 9.8))
        messages.append(("/camera/gyro/sample", IMU, stamp_ns, turn))
        messages.append(("/camera/accel/sample", IMU, stamp_ns, {"linear_acceleration": force}))
    bag = write_bag(tmp_path / "a", "mcap", messages)
    summary = summarise(bag)
    assert "color/image_raw is used and not /camera/infra1" in summary["warnings"][0]
    assert summary["imu"]["mean_acceleration"] == pytest.approx([19.5, 0, 9.8])
    assert summary["imu"]["mean_turn_rate"] == pytest.approx([0.1, 0, 0])
    refused(bag, "depth must be registered", sensor="rgbd")
    infrared = open_sequence(bag, sensor="rgbd", image_topic="/camera/infra1/image_rect_raw")
    assert infrared.second(0)[0, 0] == 1.5 and infrared.second(3) is None


@pytest.mark.parametrize("kind", ["bag", "mcap"])
def test_static_transforms_place_the_imu_and_the_true_poses(tmp_path, kind):
    turn = Rotation.from_euler("z", 90, degrees=True).as_quat()
    tree = [transform("base", "imu", (1, 0, 0), turn), transform("base", "camera", (1, 0.2, 0))]
    messages = [("/tf_static", "tf2_msgs/TFMessage", START_NS, {"transforms": tree}), *frames()]
    at_rest = {"linear_acceleration": vector((0, 0, 9.8)), "frame": "imu"}
    pose = {"position": vector((5, 0, 0)), "orientation": vector((0, 0, 0, 1))}
    for stamp_ns in range(START_NS, START_NS + 4 * STEP_NS, STEP_NS // 5):
        messages.append(("/imu", IMU, stamp_ns, at_rest))
        fields = {"pose": {"pose": pose}, "child_frame_id": "base"}
        messages.append(("/odom", "nav_msgs/Odometry", stamp_ns, fields))
    bag = write_bag(tmp_path / "a", kind, messages)
    unnamed = open_sequence(bag)
    assert unnamed.ground_truth is None and "not used: the poses in /odom" in unnamed.warnings[0]
    mono = open_sequence(bag, truth_topic="/odom")
    np.testing.assert_allclose(mono.ground_truth.positions[0], (6, 0.2, 0))
    keys = [
        f"{x}_{y}" for x in ("gyroscope", "accelerometer") for y in ("noise_density", "random_walk")
    ]
    (tmp_path / "imu.yaml").write_text("".join(f"{key}: 0.001\n" for key in keys))
    inertial = open_sequence(bag, sensor="mono-inertial", truth_topic="/odom")
    np.testing.assert_allclose(inertial.rig.body_from_camera[:3, 3], (0.2, 0, 0), atol=1e-12)
    np.testing.assert_allclose(inertial.ground_truth.positions[0], (6, 0, 0), atol=1e-12)
    assert mono.warnings == inertial.warnings == []


@pytest.mark.parametrize("kind", KINDS)
def test_frames_go_by_their_stamps_however_they_were_recorded(tmp_path, kind):
    first, *images = frames(count=30)
    arrivals = [
        0,
        2,
        1,
        1,
        *range(3, 30),
    ]  # overtaken, sent twice, and ten with one time of receipt
    messages = [first, *((*images[i], START_NS + n // 10) for n, i in enumerate(arrivals))]
    sequence = open_sequence(write_bag(tmp_path / "a", kind, messages))
    wanted = [0, 1, 2, 3, 27, 12, 13, 1]
    assert [sequence.image(index)[0, 0] for index in wanted] == wanted
    assert "1 messages that repeat a time" in sequence.warnings[0]


def test_headers_without_times_and_clocks_that_jump(tmp_path, refused):
    first, *images = frames()
    unstamped = [(topic, kind, 0, fields, stamp_ns) for topic, kind, stamp_ns, fields in images]
    sequence = open_sequence(write_bag(tmp_path / "a", "bag", [first, *unstamped]))
    assert sequence.times_s[0] == START_NS / 1e9 and "carry no times" in sequence.warnings[0]
    jumped = (*images[0][:2], START_NS - 60 * 10**9, images[0][3], START_NS + 10**9)
    refused(write_bag(tmp_path / "b", "bag", [first, *images, jumped]), "message 5: .* back by 60")


RED = np.tile(np.array([200, 0, 0], np.uint8), (6, 8, 1))  # grey 60; as blue it would be 23
MOSAIC = np.tile(np.array([[200, 0], [0, 0]], np.uint8), (3, 4))
PACKED = np.tile(np.array([128, 60], np.uint8), (6, 8, 1))


@pytest.mark.parametrize(
    "fields",
    [
        raw(RED, "rgb8"),
        raw(RED[..., ::-1], "bgr8"),
        raw(np.dstack([RED, RED[..., :1]]), "rgba8"),
        raw(MOSAIC, "bayer_rggb8"),
        raw(MOSAIC[::-1], "bayer_gbrg8"),
        raw(MOSAIC[:, ::-1], "bayer_grbg8"),
        raw(MOSAIC[::-1, ::-1], "bayer_bggr8"),
        raw(PACKED, "yuv422"),
        raw(PACKED[..., ::-1], "yuv422_yuy2"),
        raw(np.full((6, 8), 60, ">u2"), "mono16", is_bigendian=1),
        raw(np.pad(np.full((6, 8), 60, np.uint8), ((0, 0), (0, 4))), width=8),
    ],
    ids=lambda fields: fields["encoding"],
)
def test_raw_encodings(tmp_path, fields):
    np.testing.assert_array_equal(
        decode_message(one_image(tmp_path, "Image", fields), True), np.full((6, 8), 60)
    )


def test_compressed_floating_point_depth_is_quantised_inversely(tmp_path):
    png = cv2.imencode(".png", np.array([[0, 4990]], np.uint16))[1]
    data = np.frombuffer(struct.pack("<iff", 0, 10000, -10) + png.tobytes(), np.uint8)
    message = one_image(
        tmp_path, "CompressedImage", {"format": "32FC1; compressedDepth", "data": data}
    )
    assert decode_message(message, False).tolist() == [[0, 2]]


def test_real_bags(shared):
    aruco = open_sequence(shared / "bags/aruco_images.bag")
    assert aruco.rig.camera.fx == pytest.approx(1014.3431) and aruco.image(0).shape == (960, 1280)
    plain, packed, depth = (
        Bag(shared / f"bags/ctu_{x}.bag") for x in ("raw", "compressed", "compressedDepth")
    )
    for camera in ("frontleft", "hand_color", "hand_mono"):
        topic = f"/spot/camera/{camera}/image"
        pair = (
            decode_message(plain.first(topic), True),
            decode_message(packed.first(f"{topic}/compressed"), True),
        )
        assert cv2.absdiff(*(cv2.blur(x, (5, 5)) for x in pair)).mean() < 1.5  # but for noise
    topic = "/spot/depth/frontleft/image"
    expected = decode_message(plain.first(topic), False)
    assert expected.max() > 1000
    for bag, suffix in ((packed, "compressed"), (depth, "compressedDepth")):
        np.testing.assert_array_equal(
            decode_message(bag.first(f"{topic}/{suffix}"), False), expected
        )


@pytest.mark.parametrize("kind", KINDS)
def test_memory_does_not_grow_with_the_images(tmp_path, kind):
    camera = Camera(500, 400, 300, 300, 250, 200, "radtan", CAMERA.distortion)
    bag = write_bag(tmp_path / "a", kind, frames(count=250, camera=camera))  # 50 MB
    tracemalloc.start()
    try:
        sequence = open_sequence(bag)
        assert [sequence.image(index)[0, 0] for index in range(250)] == list(range(250))
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_bag_is_refused(tmp_path, refused, kind):
    bag = write_bag(tmp_path / "a", kind, frames())
    file = bag if kind == "bag" else next(bag.glob(f"*.{kind}"))
    for content in (file.read_bytes()[: file.stat().st_size * 3 // 4], b"", b"not a bag\xff"):
        file.write_bytes(content)
        refused(bag, "cannot be read as a bag")


def test_limits_and_unknown_encodings_are_refused(tmp_path, refused, monkeypatch):
    odd = ("/image", IMAGE, START_NS, raw(RED, "yuv444"))
    refused(write_bag(tmp_path / "a", "bag", [odd]), "encoding is 'yuv444'")
    monkeypatch.setattr("testbed.sequences.bags.bag.MAX_MESSAGES", 3)
    refused(write_bag(tmp_path / "b", "bag", frames()), "has 4 messages .* the limit is 3")
