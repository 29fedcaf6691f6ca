"""Generated scenes with known answers: points seen by a moving camera, and an exact IMU."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.geometry import invert, make_pose, transform
from slam_core.optimise.bundle import Bundle
from slam_core.protocol import payloads
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS
from slam_core.sensors.camera import Camera
from slam_core.sensors.imu import GRAVITY
from slam_core.sensors.lens import Lens
from slam_core.sensors.rig import ImuNoise, Rig, RightCamera

CAMERA = Camera(640, 480, 400.0, 400.0, 320.0, 240.0)
LENS = Lens(CAMERA)
NOISE = ImuNoise(1.7e-4, 2e-5, 2e-3, 3e-3)
# The camera looks along the body's x axis, from a little off its centre.
MOUNTING = make_pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.array([0.05, -0.02, 0.03]))
RIG = Rig(CAMERA, MOUNTING)
INERTIAL_RIG = Rig(CAMERA, MOUNTING, NOISE)
STEREO_RIG = Rig(CAMERA, MOUNTING, right=RightCamera(CAMERA, make_pose(np.eye(3), (0.2, 0, 0))))
DEPTH_RIG = Rig(CAMERA, MOUNTING, depth=True)
LAP_S = 20.0


def body_poses(times_s):
    """Laps of a circle, looking outwards, with some bobbing and rocking."""
    t = np.asarray(times_s, dtype=float)
    turn = 2 * np.pi * t / LAP_S
    radius = 2 + 0.2 * np.sin(7 * turn)
    position = np.column_stack(
        [radius * np.cos(turn), radius * np.sin(turn), 0.2 * np.sin(9 * turn)]
    )
    angles = np.column_stack([turn, 0.1 * np.sin(5 * turn), 0.1 * np.sin(6 * turn)])
    return make_pose(Rotation.from_euler("ZYX", angles).as_matrix(), position)


def velocities(times_s, step_s=1e-4):
    return (body_poses(times_s + step_s) - body_poses(times_s - step_s))[:, :3, 3] / (2 * step_s)


def imu_samples(end_s, bias=0.0, step_s=1e-3):
    times_s = np.arange(-0.1, end_s + 0.1, 0.005)
    before, now, after = (body_poses(times_s + shift) for shift in (-step_s, 0, step_s))
    rates = Rotation.from_matrix((invert(before) @ after)[:, :3, :3]).as_rotvec() / (2 * step_s)
    forces = (before - 2 * now + after)[:, :3, 3] / step_s**2 - GRAVITY
    readings = np.hstack([rates, np.einsum("nji,nj->ni", now[:, :3, :3], forces)])
    return np.column_stack([times_s, readings + bias])


@dataclass
class Scene:
    """Keyframes along the circle, and for each the points that it sees and their pixels."""

    times_s: np.ndarray
    poses: np.ndarray
    points: np.ndarray
    descriptors: np.ndarray
    seen: list
    pixels: list

    def bundle(self):
        """The true state, with the first camera fixed."""
        landmarks = np.concatenate(self.seen)
        cameras = np.repeat(np.arange(len(self.seen)), [len(each) for each in self.seen])
        order = np.argsort(landmarks, kind="stable")
        order = order[np.bincount(landmarks)[landmarks[order]] >= 3]
        used, counts = np.unique(landmarks[order], return_counts=True)
        return Bundle(
            self.poses.copy(),
            np.arange(len(self.poses)) > 0,
            self.points[used],
            np.ones(len(used), dtype=bool),
            np.concatenate([[0], np.cumsum(counts)]),
            cameras[order],
            LENS.measure(np.vstack(self.pixels)[order]),
        )

    def inverse_depths(self, index):
        return 1 / transform(invert(self.poses[index]), self.points[self.seen[index]])[:, 2]

    def keyframe(self, *arguments, **changes):
        """`message`, as the edge decodes it."""
        return payloads.decode_keyframe(self.message(*arguments, **changes))

    def message(self, index, poses=None, anchor=-1, ids=None, scale=1.0, **changes):
        """Keyframe `index` as a device would send it that believes in `poses` and `scale`."""
        poses, seen = self.poses if poses is None else poses, self.seen[index]
        fields = {
            "keyframe_id": index,
            "time_s": self.times_s[index],
            "map_id": 0,
            "gravity_aligned": False,
            "pose": poses[index],
            "motion": np.zeros(9),
            "anchor_id": anchor,
            "anchor_pose": poses[anchor],
            "anchor_landmarks": np.zeros(REFERENCE_DEPTHS),
            "anchor_distances": np.zeros(REFERENCE_DEPTHS),
            "landmarks": seen if ids is None else ids,
            "pixels": np.rint(self.pixels[index] / payloads.pixel_step_px(CAMERA)),
            "shapes": np.zeros(len(seen)),
            "distances": scale
            * np.linalg.norm(self.points[seen] - self.poses[index, :3, 3], axis=1),
            "descriptors": self.descriptors[seen],
        }
        return payloads.encode_keyframe(payloads.KeyframeMessage(**fields | changes))


def make_scene(keyframes, step_s=0.4, noise_px=0.3, points=1200, seed=0):
    random = np.random.default_rng(seed)
    times_s = step_s * np.arange(keyframes)
    poses = body_poses(times_s) @ MOUNTING
    angle, radius = random.uniform(0, 2 * np.pi, points), random.uniform(5, 8, points)
    cloud = np.column_stack(
        [radius * np.cos(angle), radius * np.sin(angle), random.uniform(-2, 2, points)]
    )
    seen, pixels = [], []
    for pose in poses:
        projected, inside = LENS.project(transform(invert(pose), cloud), 8)
        seen.append(np.flatnonzero(inside))
        pixels.append(projected[inside] + random.normal(0, noise_px, (inside.sum(), 2)))
    descriptors = random.integers(0, 256, (points, 32), dtype=np.uint8)
    return Scene(times_s, poses, cloud, descriptors, seen, pixels)


def numeric_jacobian(function, size, step=1e-6):
    """Central differences of `function` at zero; the last axis is that of its argument."""
    return np.stack(
        [(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)], axis=-1
    )
