"""Our optimisation problems in GTSAM's terms, for the tests and the benchmarks."""

import gtsam
import numpy as np
from gtsam.symbol_shorthand import L, X

from slam_core.geometry import invert
from slam_core.optimise.pose_graph import Edges


def gtsam_bundle(bundle, focal_px, huber_px):
    """Graph and values of a bundle whose measurements all weigh `focal_px`."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    loss = gtsam.noiseModel.mEstimator.Huber.Create(huber_px)
    noise = gtsam.noiseModel.Robust.Create(loss, gtsam.noiseModel.Unit.Create(2))
    calibration = gtsam.Cal3_S2(focal_px, focal_px, 0, 0, 0)
    for camera, pose in enumerate(bundle.poses):
        values.insert(X(camera), gtsam.Pose3(pose))
        if not bundle.free_cameras[camera]:
            held = gtsam.noiseModel.Isotropic.Sigma(6, 1e-8)
            graph.add(gtsam.PriorFactorPose3(X(camera), gtsam.Pose3(pose), held))
    for point, position in enumerate(bundle.points):
        values.insert(L(point), position)
        for seen in range(bundle.starts[point], bundle.starts[point + 1]):
            pixel, camera = focal_px * bundle.measurements[seen, :2], X(int(bundle.cameras[seen]))
            graph.add(
                gtsam.GenericProjectionFactorCal3_S2(pixel, noise, camera, L(point), calibration)
            )
    return graph, values


def read_pose_graph(path):
    """A g2o file as GTSAM's graph (with a prior on the first pose) and values, and as ours."""
    graph, values = gtsam.readG2o(str(path), True)
    factors = [graph.at(index) for index in range(graph.size())]
    first, second = np.array([factor.keys() for factor in factors]).T
    relative = np.array([factor.measured().matrix() for factor in factors])
    # Theirs is (rotation, translation in the second frame).
    weights = np.zeros((len(factors), 7, 7))
    roots = np.array([factor.noiseModel().R() for factor in factors])
    weights[:, :6, :3], weights[:, :6, 3:6] = (
        roots[:, :, 3:] @ invert(relative)[:, :3, :3],
        roots[:, :, :3],
    )
    nodes = np.array([values.atPose3(index).matrix() for index in range(values.size())])
    graph.add(
        gtsam.PriorFactorPose3(0, values.atPose3(0), gtsam.noiseModel.Isotropic.Sigma(6, 1e-4))
    )
    return graph, values, nodes, Edges(first, second, relative, weights)
