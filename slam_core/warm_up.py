"""Compiles, or loads from disk, the kernels that the device and the edge share."""

import numpy as np

from slam_core.geometry import log_rotation
from slam_core.map import Map
from slam_core.matching import match
from slam_core.optimise.factors import OdometryFactors
from slam_core.optimise.map_bundle import BundleAdjustment
from slam_core.optimise.pose import refine_pose
from slam_core.optimise.self_calibration import CalibratedRig, SelfCalibration
from slam_core.sensors.camera import Camera
from slam_core.sensors.imu import preintegrate
from slam_core.sensors.lens import Lens, rays_of
from slam_core.sensors.refinement import TERMS, Refinement
from slam_core.sensors.rig import ImuNoise, Rig


def warm_up(inertial: bool) -> None:
    """Call each kernel once, on a map of one landmark."""
    slam_map, one = Map(), np.array([0])
    lens = Lens(Camera(8, 8, 8.0, 8.0, 4.0, 4.0))
    measurements = lens.measure(np.full((1, 2), 4.0))
    lens.project(rays_of(measurements))
    log_rotation(np.eye(3))
    for time_s in (0.0, 1.0):
        slam_map.add_keyframe(time_s, np.eye(4), 0, one, measurements)
    slam_map.positions[0], slam_map.located[0] = (0.0, 0.0, 1.0), True
    slam_map.covisible(0)
    slam_map.scene_distance(0)
    slam_map.move(one, np.eye(4))
    adjustment = BundleAdjustment(slam_map, one + 1, one)
    adjustment.run(1, [OdometryFactors(adjustment.bundle.poses, one, one + 1, 1.0)])
    # From a wrong lens, so that the calibration moves.
    refinement = Refinement(Rig(lens.camera), np.full(TERMS, 0.01))
    rigs = [CalibratedRig(refinement, np.ones(2, dtype=bool))]
    adjustment.run(1, calibration=SelfCalibration(adjustment.bundle, rigs))
    refine_pose(np.eye(4), slam_map.positions[:1], measurements)
    match(slam_map.descriptors[:1], slam_map.descriptors[:1], one)
    if inertial:
        preintegrate(np.zeros((2, 7)), one, one, np.zeros((1, 6)), ImuNoise(1.0, 1.0, 1.0, 1.0))
