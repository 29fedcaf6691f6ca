"""Writes what the edge holds of one device."""

from pathlib import Path

from slam_edge.server_mapper import Mapper
from testbed.map_file import save_map
from testbed.run_folder import write_json
from testbed.trajectory import Trajectory, write_tum


def write_edge_results(folder: Path, mapper: Mapper) -> None:
    """Write edge.tum, the map and, last, edge.json."""
    mapper.take_in()
    folder.mkdir(parents=True, exist_ok=True)
    write_tum(folder / "edge.tum", Trajectory(*mapper.slam.trajectory()))
    save_map(mapper.slam, folder)
    write_json(
        folder / "edge.json",
        {
            "format": 1,
            "finished": mapper.finished,
            "keyframe_ids": mapper.slam.keyframe_ids(),
            "statistics": mapper.slam.statistics(),
        },
    )
