"""The renderer's geometry, against the camera model's own projection."""

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slam_core.sensors.camera import Camera
from testbed.render.raycaster import Raycaster
from testbed.render.room import build_room, textured_room
from testbed.render.sensors import ImageSensor
from testbed.render.textures import TEXEL_M
from testbed.scoring.trajectory import make_poses

PINHOLE = Camera(376, 240, 229.3, 228.6, 183.4, 124.1, "radtan", (-0.283, 0.074, 2e-4, 2e-5))
FISHEYE = Camera(256, 256, 95.5, 95.4, 127.2, 128.2, "equidistant", (0.0035, 0.0007, -0.002, 2e-4))
SIDE_M = 1024 * TEXEL_M
CUBE = np.array([[[0.0] * 3, [SIDE_M] * 3]])
DOTS = [(u, v) for u in (256, 512, 768) for v in (256, 512, 768)]


def pose(rotation_vector, position):
    return make_poses(Rotation.from_rotvec([rotation_vector]).as_matrix(), [position])[0]


def centroid(image, pixel, radius=7):
    column, row = np.rint(pixel).astype(int)
    rows, columns = np.mgrid[row - radius : row + radius + 1, column - radius : column + radius + 1]
    weights = image[rows, columns]
    return np.array([(weights * columns).sum(), (weights * rows).sum()]) / weights.sum()


@pytest.fixture(scope="module")
def dotted():
    """A black cube with round dots, and the dots' places in the world."""
    v, u = np.indices((1024, 1024)) + 0.5
    texture = sum(250 * np.exp(-((u - a) ** 2 + (v - b) ** 2) / (2 * 3.5**2)) for a, b in DOTS)
    places = [
        np.roll([side, u * TEXEL_M, v * TEXEL_M], axis)
        for axis in range(3)
        for side in (0, SIDE_M)
        for u, v in DOTS
    ]
    return textured_room(CUBE, [np.rint(texture).astype(np.uint8)] * 6), np.array(places)


@pytest.mark.parametrize("camera", [PINHOLE, FISHEYE], ids=["radtan", "equidistant"])
@pytest.mark.parametrize("blur", [0.0, 0.008], ids=["still", "blurred"])
def test_dots_appear_where_the_camera_model_projects_them(dotted, camera, blur):
    room, places = dotted
    view, generator, errors = Raycaster(camera, room), np.random.default_rng(0), []
    for _ in range(25):
        middle = pose(generator.normal(size=3) * 2, generator.uniform(1.4, 2.7, 3))
        half = pose(np.array([0.3, 1, 0.2]) * blur, [blur, 0, 0])
        image = view.exposed(middle @ np.linalg.inv(half), middle, middle @ half)
        points = (places - middle[:3, 3]) @ middle[:3, :3]
        pixels = camera.project(points[points[:, 2] > 0.3 * np.linalg.norm(points, axis=1)])
        inside = np.all((pixels > 10) & (pixels < (camera.width - 10, camera.height - 10)), axis=1)
        errors += [centroid(image, pixel) - pixel for pixel in pixels[inside]]
    lengths = np.linalg.norm(errors, axis=1)
    assert len(errors) > 100
    assert np.abs(np.mean(errors, axis=0)).max() < 0.01
    assert np.sqrt(np.mean(lengths**2)) < 0.07


def test_the_outline_of_a_box_moves_by_fractions_of_a_pixel():
    camera = Camera(64, 48, 100.0, 100.0, 32.0, 24.0)
    boxes = np.array([[[-4, -4, -1], [4, 4, 4]], [[-2, -2, 2], [0, 2, 2.5]]], float)
    shades = [np.full((128, 128), shade, np.uint8) for shade in [0] * 6 + [200] * 6]
    view = Raycaster(camera, textured_room(boxes, shades))
    for shift_m in np.linspace(-0.05, 0, 12):
        grey, distances = view.sharp(pose([0, 0, 0], [shift_m, 0, 0]))
        edge = grey[20].sum() / 200 - 0.5
        assert edge == pytest.approx(32 - 100 * shift_m / 2, abs=0.07)
    assert distances[24, 12] == pytest.approx(2 * np.hypot(1, 0.2), rel=1e-5)


def test_detail_finer_than_a_pixel_turns_grey_instead_of_aliasing():
    checks = (np.indices((1024, 1024)).sum(axis=0) % 2 * 200).astype(np.uint8)
    grey, _ = Raycaster(FISHEYE, textured_room(CUBE, [checks] * 6)).sharp(
        pose([0.4, 0.9, 0], [2, 1.5, 2.5])
    )
    assert np.abs(grey - 100).max() < 1


def test_blur_is_as_long_as_the_motion_during_the_exposure(dotted):
    view = Raycaster(Camera(120, 120, 400.0, 400.0, 59.5, 59.5), dotted[0])
    poses = [pose([0, turn, 0], [SIDE_M / 2] * 3) for turn in (-0.015, 0, 0.015)]

    def spreads(image):
        rows, columns = np.indices(image.shape) - 59.5
        return np.array([(image * columns**2).sum(), (image * rows**2).sum()]) / image.sum()

    added = spreads(view.exposed(*poses)) - spreads(view.sharp(poses[1])[0])
    assert added == pytest.approx([12**2 / 12, 0], abs=0.4)  # the variance of a 12-pixel streak


def test_a_room_keeps_clear_of_the_path_and_is_rich_in_corners():
    angles = np.linspace(0, 6, 50)
    path = np.column_stack([np.cos(angles), np.sin(angles), 1 + 0 * angles])
    room = build_room(path, seed=3)
    assert len(room.boxes) > 8
    for low, high in room.boxes[1:]:
        assert np.linalg.norm(path - np.clip(path, low, high), axis=1).min() >= 0.8
    view = Raycaster(PINHOLE, room)
    sensor = ImageSensor(view.valid, seed=0, usual_s=0.005)
    for turn in range(4):
        light, _ = view.sharp(pose([1.5, 0, 0], path[0]) @ pose([0, 1.6 * turn, 0], [0, 0, 0]))
        assert len(cv2.FastFeatureDetector_create(20).detect(sensor.read_out(light, 0.05))) > 500


def test_the_sensor_adds_noise_and_lengthens_its_exposure_in_the_dark():
    sensor = ImageSensor(np.ones((120, 160), bool), seed=0, usual_s=0.005)
    first_s = sensor.exposure_s
    frame = sensor.read_out(np.full((120, 160), 120, np.float32), 0.05)
    assert frame[50:70, 70:90].std() == pytest.approx(2.0, abs=0.3)
    for _ in range(40):
        sensor.read_out(np.full((120, 160), 60, np.float32), 0.05)
    assert 1.5 * first_s < sensor.exposure_s <= 0.01
