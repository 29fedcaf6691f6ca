"""The edge's map on disk: `map.npz`, which holds all of it, and `map.ply`, its point cloud."""

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.results.folder import replacing

if TYPE_CHECKING:
    from slam_edge.slam import EdgeSlam

FORMAT = 1


def save_map(edge: "EdgeSlam", folder: Path) -> None:
    """Write both files."""
    from slam_edge.storing.saved_map import map_arrays

    arrays = map_arrays(edge.atlas, edge.device)
    _write_arrays(folder / "map.npz", format=FORMAT, **arrays)
    maps, sizes = np.unique(arrays["keyframe_maps"], return_counts=True)
    in_largest = arrays["landmark_maps"] == (maps[sizes.argmax()] if len(maps) else 0)
    _write_ply(folder / "map.ply", arrays["landmark_positions"][in_largest])


def load_map(path: Path) -> dict[str, Array]:
    """The arrays of a `map.npz`, by name."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = int(arrays["format"])
    except (OSError, EOFError, ValueError, TypeError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a saved map ({error})") from error
    if version != FORMAT:
        raise InputError(f"{path}: map format {version}, but this version reads {FORMAT}")
    return arrays


def _write_arrays(path: Path, **arrays: Any) -> None:
    with replacing(path) as partial:
        np.savez(partial, **arrays)


def _write_ply(path: Path, points: Array) -> None:
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property float {axis}" for axis in "xyz"] + ["end_header", ""]
    with replacing(path) as partial:
        partial.write_bytes("\n".join(header).encode() + points.astype("<f4").tobytes())
