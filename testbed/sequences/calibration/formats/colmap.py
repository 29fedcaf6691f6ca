"""COLMAP's `cameras.txt`: a row for each camera, of its id, model, width, height and values."""

from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import ROWS, Document, Entries
from testbed.sequences.calibration.model import Calibration

_VALUES = {
    "SIMPLE_PINHOLE": "f cx cy",
    "PINHOLE": "fx fy cx cy",
    "SIMPLE_RADIAL": "f cx cy k1",
    "RADIAL": "f cx cy k1 k2",
    "OPENCV": "fx fy cx cy k1 k2 p1 p2",
    "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6",
    "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
    "RADIAL_FISHEYE": "f cx cy k1 k2",
    "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
}
_ORIGIN_PX = 0.5  # COLMAP's (0, 0) is the corner of the first pixel, and ours is its centre


def matches(document: Document) -> bool:
    first = document.entries.get(ROWS, {}).get("row 1", [])
    return len(first) > 1 and first[1][0].isalpha()


def read(document: Document) -> Calibration:
    rows = Document(document.source, document.entries[ROWS])
    _, name, *cells = rows.value("row 1")
    if name.upper() not in _VALUES:
        raise model.unsupported(rows, "row 1", name)
    keys = ["width", "height", *_VALUES[name.upper()].split()]
    if len(cells) != len(keys):
        raise rows.error("row 1", f"has {len(cells)} numbers after {name}, not {' '.join(keys)}")
    named = Entries()
    for key, cell in zip(keys, cells, strict=True):
        named.add(key, cell, document.entries[ROWS].lines["row 1"])
    values = Document(document.source, named)
    fx, fy = map(values.number, ("f", "f") if "f" in values else ("fx", "fy"))
    camera = model.make_camera(
        values,
        keys[2],
        (fx, fy, values.number("cx") - _ORIGIN_PX, values.number("cy") - _ORIGIN_PX),
        model.read_size(values, "width", "height"),
        model.read_named_terms(values, "equidistant" if "FISHEYE" in name.upper() else "radtan"),
    )
    count = len({tuple(row[1:]) for row in rows.entries.values()})
    warning = (
        f"{document.source} holds {count} different cameras, and the first is used. "
        "COLMAP fits one to all images with --ImageReader.single_camera 1."
    )
    return Calibration(document.source, camera, warnings=(warning,) if count > 1 else ())
