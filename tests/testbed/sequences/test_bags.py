"""ROS bags give what the same recording gives as a folder."""

import struct
import tracemalloc
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from mcap.writer import IndexType, Writer
from scipy.spatial.transform import Rotation

from slam_core.sensors.camera import Camera
from testbed.experiment.run import run_experiment
from testbed.scoring.trajectory import read_tum
from testbed.sequences import Request, open_sequence
from testbed.sequences.bags.bag import Bag
from testbed.sequences.bags.images import decode_message
from testbed.sequences.description import summarise
from testbed.sequences.opening import read_recording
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

CASES = Path(__file__).parent / "cases"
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
    assert "message 3: is out of order" in sequence.warnings[1]


def test_headers_without_times_and_clocks_that_jump(tmp_path, refused):
    first, *images = frames()
    unstamped = [(topic, kind, 0, fields, stamp_ns) for topic, kind, stamp_ns, fields in images]
    sequence = open_sequence(write_bag(tmp_path / "a", "bag", [first, *unstamped]))
    assert sequence.times_s[0] == START_NS / 1e9 and "carry no times" in sequence.warnings[0]
    jumped = (*images[0][:2], START_NS - 60 * 10**9, images[0][3], START_NS + 10**9)
    refused(
        write_bag(tmp_path / "b", "bag", [first, *images, jumped]), "message 5: .* backwards by 60"
    )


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
    for content in (file.read_bytes()[:200], b"", b"not a bag\xff"):
        file.write_bytes(content)
        refused(bag, "cannot be read as a bag")


@pytest.mark.parametrize(
    "name",
    [
        "mcap-control",
        "mcap-unknown-schema",
        "mcap-fastwrite",
        "mcap-ros1",
        "db3-no-definition/a",
        "db3-hash-in-path/walk#2",
    ],
)
def test_bags_as_their_tools_write_them(name):
    found = summarise(CASES / name)
    assert (found["frames"], found["camera"]["fx"], found["imu"]["samples"]) == (4, 61, 40)
    assert found["rate_hz"] == pytest.approx(20, abs=1e-3)
    control = open_sequence(CASES / "mcap-control")
    np.testing.assert_array_equal(open_sequence(CASES / name).image(3), control.image(3))


@pytest.mark.parametrize("name", ["sdk-2.56.bag", "sdk-2.59.db3"])
def test_realsense_sdk_frames_have_the_sensors_times(name):
    sequence = open_sequence(CASES / "realsense-sdk" / name)
    np.testing.assert_allclose(sequence.times_s - 1.7e9, np.arange(5) * 0.0333, atol=1e-5)
    assert (sequence.image(4).shape, sequence.rig.camera.fx, sequence.warnings) == (
        (48, 64),
        61,
        [],
    )


@pytest.mark.parametrize("name", ["sdk-2.56.bag.zstd", "sdk-2.59.db3.zstd"])
def test_realsense_sdk_streams_have_their_places_and_the_depths_unit(name):
    """The SDK recorded these from a software device: a wall 1.5 m away, in units of 0.25 mm."""
    path = CASES / "realsense-streams" / name
    stereo = open_sequence(path, sensor="stereo")
    assert stereo.rig.camera.fx == 40 and "Infrared_2" in stereo.second_images.source
    np.testing.assert_allclose(stereo.rig.right.left_from_right[:3, 3], (0.05, 0, 0), atol=1e-6)
    rgbd = open_sequence(path, sensor="rgbd")
    assert rgbd.rig.camera.distortion == pytest.approx((-0.05, 0.06, 0, 0, -0.02))
    assert rgbd.image(2)[0, 0] == 102 and (rgbd.second(2) == 1.5).all()
    colour_from_depth = read_recording(path, Request("rgbd")).calibration.depth.left_from_right
    expected = [[np.cos(0.1), -np.sin(0.1), 0, 0.015], [np.sin(0.1), np.cos(0.1), 0, 0]]
    np.testing.assert_allclose(colour_from_depth[:2], expected, atol=1e-5)


