import cv2
import numpy as np
import pytest

from slam_core.sensors.camera import Camera
from slam_core.sensors.lens import Lens, encode_shapes, pixel_errors, rays_of

RADTAN = Camera(752, 480, 458.0, 457.0, 367.0, 248.0, "radtan", (-0.28, 0.07, 2e-4, 2e-5))
FISHEYE = Camera(512, 512, 191.0, 191.0, 255.0, 257.0, "equidistant", (3e-3, 7e-4, -2e-3, 2e-4))
both = pytest.mark.parametrize("camera", [RADTAN, FISHEYE], ids=["radtan", "fisheye"])


def some_pixels(camera):
    return np.random.default_rng(0).uniform(0.17, 0.83, (200, 2)) * (camera.width, camera.height)


@both
def test_projection_agrees_with_opencv_and_inverts(camera):
    pixels = some_pixels(camera)
    rays = camera.unproject(pixels)
    matrix = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    project = cv2.fisheye.projectPoints if camera is FISHEYE else cv2.projectPoints
    theirs, _ = project(
        rays[:, None], np.zeros(3), np.zeros(3), matrix, np.array(camera.distortion)
    )
    assert np.allclose(theirs[:, 0], pixels, atol=1e-6)
    assert np.allclose(camera.project(rays), pixels, atol=1e-6)


@both
def test_errors_are_in_pixels_all_over_the_image(camera):
    pixels, lens = some_pixels(camera), Lens(camera)
    measurements = lens.measure(pixels)
    assert np.allclose(camera.project(rays_of(measurements)), pixels, atol=0.03)
    errors = pixel_errors(camera.unproject(pixels + np.array([0.6, -0.8])), measurements)
    assert np.allclose(errors, 1.0, atol=0.05)


@both
def test_an_error_along_an_edge_counts_less_than_one_across_it(camera):
    pixels, angle = some_pixels(camera), np.pi / 4
    shapes = encode_shapes(np.full(len(pixels), angle), np.full(len(pixels), 0.25))
    measurements = Lens(camera).measure(pixels, shapes)
    along, across = np.array([1, 1]) / np.sqrt(2), np.array([-1, 1]) / np.sqrt(2)
    assert np.allclose(
        pixel_errors(camera.unproject(pixels + along), measurements), 0.25, atol=0.03
    )
    assert np.allclose(pixel_errors(camera.unproject(pixels + across), measurements), 1, atol=0.05)


def test_what_is_outside_the_image_is_neither_measured_nor_seen():
    assert np.isnan(Lens(FISHEYE).measure(np.array([[2.0, 2.0], [-1.0, 200.0], [np.nan, 9]]))).all()
    folding = Camera(640, 480, 500.0, 500.0, 320.0, 240.0, "radtan", (-0.1,))
    points = np.array([[3.0, 0.0, 1.0], [0.0, 0.0, -1.0], [0.1, 0.0, 1.0]])
    assert 0 < folding.project(points)[0, 0] < 640
    assert Lens(folding).project(points)[1].tolist() == [False, False, True]
