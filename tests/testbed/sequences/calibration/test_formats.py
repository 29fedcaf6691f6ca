"""Each tool's calibration, with its own conventions, gives the same cameras."""

import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import ImuNoise
from testbed.errors import InputError
from testbed.sequences.calibration import (
    find_calibration,
    from_camera_info,
    imu_noise,
    read_calibration,
)
from tests.processes import adaptslam

CASES = Path(__file__).parent / "cases"
TERMS = (-0.11, 0.03, 0.0002, -0.0001)
CAMERA = Camera(640, 480, 505.5, 504.5, 321, 239, "radtan", TERMS)
NAMED = dict(
    zip(
        ["fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2"],
        (505.5, 504.5, 321, 239, *TERMS),
        strict=True,
    )
)
FISHEYE = Camera(640, 480, 305.5, 304.5, 321, 239, "equidistant", (0.004, 0.001, -0.002, 0.0002))
BODY_FROM_CAMERA = np.array([[0, -1, 0, 0.02], [1, 0, 0, -0.06], [0, 0, 1, 0.01], [0, 0, 0, 1]])
MATRIX = np.array([[505.5, 0, 321], [0, 504.5, 239], [0, 0, 1]])
LEFT_FROM_RIGHT = np.eye(4)
LEFT_FROM_RIGHT[:3, :3] = Rotation.from_rotvec([0.02, -0.03, 0.01]).as_matrix()
LEFT_FROM_RIGHT[:3, 3] = 0.11, 0.004, -0.002


def case(name):
    (path,) = (CASES / name).iterdir()
    return path


def read(tmp_path, text, name="a.yaml"):
    (tmp_path / name).write_text(text)
    return read_calibration(tmp_path / name)


def flat(matrix):
    return str(np.ravel(matrix).tolist())


def spaced(matrix):
    return " ".join(map(str, np.ravel(matrix)))


def assert_same(camera, expected, shift_px=0.0):
    points = np.array([[0.3, -0.2, 1], [-0.5, 0.4, 1.2], [0, 0, 1]])
    assert (camera.width, camera.height) == (expected.width, expected.height)
    np.testing.assert_allclose(camera.project(points), expected.project(points) + shift_px)


@pytest.mark.parametrize(
    "name", ["orbslam3-yaml", "stella-yaml", "vins-yaml", "ros1-camera-info", "opencv-yaml-nospace"]
)
def test_the_usual_camera(name):
    assert_same(read_calibration(case(name)).camera, CAMERA)


def test_colmaps_pixel_origin_is_half_a_pixel_off():
    assert_same(read_calibration(case("colmap-cameras")).camera, CAMERA, -0.5)


def test_basalts_fisheye():
    assert read_calibration(case("basalt-json")).camera == FISHEYE


@pytest.mark.parametrize("name", ["orbslam3-yaml", "vins-yaml", "basalt-json"])
def test_the_cameras_place_on_the_imu(name):
    place = read_calibration(case(name)).body_from_camera
    np.testing.assert_allclose(place, BODY_FROM_CAMERA, atol=1e-7)


def test_noise_becomes_densities():
    orb_slam, vins = (read_calibration(case(name)) for name in ("orbslam3-yaml", "vins-yaml"))
    assert imu_noise(orb_slam, CASES, 100) == ImuNoise(2e-4, 2e-5, 2.5e-3, 3.5e-3)
    assert vars(imu_noise(vins, CASES, 100)) == pytest.approx(
        vars(ImuNoise(4e-4, 2e-7, 8e-3, 4e-5))
    )


def test_both_of_openvins_files_are_found():
    calibration = find_calibration([CASES / "openvins"], None)
    assert (calibration.camera, calibration.warnings) == (CAMERA, ())
    np.testing.assert_allclose(calibration.body_from_camera, BODY_FROM_CAMERA, atol=1e-12)
    assert imu_noise(calibration, CASES / "openvins") == ImuNoise(2e-4, 2e-5, 2.5e-3, 3.5e-3)


def test_a_camera_info_of_another_size_is_refused(tmp_path):
    options = ("--sequence", CASES / "openvins", "--calibration", case("ros1-camera-info-size"))
    result = adaptslam("run", "--network=sim", *options, "--out", tmp_path / "out")
    assert result.returncode == 2 and "800x600" in result.stderr


@pytest.mark.parametrize("style", ["block", "array"])
def test_ros_2_as_topic_echo_prints_it(tmp_path, style):
    def numbers(values):
        if style == "array":
            return f" array('d', {flat(values)})"
        return "".join(f"\n- {each}" for each in np.ravel(values))

    message = (
        "header:\n  stamp:\n    sec: 5\n  frame_id: cam\nheight: 480\nwidth: 640\n"
        f"distortion_model: plumb_bob\nd:{numbers([*TERMS, 0])}\nk:{numbers(MATRIX)}\n"
        "binning_x: 0\nroi:\n  x_offset: 0\n  y_offset: 0\n  height: 0\n  width: 0\n---\n"
    )
    assert_same(read(tmp_path, message * 2 + message[:90]).camera, CAMERA)


