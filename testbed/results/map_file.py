"""The edge's map on disk: `map.npz`, which holds all of it, and `map.ply`, its point cloud."""

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.lens import rays_of
from testbed.errors import InputError
from testbed.results.folder import replacing

if TYPE_CHECKING:
    from slam_edge.slam import EdgeSlam

FORMAT = 1


def save_map(edge: "EdgeSlam", folder: Path) -> None:
    """Write both files."""
    world = edge.world
    keyframes = world.in_time_order(np.arange(world.keyframe_count))
    landmarks, seen = world.landmarks_of(keyframes), world.seen_by(keyframes)
    observed = np.searchsorted(landmarks, world.observed[seen])
    landmark_maps = np.zeros(len(landmarks), dtype=np.int64)
    landmark_maps[observed] = world.map_ids[world.observers[seen]]
    pixels = world.lens.camera.project(rays_of(world.measurements[seen]))
    _write_arrays(
        folder / "map.npz",
        format=FORMAT,
        metric_maps=np.array(sorted(world.upright_maps), dtype=np.int64),
        keyframe_ids=world.keyframe_ids[keyframes],
        keyframe_maps=world.map_ids[keyframes],
        keyframe_times_s=world.times_s[keyframes],
        world_from_camera=world.poses[keyframes],
        velocities=world.motions[keyframes, :3],
        biases=world.motions[keyframes, 3:],
        landmark_positions=world.positions[landmarks],
        landmark_maps=landmark_maps,
        observation_keyframes=np.argsort(keyframes)[world.observers[seen]].astype(np.int32),
        observation_landmarks=observed.astype(np.int32),
        observation_pixels=pixels.astype(np.float32),
        observation_descriptors=world.descriptors[seen],
    )
    largest = max(world.separate_maps(), key=lambda each: len(world.keyframes_of(each)), default=0)
    _write_ply(folder / "map.ply", world.positions[landmarks[landmark_maps == largest]])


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
