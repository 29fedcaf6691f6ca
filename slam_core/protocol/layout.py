"""Payloads as msgpack maps of little-endian arrays.

Unpacking checks every type, shape and value, and raises `MessageError` on anything else.
"""

from collections.abc import Collection, Mapping
from typing import Any

import msgpack
import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError

MAX_MAGNITUDE = 1e12  # of any number; far above times since 1970 and any distance
_COUNT = np.dtype("<u4")
_WIRE_KEYS = {  # fields that travel under another name
    "gravity_aligned": "metric",
    "landmark_ids": "names",
    "reference_landmarks": "sounded_landmarks",
    "reference_distances": "sounded_distances",
}

# For each field, its type and its shape; a letter is a length that fields must agree on.
Layout = Mapping[str, tuple[str, tuple[int | str, ...]]]


def pack(layout: Layout, values: Mapping[str, object]) -> bytes:
    """A field whose value is None is left out, and one that is bytes goes as it is."""
    packed = {}
    for name, (kind, _) in layout.items():
        if (value := values[name]) is not None:
            data = value if isinstance(value, bytes) else np.asarray(value).astype(kind).tobytes()
            packed[_WIRE_KEYS.get(name, name)] = data
    return bytes(msgpack.packb(packed))


def unpack(
    what: str, layout: Layout, payload: bytes, optional: Collection[str] = ()
) -> dict[str, Any]:
    """The payload's fields, scalars as Python numbers. Only `optional` ones may be missing."""
    try:
        packed = msgpack.unpackb(payload, max_map_len=len(layout), max_array_len=0)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise MessageError(f"{what}: not readable ({error})") from error
    if isinstance(packed, dict):
        layout = {name: layout[name] for name in layout if name in packed or name not in optional}
    keys = {name: _WIRE_KEYS.get(name, name) for name in layout}
    if not isinstance(packed, dict) or packed.keys() != set(keys.values()):
        raise MessageError(f"{what}: its fields are not {', '.join(keys.values())}")
    arrays: dict[str, Any] = {}
    lengths: dict[int | str, int] = {}
    for name, (kind, shape) in layout.items():
        sizes = [lengths.get(size, -1) if isinstance(size, str) else size for size in shape]
        try:
            array = np.frombuffer(packed[keys[name]], dtype=kind).reshape(sizes)
        except (ValueError, TypeError) as error:
            raise MessageError(f"{what}: {name} has the wrong type or size") from error
        lengths.update(zip(shape, array.shape, strict=True))
        array = _widened(what, name, array)
        arrays[name] = array if shape else array.item()
    return arrays


def _widened(what: str, name: str, array: Array) -> Array:
    if array.dtype.kind != "f":
        return array.astype(np.int64) if array.dtype == _COUNT else array
    # Checked before it is widened, which warns of a signalling NaN.
    if np.count_nonzero(np.isfinite(array)) == array.size:
        array = array.astype(float)
        if not np.count_nonzero(abs(array) > MAX_MAGNITUDE):
            return array
    raise MessageError(f"{what}: {name} holds a number that is out of range")


def require_rigid(what: str, *stacks: Array) -> None:
    """Refuse poses that are not a rotation and a translation."""
    for poses in stacks:  # Most are one pose, for which NumPy's calls would cost the most.
        for a, b, c, _, d, e, f, _, g, h, i, _, *last, one in poses.reshape(-1, 16).tolist():
            lengths = a * a + b * b + c * c, d * d + e * e + f * f, g * g + h * h + i * i
            products = a * d + b * e + c * f, a * g + b * h + c * i, d * g + e * h + f * i
            if (
                max(max(lengths) - 1, 1 - min(lengths), *map(abs, products)) > 1e-3
                or a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g) < 0
                or max(abs(one - 1), *map(abs, last)) > 1e-6
            ):
                raise MessageError(f"{what}: a pose is not a rotation and a translation")