def test_ros_binning_and_a_region_of_interest():
    region = {"x_offset": 100, "y_offset": 40, "width": 400, "height": 300}
    values = {"width": 640, "height": 480, "K": MATRIX.ravel(), "D": np.array([]), "roi": region}
    values |= {"distortion_model": "", "binning_x": 2, "binning_y": 2}
    assert from_camera_info(values, "bag").camera == Camera(200, 150, 252.75, 252.25, 110.25, 99.25)


def test_a_camera_that_ros_never_calibrated():
    with pytest.raises(InputError, match="bag: k is all zero"):
        from_camera_info({"k": [0.0] * 9, "d": [], "distortion_model": ""}, "bag")


def test_advio(tmp_path):
    text = (
        "cameras:\n- camera:\n    image_height: 480\n    image_width: 640\n    type: pinhole\n"
        "    intrinsics:\n      data: [505.5, 504.5,321, 239]\n    distortion:\n"
        "      type: radial-tangential  \n      parameters:\n"
        "        data: [-0.11, 0.03, 0.0002,\n    -0.0001]\n"
    )
    assert read(tmp_path, text).camera == CAMERA


@pytest.mark.parametrize(
    "text",
    [
        "Camera.type: KannalaBrandt8\nCamera.width: 640\nCamera.height: 480\n"
        "Camera.fx: 305.5\nCamera.fy: 304.5\nCamera.cx: 321\nCamera.cy: 239\n"
        "Camera.k1: 0.004\nCamera.k2: 0.001\nCamera.k3: -0.002\nCamera.k4: 0.0002",
        "Camera: {model: fisheye, cols: 640, rows: 480, fx: 305.5, fy: 304.5, cx: 321, cy: 239,\n"
        "  k1: 0.004, k2: 0.001, k3: -0.002, k4: 0.0002}",
        "model_type: KANNALA_BRANDT\nimage_width: 640\nimage_height: 480\nprojection_parameters:\n"
        "  {k2: 0.004, k3: 0.001, k4: -0.002, k5: 0.0002, mu: 305.5, mv: 304.5, u0: 321, v0: 239}",
        "7 OPENCV_FISHEYE 640 480 305.5 304.5 321.5 239.5 0.004 0.001 -0.002 0.0002",
    ],
)
def test_a_fisheye_in_each_tools_words(tmp_path, text):
    assert read(tmp_path, text).camera == FISHEYE


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("model_type: MEI", "mei"),
        ("Camera:\n  model: equirectangular", "equirectangular"),
        ("1 FOV 640 480 500 500 320 240 0.9", "FOV"),
        ("cam0:\n  camera_model: eucm\n  intrinsics: [1, 1, 1, 1, 1, 1]", "eucm"),
        (
            json.dumps(
                {"value0": {"intrinsics": [{"camera_type": "ds", "intrinsics": {"xi": 1}}]}}
            ),
            "ds",
        ),
    ],
)
def test_an_unsupported_model_is_named_with_its_line(tmp_path, text, name):
    with pytest.raises(
        InputError, match=rf"a.yaml, line \d: .*'{name}', a camera model that is not"
    ):
        read(tmp_path, text)


def rectification():
    """OpenCV's own account of the pair, as ROS and ORB-SLAM2 store it."""
    turn, shift = np.linalg.inv(LEFT_FROM_RIGHT)[:3, :3], np.linalg.inv(LEFT_FROM_RIGHT)[:3, 3:]
    cameras = (MATRIX, np.array(TERMS)) * 2
    return cv2.stereoRectify(*cameras, (640, 480), turn.copy(), shift.copy())[:4]


