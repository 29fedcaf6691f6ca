"""The edge's map on disk: `map.npz`, which holds all of it, and `map.ply`, its point cloud."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.results.array_file import read_arrays, write_arrays
from testbed.results.folder import replacing

if TYPE_CHECKING:
    from slam_edge.atlas import Atlas
    from slam_edge.slam import EdgeSlam

MAP, CLOUD = "map.npz", "map.ply"
# In a common map the keyframes' ids repeat and their times are on several clocks, which a reader
# of format 1 would not expect.
OWN_FORMAT, COMMON_FORMAT = 1, 2


def save_map(edge: "EdgeSlam", folder: Path) -> None:
    """Write both files, of a device that has its map to itself."""
    _save(edge.atlas, folder, OWN_FORMAT)


def save_common_map(atlas: "Atlas", folder: Path) -> None:
    """Write both files, of all devices and the map that they started from."""
    _save(atlas, folder, COMMON_FORMAT)


def load_map(path: Path) -> dict[str, Array]:
    """The arrays of a `map.npz`, by name."""
    arrays = read_arrays(path, "a saved map")
    version = arrays.get("format")
    if version is None or version.ndim or version.dtype.kind not in "iu":
        raise InputError(f"{path}: not a saved map, as it has no whole number called format")
    if version not in (OWN_FORMAT, COMMON_FORMAT):
        raise InputError(
            f"{path}: map format {version}, but this version reads up to {COMMON_FORMAT}"
        )
    return arrays


def _save(atlas: "Atlas", folder: Path, version: int) -> None:
    from slam_edge.persistence.saved_map import map_arrays

    arrays = map_arrays(atlas)
    write_arrays(folder / MAP, {"format": version, **arrays})
    numbers, counts = np.unique(arrays["keyframe_maps"], return_counts=True)
    largest = numbers[counts.argmax()] if len(numbers) else 0
    _write_ply(folder / CLOUD, arrays["landmark_positions"][arrays["landmark_maps"] == largest])


def _write_ply(path: Path, points: Array) -> None:
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property float {axis}" for axis in "xyz"] + ["end_header", ""]
    with replacing(path) as partial:
        partial.write_bytes("\n".join(header).encode() + points.astype("<f4").tobytes())
