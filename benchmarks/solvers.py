"""Our optimisers against Ceres and GTSAM, on one thread, solve time alone.

python -m benchmarks.solvers DATA      (needs the `benchmarks` extra)

The bundles are taken from a run on MH_05. So that all solvers have the very same cost function,
every landmark seen twice is free and every measurement weighs the same. Each peer runs until a
step gains under 0.1 % of the cost; ours is then timed until it has that cost, within 0.1 %.
"""

import copy
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import gtsam
import numpy as np
import pyceres
import pycolmap

from benchmarks.runs import MH_05, print_header, print_processor, print_row
from slam_core.geometry import invert
from slam_core.optimise import pose_graph
from slam_core.optimise.bundle import HUBER_PX, Bundle, adjust
from testbed.sequences import open_sequence
from tests.peers import gtsam_bundle, read_pose_graph
from tests.slam_driver import Driver

TOLERANCE = 1e-3
REPEATS = 3


def bundles_of_a_run(clip: Path) -> tuple[list[Bundle], Bundle, float]:
    """The local bundles, a global one, each before it was solved, and the focal length."""
    local: list[Bundle] = []
    whole: list[Bundle] = []
    sequence = open_sequence(str(clip))
    focal_px = sequence.rig.camera.fx

    def noting(bundle: Bundle, iterations: int, links: Any, tolerance: float) -> float:
        caller = sys._getframe(2).f_code.co_name
        if caller in ("adjust_locally", "adjust_whole"):
            (local if caller == "adjust_locally" else whole).append(plain(bundle, focal_px))
        return adjust(bundle, iterations, links, tolerance)

    with patch("slam_core.optimise.map_bundle.adjust", noting):
        Driver(sequence).play()
    return local, whole[-2], focal_px  # the very last starts at the optimum already


def plain(bundle: Bundle, focal_px: float) -> Bundle:
    counts = np.diff(bundle.starts)
    kept = bundle.free_points & (np.maximum.reduceat(bundle.errors_px(), bundle.starts[:-1]) < 50)
    seen = np.repeat(kept, counts)
    measurements = bundle.measurements[seen]
    measurements[:, 2:5] = (focal_px, 0.0, focal_px)
    return replace(
        copy.deepcopy(bundle), points=bundle.points[kept], free_points=kept[kept],
        starts=np.concatenate([[0], np.cumsum(counts[kept])]), cameras=bundle.cameras[seen],
        measurements=measurements,
    )  # fmt: skip


def fastest(solve: Callable[[], tuple[float, float]]) -> tuple[float, float]:
    """Seconds and cost of the quickest of a few tries."""
    return min(solve() for _ in range(REPEATS))


def timed(solve: Callable[[], float]) -> tuple[float, float]:
    started_s = time.perf_counter()
    cost = solve()
    return time.perf_counter() - started_s, cost


def ours(bundle: Bundle, target: float) -> tuple[float, float]:
    steps = next(
        (
            n
            for n in range(1, 30)
            if adjust(copy.copy(bundle), n, (), 0) <= target * (1 + TOLERANCE)
        ),
        30,
    )
    return fastest(lambda: timed(lambda: adjust(copy.copy(bundle), steps, (), 0)))


def ceres(bundle: Bundle, focal_px: float) -> tuple[float, float]:
    """COLMAP's bindings supply Ceres's compiled cost functions and manifolds."""
    scene, config = pycolmap.Reconstruction(), pycolmap.BundleAdjustmentConfig()
    lens = pycolmap.Camera(camera_id=1, model="SIMPLE_PINHOLE", params=[focal_px, 0.0, 0.0])
    scene.add_camera_with_trivial_rig(lens)
    config.set_constant_cam_intrinsics(1)
    places = np.zeros(len(bundle.cameras), dtype=int)
    for camera, pose in enumerate(invert(bundle.poses)):
        seen = np.flatnonzero(bundle.cameras == camera)
        places[seen], pixels = np.arange(len(seen)), focal_px * bundle.measurements[seen, :2]
        image = pycolmap.Image(str(camera), pixels, camera_id=1, image_id=camera)
        scene.add_image_with_trivial_frame(image, pycolmap.Rigid3d(pose[:3]))
        config.add_image(camera)
        if not bundle.free_cameras[camera]:
            config.set_constant_rig_from_world_pose(camera)
    for point, begin, end in zip(bundle.points, bundle.starts, bundle.starts[1:], strict=False):
        views = map(pycolmap.TrackElement, bundle.cameras[begin:end], places[begin:end])
        scene.add_point3D(point, pycolmap.Track(list(views)))
    setup = pycolmap.BundleAdjustmentOptions()
    setup.ceres.loss_function_type = pycolmap.LossFunctionType.HUBER
    setup.ceres.loss_function_scale = HUBER_PX
    adjuster = pycolmap.create_default_ceres_bundle_adjuster(setup, config, scene)
    options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
    options.linear_solver_type, options.num_threads = pyceres.LinearSolverType.DENSE_SCHUR, 1
    options.function_tolerance = TOLERANCE
    options.logging_type = pyceres.LoggingType.SILENT
    pyceres.solve(options, adjuster.problem, summary)
    if not np.isclose(summary.initial_cost, adjust(bundle, 0), rtol=1e-6):
        raise SystemExit("Ceres was given another problem than ours")
    return summary.total_time_in_seconds, summary.final_cost


def with_gtsam(graph: Any, values: Any, tolerance: float) -> tuple[float, float]:
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setRelativeErrorTol(tolerance)

    def solve() -> float:
        optimiser = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters)
        optimiser.optimize()
        return float(optimiser.error())

    return fastest(lambda: timed(solve))


def show(problem: str, peer: str, theirs: Any, own: Any) -> None:
    times = f"{1000 * theirs[0]:.1f}", f"{1000 * own[0]:.1f}", f"{theirs[0] / own[0]:.1f}"
    print_row(problem, peer, *times, f"{own[1] / theirs[1]:.4f}")


def main(data: Path) -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # GTSAM would use every core
    local, whole, focal_px = bundles_of_a_run(data / MH_05)
    print_processor()
    print_header("Problem", "Peer", "Peer, ms", "Ours, ms", "Times as fast", "Our cost / theirs")
    local = local[10::4]
    theirs = [fastest(lambda each=each: ceres(each, focal_px)) for each in local]  # type: ignore[misc]
    own = [ours(each, cost) for each, (_, cost) in zip(local, theirs, strict=True)]
    size = f"{np.mean([len(each.cameras) for each in local]):.0f} observations"
    show(f"Local, mean of {len(local)}, {size}", "Ceres", np.mean(theirs, 0), np.mean(own, 0))
    peer = with_gtsam(*gtsam_bundle(whole, focal_px, HUBER_PX), TOLERANCE)
    size = f"{len(whole.poses)} keyframes, {len(whole.cameras)} observations"
    show(f"Global, {size}", "GTSAM", peer, ours(whole, peer[1]))
    graph, values, nodes, edges = read_pose_graph(data / "pose-graphs" / "parking-garage.g2o")

    def garage() -> float:
        return pose_graph.optimise_pose_graph(nodes, edges, pose_graph.RIGID)[1]

    show("Parking garage", "GTSAM", with_gtsam(graph, values, 1e-5), fastest(lambda: timed(garage)))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    main(Path(sys.argv[1]))
