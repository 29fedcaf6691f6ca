"""Depths of corners, from pairs of images of a textured wall and from depth images."""

import cv2
import numpy as np
import pytest

from slam_core.geometry import exp_rotation, make_pose
from slam_core.sensors.camera import Camera
from slam_core.sensors.depth import has_depth, points_of
from slam_core.sensors.lens import INVERSE_DEPTH, Lens
from slam_core.sensors.rig import Rig, RightCamera
from slam_device.tracking.depth import measure_depths
from slam_device.tracking.features import detect_corners
from slam_device.tracking.frame import Frame
from slam_device.tracking.tracks import Tracks

PINHOLE = Camera(320, 240, 250.0, 250.0, 160.0, 120.0)
BARREL = Camera(352, 264, 275.0, 272.0, 170.0, 135.0, "radtan", (-0.28, 0.07))
FISHEYE = Camera(320, 320, 140.0, 140.0, 160.0, 160.0, "equidistant", (0.01, -0.005))
BESIDE = make_pose(np.eye(3), (0.11, 0.0, 0.0))
ASKEW = make_pose(exp_rotation(np.array([0.03, -0.08, 0.1])), (0.11, 0.02, 0.01))
ABOVE = make_pose(np.eye(3), (0.0, -0.11, 0.0))
NOISE = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(1024, 1024)), (0, 0), 3)
TEXTURE = np.clip(128 + 50 * NOISE / NOISE.std(), 0, 255).astype(np.uint8)


def view(camera, pose, wall_m):
    pixels = np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T
    rays = camera.unproject(pixels) @ pose[:3, :3].T
    points = pose[:3, 3] + rays * (wall_m - pose[2, 3]) / np.maximum(rays[:, 2:], 0.05)
    x, y = (512 + 250 * points[:, :2] / wall_m).T.astype(np.float32).reshape(2, camera.height, -1)
    return cv2.remap(TEXTURE, x, y, cv2.INTER_LINEAR)


def measure(rig, image, second):
    pixels = detect_corners(image, np.zeros((0, 2)), 14.0, 200)
    tracks = Tracks.start(0, image, pixels, Lens(rig.camera))
    return tracks.pixels, measure_depths(rig, Frame(0.0, [image], second), tracks, thorough=True)


@pytest.mark.parametrize("wall_m", [0.8, 5.0, 1e4])
@pytest.mark.parametrize(
    ("left", "right", "pose"),
    [
        (PINHOLE, PINHOLE, BESIDE),
        (PINHOLE, PINHOLE, ABOVE),
        (PINHOLE, BARREL, ASKEW),
        (FISHEYE, FISHEYE, ASKEW),
    ],
)
def test_any_pair_of_cameras_measures_a_wall(left, right, pose, wall_m):
    images = view(left, np.eye(4), wall_m), view(right, pose, wall_m)
    _, measurements = measure(Rig(left, right=RightCamera(right, pose)), *images)
    found = has_depth(measurements)
    errors_px = abs(measurements[found, INVERSE_DEPTH] - 1 / wall_m) * 0.11 * left.fx
    assert found.mean() > 0.5 and np.median(errors_px) < 0.08 and np.mean(errors_px > 1) < 0.03


@pytest.mark.parametrize("second", ["swapped", "black"])
def test_a_wrong_right_image_gives_hardly_any_depth(second):
    image = view(PINHOLE, BESIDE, 2.0)
    other = view(PINHOLE, np.eye(4), 2.0) * (second == "swapped")
    _, measurements = measure(Rig(PINHOLE, right=RightCamera(PINHOLE, BESIDE)), image, other)
    assert has_depth(measurements).mean() < 0.1


def test_holes_and_outlines_in_a_depth_image_give_no_depth():
    depth_m = np.full((240, 320), 2.0, dtype=np.float32)
    depth_m[:60], depth_m[60:80], depth_m[80:, ::4] = 0.0, np.nan, 0.0
    depth_m[160:, 1::4] = 4.0
    pixels, measurements = measure(Rig(PINHOLE, depth=True), view(PINHOLE, BESIDE, 2.0), depth_m)
    assert np.array_equal(has_depth(measurements), (pixels[:, 1] > 80) & (pixels[:, 1] < 158))
    assert np.allclose(points_of(measurements[has_depth(measurements)])[:, 2], 2.0)
