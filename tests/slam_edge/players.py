"""Devices that play one generated scene to an atlas, each in a world and on a clock of its own."""

from dataclasses import replace

import numpy as np

from slam_core.geometry import exp_rotation, invert, make_pose, move_poses, rotate, transform
from slam_core.protocol import payloads
from slam_core.sensors.camera import Camera
from slam_edge.slam import EdgeSlam
from testbed.scoring.ate import align
from tests import scenes

SCENE = scenes.make_scene(50, points=900)
WIDE_RIG = replace(scenes.RIG, camera=Camera(800, 600, 450.0, 455.0, 390.0, 310.0))


class Player:
    """`looks` are the points' descriptors, `lens` the camera that it really has, and `unit` what
    its sensor measures for a metre."""

    def __init__(
        self, atlas, name, rig=scenes.RIG, looks=SCENE.descriptors, lens=None, unit=1.0, **more
    ):
        self.edge = EdgeSlam(rig, seed=0, atlas=atlas, name=name, session=1, renames=True, **more)
        self.name, self.rig, self.looks, self.lens = name, rig, looks, lens or rig.camera
        self.random = random = np.random.default_rng(list(name.encode()))
        turn = random.normal(size=3) * ((0, 0, 1) if rig.imu else 1)
        self.scale = unit if rig.sensor.in_metres else random.uniform(0.2, 0.6)
        self.world = make_pose(self.scale * exp_rotation(turn), random.normal(size=3))
        self.poses = move_poses(self.world, SCENE.poses)
        self.clock_s, self.ids = random.uniform(0, 1000), random.permutation(len(SCENE.points))
        self.sent, self.reported, self.corrections = [], {}, []
        if rig.imu:
            samples = scenes.imu_samples(20)
            samples[:, 0] += self.clock_s
            self.edge.add_imu(samples)

    def reconnect(self, atlas):
        self.edge = EdgeSlam(self.rig, seed=0, atlas=atlas, name=self.name, session=1)

    def keyframe(self, index, **changes):
        seen = SCENE.seen[index]
        points = transform(invert(SCENE.poses[index]), SCENE.points[seen])
        pixels = self.lens.project(points) + self.random.normal(0, 0.3, (len(seen), 2))
        anchor = self.sent[-1] if self.sent else -1
        reference_landmarks = SCENE.seen[anchor][:16]
        velocity = rotate(self.world[:3, :3], scenes.velocities(SCENE.times_s[[index]]))[0]
        offsets = SCENE.points[reference_landmarks] - SCENE.poses[anchor, :3, 3]
        fields = {
            "time_s": self.clock_s + SCENE.times_s[index],
            "gravity_aligned": self.rig.imu is not None,
            "motion": np.append(velocity, np.zeros(6)) * (self.rig.imu is not None),
            "pixels": np.rint(pixels.clip(0) / payloads.pixel_step_px(self.rig.camera)),
            "descriptors": self.looks[seen],
            "anchor_landmarks": self.reported.get(anchor, reference_landmarks)[:16],
            "anchor_distances": self.scale * np.linalg.norm(offsets, axis=1),
            "inverse_depths": SCENE.inverse_depths(index) / self.scale
            if self.rig.measures_depth
            else None,
        }
        ids = self.reported[index] = changes.pop("ids", self.ids[seen])
        return SCENE.keyframe(index, self.poses, anchor, ids, self.scale, **fields | changes)

    def play(self, indices, final=True, **changes):
        for index in indices:
            self.edge.add_keyframe(self.keyframe(index, **changes))
            self.sent.append(index)
            if len(self.sent) % 3 == 0:
                self.optimise()
        self.optimise(final)
        return self

    def optimise(self, final=False):
        if correction := self.edge.optimise(final):
            self.corrections.append(correction)

    @property
    def statistics(self):
        return self.edge.statistics()

    def positions(self):
        """The cameras' as the edge has them, and the true ones."""
        slam_map = self.edge.slam_map
        rows = slam_map.own_keyframes(self.edge.device)
        return slam_map.poses[rows, :3, 3], SCENE.poses[slam_map.keyframe_ids[rows], :3, 3]


def joint_error_m(*players, with_scale=True):
    ours, true = map(np.vstack, zip(*(each.positions() for each in players), strict=True))
    misses = align(ours, true, with_scale).of_points(ours) - true
    return np.sqrt(np.square(misses).sum(axis=1).mean())


def other_looks(alike=(), seed=1):
    """Descriptors of another place, but for the points that the keyframes `alike` see."""
    looks = np.random.default_rng(seed).integers(0, 256, SCENE.descriptors.shape, dtype=np.uint8)
    for index in alike:
        looks[SCENE.seen[index]] = SCENE.descriptors[SCENE.seen[index]]
    return looks
