"""Checks stored arrays before any kernel indexes with them."""

from collections.abc import Mapping

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import SlamError

# For each array its kinds of number, as NumPy's letters, and its shape. A word in a shape is a
# length that all arrays with that word share.
Shapes = Mapping[str, tuple[str, tuple[int | str, ...]]]
_LARGEST = np.float64(1e15)  # the square of such a number still fits single precision


def check_shapes(arrays: Mapping[str, Array], shapes: Shapes) -> dict[str, int]:
    """Check the arrays' shapes, types and numbers; return the named lengths. Raises SlamError."""
    lengths: dict[str, int] = {}
    for name, (kinds, shape) in shapes.items():
        if name not in arrays:
            raise SlamError(f"it has no array {name}")
        array = arrays[name]
        wanted = [
            lengths.setdefault(size, found) if isinstance(size, str) else size
            for size, found in zip(shape, array.shape, strict=False)
        ]
        if array.ndim != len(shape) or list(array.shape) != wanted:
            raise SlamError(f"{name} has the shape {array.shape}, which does not fit {shape}")
        if array.size and array.dtype.kind not in kinds:
            raise SlamError(f"{name} cannot be of the type {array.dtype}")
        if array.dtype.kind == "f":
            _refuse(name, ~(np.abs(array) < _LARGEST), "a number that is not finite, or too large")
    return lengths


def check_range(name: str, values: Array, end: int, begin: int = 0) -> None:
    """Raises SlamError unless all values are from `begin` and below `end`."""
    _refuse(name, (values < begin) | (values >= end), f"a number outside {begin} to {end - 1}")


def check_rigid(name: str, poses: Array) -> None:
    """Raises SlamError unless all are rotations with shifts."""
    rotations = poses[:, :3, :3]
    is_rigid = np.isclose(rotations @ rotations.mT, np.eye(3), atol=1e-4).all(axis=(1, 2))
    is_rigid &= np.isclose(poses[:, 3], (0, 0, 0, 1)).all(axis=1)
    is_rigid &= np.linalg.det(rotations.astype(float)) > 0
    _refuse(name, ~is_rigid, "a matrix that is not a rigid pose")


def _refuse(name: str, wrong: Array, fault: str) -> None:
    if wrong.any():
        raise SlamError(f"{name} holds {fault}, in row {np.argwhere(wrong)[0, 0]}")
