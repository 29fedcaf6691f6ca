"""Writes what the edge holds: of one device, and of all together."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.results.folder import replacing, write_json
from testbed.results.map_file import save_common_map
from testbed.scoring.trajectory import Trajectory, write_tum

if TYPE_CHECKING:
    from slam_edge.atlas import Atlas
    from slam_edge.slam import EdgeSlam


def write_view(folder: Path, slam: "EdgeSlam", finished: bool) -> None:
    """Write a device's edge.tum and, last, its edge.json."""
    with replacing(folder / "edge.tum") as partial:
        write_tum(partial, Trajectory(*slam.trajectory()))
    _write_figures(folder, finished, slam.statistics(), keyframe_ids=slam.keyframe_ids())


def write_common_results(
    folder: Path, atlas: "Atlas", merges: list[dict[str, Any]], finished: bool
) -> None:
    """Write the common map and its edge.json. The times of `merges` are on the edge's clock."""
    save_common_map(atlas, folder)
    conflicts = [
        {"devices": [first.name, second.name], "ratio": ratio}
        for first, second, ratio in atlas.merge_validator.scale_conflicts()
    ]
    maps = len(atlas.slam_map.separate_maps())
    _write_figures(folder, finished, {"maps": maps, "merges": merges, "scale_conflicts": conflicts})


def _write_figures(folder: Path, finished: bool, statistics: dict[str, Any], **more: Any) -> None:
    figures = {"format": 1, "finished": finished, **more, "statistics": statistics}
    write_json(folder / "edge.json", figures)
