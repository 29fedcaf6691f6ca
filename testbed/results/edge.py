"""Writes what the edge holds of one device."""

from pathlib import Path

from slam_edge.serving.worker import MapWorker
from testbed.results.folder import replacing, write_json
from testbed.results.map_file import save_map
from testbed.scoring.trajectory import Trajectory, write_tum


def write_edge_results(folder: Path, worker: MapWorker) -> None:
    """Write edge.tum, the map and, last, edge.json."""
    with replacing(folder / "edge.tum") as partial:
        write_tum(partial, Trajectory(*worker.slam.trajectory()))
    save_map(worker.slam, folder)
    write_json(
        folder / "edge.json",
        {
            "format": 1,
            "finished": worker.finished,
            "keyframe_ids": worker.slam.keyframe_ids(),
            "statistics": worker.slam.statistics(),
        },
    )