def test_realsense_sdk_imu_is_on_the_sensors_clock():
    found = summarise(CASES / "realsense-streams/sdk-2.59.db3.zstd", sensor="stereo")
    assert found["imu"]["first_time_s"] == pytest.approx(1.7e9 - 0.003, abs=1e-6, rel=0)
    assert found["imu"]["rate_hz"] == pytest.approx(200, abs=0.1)
    assert [row[3] for row in found["body_from_camera"]] == pytest.approx([-0.005, 0.005, 0.012, 1])


@pytest.mark.parametrize("kind", ["bag", "mcap"])
def test_a_recording_that_was_cut_short_is_read_up_to_the_cut(tmp_path, kind):
    camera = replace(CAMERA, width=500, height=400, cx=250, cy=200)
    bag = write_bag(tmp_path / "a", kind, frames(count=20, camera=camera))
    data = (bag if kind == "bag" else next(bag.glob("*.mcap"))).read_bytes()
    (cut := tmp_path / f"cut.{kind}.active").write_bytes(data[: len(data) * 3 // 4])
    sequence = open_sequence(cut)
    assert 10 <= len(sequence) < 15 and "cut short" in sequence.warnings[0]
    assert [sequence.image(index)[0, 0] for index in (9, 0, 5)] == [9, 0, 5]


@pytest.mark.parametrize("chunked", [False, True])
def test_mcap_without_a_summary_and_with_topics_of_other_encodings(tmp_path, chunked):
    control = Bag(CASES / "mcap-control/a.mcap")
    with (path := tmp_path / "a.mcap").open("wb") as file:
        bare = dict.fromkeys(["repeat_channels", "repeat_schemas", "use_statistics"], False)
        writer = Writer(file, 4000, index_types=IndexType.NONE, use_chunking=chunked, **bare)
        writer.start()
        writer.add_message(writer.register_channel("/log", "json", 0), 0, b"{}", 0)
        odd = writer.register_schema("sensor_msgs/msg/Image", "ros2msg", b"")
        writer.add_message(writer.register_channel("/cam2/image", "cdr", odd), 0, b"junk", 0)
        for topic in ("/cam/image_raw", "/cam/camera_info"):
            entries = list(control.entries([topic]))
            schema = writer.register_schema(entries[0].channel.type_name, "ros2msg", b"")
            channel = writer.register_channel(topic, "cdr", schema)
            for entry in reversed(entries):
                writer.add_message(channel, entry.recorded_ns, entry.data, 0)
        writer.finish()
    ours, theirs = open_sequence(path), open_sequence(control.path)
    np.testing.assert_array_equal(ours.times_s, theirs.times_s)
    np.testing.assert_array_equal(ours.image(1), theirs.image(1))


def test_a_split_bag_is_read_whole_with_or_without_its_metadata(tmp_path, refused):
    first, *images = frames(count=6)
    (folder := tmp_path / "walk").mkdir()
    for number, part in enumerate(([first, *images[:3]], images[3:])):
        written = write_bag(tmp_path / f"part{number}", "db3", part)
        next(written.glob("*.db3")).rename(folder / f"walk_{number}.db3")
    sequence = open_sequence(folder)
    assert [sequence.image(index)[0, 0] for index in (5, 0, 2, 3)] == [5, 0, 2, 3]
    listed = (
        "rosbag2_bagfile_information: {relative_file_paths: [walk_0.db3, walk_1.db3, walk_2.db3]}"
    )
    (folder / "metadata.yaml").write_text(listed)
    refused(folder, "lists walk_2.db3, which is missing")


def test_kalibrs_rostopic_chooses_the_camera(refused):
    bag, file = CASES / "kalibr-rostopic/d435.bag", CASES / "kalibr-rostopic/camchain.yaml"
    found = summarise(bag, calibration=file)
    assert found["source"].endswith("/infra1/image_rect_raw") and found["camera"]["fx"] == 38.5
    colour = {"image_topic": "/camera/color/image_raw"}
    refused(
        bag, "calibration of /camera/infra1.*, not of /camera/color", calibration=file, **colour
    )
    beside = open_sequence(bag, **colour)
    assert beside.rig.camera.fx == 61 and "is not used" in beside.warnings[0]


def test_camera_info_shows_whose_a_calibration_without_topics_is(tmp_path, refused):
    bag, file = CASES / "kalibr-rostopic/d435.bag", tmp_path / "own.yaml"
    file.write_text("intrinsics: [38.7, 38.7, 32, 24]\ndistortion_model: none")
    assert summarise(bag, calibration=file)["source"].endswith("/infra1/image_rect_raw")
    refused(bag, "not of /camera/color", calibration=file, image_topic="/camera/color/image_raw")
    file.write_text("intrinsics: [50, 50, 32, 24]\ndistortion_model: none")
    assert "differs from it (fx 50 and 61)" in open_sequence(bag, calibration=file).warnings[1]


def test_each_topic_gets_its_own_camera_of_a_chain(tmp_path, refused):
    names = ("front", "side", "back")
    messages = [
        x for i, name in enumerate(names) for x in [*frames(f"/r1/{name}/image", shade=10 * i)][1:]
    ]
    bag, chain = write_bag(tmp_path / "a", "bag", messages), {}
    for number, name in enumerate(names):
        step = np.eye(4)
        step[0, 3] = -0.1 * number
        camera = {"intrinsics": [7 + number, 7, 4, 3], "distortion_model": "none"}
        chain[f"cam{number}"] = camera | {"rostopic": f"/{name}/image", "T_cn_cnm1": step.tolist()}
    (tmp_path / "camchain.yaml").write_text(yaml.safe_dump(chain))
    for asked, left, right, baseline_m in (
        ({}, 0, 1, 0.1),
        ({"image_topic": "/r1/side/image"}, 1, 2, 0.2),
        ({"right_topic": "/r1/back/image"}, 0, 2, 0.3),
    ):
        sequence = open_sequence(bag, sensor="stereo", **asked)
        assert (sequence.image(0)[0, 0], sequence.second(0)[0, 0]) == (10 * left, 10 * right)
        assert (sequence.rig.camera.fx, sequence.rig.right.camera.fx) == (7 + left, 7 + right)
        assert sequence.rig.right.left_from_right[0, 3] == pytest.approx(baseline_m)
    alone = write_bag(tmp_path / "b", "bag", [*frames("/cam1/image_raw")][1:])
    chain = {"cam0": chain["cam0"] | {"rostopic": "/cam0/image_raw"}}
    (tmp_path / "camchain.yaml").write_text(yaml.safe_dump(chain))
    refused(alone, "calibration of /cam0/image_raw, not of /cam1/image_raw")


def test_vins_names_the_camera_and_the_imu(tmp_path):
    messages = [*[*frames("/a/image")][1:], *[*frames("/b/image", shade=50)][1:]]
    for topic, force in (("/imu_a", 9.7), ("/imu_b", 9.9)):
        fields = {"linear_acceleration": vector((0, 0, force))}
        messages += [(topic, IMU, START_NS + i * 5_000_000, fields) for i in range(40)]
    bag = write_bag(tmp_path / "a", "bag", messages)
    (tmp_path / "vins.yaml").write_text(
        'imu_topic: "/imu_b"\nimage_topic: "/b/image"\nmodel_type: PINHOLE\n'
        "distortion_parameters: {k1: 0}\nprojection_parameters: {fx: 7, fy: 7, cx: 4, cy: 3}\n"
    )
    found = summarise(bag)
    assert found["source"].endswith("/b/image") and found["imu"]["source"].endswith("/imu_b")


def test_limits_and_unknown_encodings_are_refused(tmp_path, refused, monkeypatch):
    odd = ("/image", IMAGE, START_NS, raw(RED, "yuv444"))
    refused(write_bag(tmp_path / "a", "bag", [odd]), "encoding is 'yuv444'")
    monkeypatch.setattr("testbed.sequences.bags.bag.MAX_MESSAGES", 3)
    refused(write_bag(tmp_path / "b", "bag", frames()), "has 4 messages .* the limit is 3")