def stereo_files():
    left_turn, right_turn, left_projection, right_projection = rectification()
    right_from_left, terms = np.linalg.inv(LEFT_FROM_RIGHT), flat([*TERMS, 0])
    sides = [("left", left_turn, left_projection), ("right", right_turn, right_projection)]

    def orb_slam(prefix):
        return "".join(f"{prefix}.{key}: {value}\n" for key, value in NAMED.items())

    size = "Camera.width: 640\nCamera.height: 480\n"
    focal, bf = right_projection[0, 0], -right_projection[0, 3]
    rectified = f"{size}Camera.fx: {focal}\nCamera.fy: {focal}\nCamera.cx: 320\nCamera.cy: 240\n"
    kalibr = "intrinsics: [505.5, 504.5, 321, 239], resolution: [640, 480]"
    kalibr += f", distortion_coeffs: {terms}"
    vins = case("vins-yaml").read_text().partition("extrinsicRotation")[0]
    basalt = json.loads(case("basalt-json").read_text())
    root, place = basalt["value0"], BODY_FROM_CAMERA @ LEFT_FROM_RIGHT
    pose = [*place[:3, 3], *Rotation.from_matrix(place[:3, :3]).as_quat()]
    root["T_imu_cam"].append(dict(zip(root["T_imu_cam"][0], pose, strict=True)))
    root["intrinsics"] = [{"camera_type": "pinhole-radtan8", "intrinsics": NAMED}] * 2
    root["resolution"] *= 2
    return {
        "kalibr": {
            "a.yaml": f"cam0: {{{kalibr}}}\ncam1: {{{kalibr}, T_cn_cnm1: {flat(right_from_left)}}}"
        },
        "orb-slam3": {
            "a.yaml": f"{size}{orb_slam('Camera1')}{orb_slam('Camera2')}"
            f"Stereo.T_c1_c2: {flat(LEFT_FROM_RIGHT)}"
        },
        "orb-slam2": {
            "a.yaml": f"{rectified}Camera.bf: {bf}\n"
            + "".join(
                f"{side.upper()}.{key}: {value}\n"
                for side, turn, _ in sides
                for key, value in (("K", flat(MATRIX)), ("D", terms), ("R", flat(turn)))
            )
        },
        "stella": {
            "a.yaml": f"{rectified}Camera.focal_x_baseline: {bf}\nStereoRectifier:\n"
            + "".join(
                f"  {key}_{side}: {value}\n"
                for side, turn, _ in sides
                for key, value in (("K", flat(MATRIX)), ("D", terms), ("R", flat(turn)))
            )
        },
        "vins": {
            "a.yaml": "cam0_calib: 0.yaml\ncam1_calib: 1.yaml\n"
            f"body_T_cam0: {flat(BODY_FROM_CAMERA)}\nbody_T_cam1: {flat(place)}",
            "0.yaml": vins,
            "1.yaml": vins,
        },
        "basalt": {"a.json": json.dumps(basalt)},
        "opencv": {
            "a.yaml": f"image_size: [640, 480]\nM1: {flat(MATRIX)}\nM2: {flat(MATRIX)}\n"
            f"D1: {terms}\nD2: {terms}\nR: {flat(right_from_left[:3, :3])}\n"
            f"T: {flat(right_from_left[:3, 3])}"
        },
        "ros": {
            f"{side}.yaml": f"image_width: 640\nimage_height: 480\ncamera_matrix: {flat(MATRIX)}\n"
            f"distortion_coefficients: {terms}\nrectification_matrix: {flat(turn)}\n"
            f"projection_matrix: {flat(projection)}"
            for side, turn, projection in sides
        },
        "ost": {
            "ost.txt": "".join(
                f"# oST\n[image]\nwidth\n640\nheight\n480\n[narrow_stereo/{side}]\n"
                f"camera matrix\n{spaced(MATRIX)}\ndistortion\n{spaced([*TERMS, 0])}\n"
                f"rectification\n{spaced(turn)}\nprojection\n{spaced(projection)}\n"
                for side, turn, projection in sides
            )
        },
    }


@pytest.mark.parametrize("tool", list(stereo_files()))
def test_each_tools_stereo_pair_is_found_and_the_same(tmp_path, tool):
    for name, text in stereo_files()[tool].items():
        (tmp_path / name).write_text(text)
    calibration = find_calibration([tmp_path], None)
    assert_same(calibration.camera, CAMERA)
    assert_same(calibration.right.camera, CAMERA)
    np.testing.assert_allclose(calibration.right.left_from_right, LEFT_FROM_RIGHT, atol=1e-7)
    assert len(calibration.warnings) == (tool in ("orb-slam2", "stella"))


def test_the_baseline_that_orb_slam_gives_a_depth_camera_is_no_right_camera(tmp_path):
    text = case("orbslam3-yaml").read_text() + "\nStereo.b: 0.077\n"
    assert read(tmp_path, text).right.left_from_right[0, 3] == 0.077
    calibration = read(tmp_path, text + "RGBD.DepthMapFactor: 5000.0\n")
    assert (calibration.right, calibration.depth_scale) == (None, 5000)


def test_what_goes_unused_or_is_assumed_is_said(tmp_path):
    shutil.copy(case("stella-yaml"), tmp_path / "camera.yaml")
    shutil.copy(case("vins-yaml"), tmp_path / "mine.yaml")
    (tmp_path / "notes.json").write_text('{"weather": "fine"}')
    (warning,) = find_calibration([tmp_path], None).warnings
    assert "mine.yaml also looks like a calibration, but camera.yaml is used" in warning
    two = "1 SIMPLE_RADIAL 640 480 500 320 240 0.1\n2 SIMPLE_RADIAL 640 480 510 320 240 0.1\n"
    assert "2 different cameras" in read(tmp_path, two).warnings[0]
    matrix = read(tmp_path, "505.5, 0, 321\n0, 504.5, 239\n0, 0, 1\n")
    assert matrix.camera == Camera(0, 0, 505.5, 504.5, 321, 239)
    assert "no distortion" in matrix.warnings[0]
