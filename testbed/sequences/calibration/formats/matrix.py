"""Bare numbers: a camera matrix of 3x3 (phone scanners) or 4x4 (ScanNet), or ETH3D's one row."""

import numpy as np

from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import ROWS, Document
from testbed.sequences.calibration.model import Calibration


def matches(document: Document) -> bool:
    lengths = [len(row) for row in document.entries.get(ROWS, {}).values()]
    return lengths in ([4], [3] * 3, [4] * 4)


def read(document: Document) -> Calibration:
    rows = list(document.entries[ROWS].values())
    key = "the row" if len(rows) == 1 else "the matrix"
    values = Document(document.source, {key: rows})
    if len(rows) == 4:
        matrix = values.numbers(key, 16).reshape(4, 4)
        if (matrix[3] != np.eye(4)[3]).any() or matrix[:3, 3].any():
            raise values.error(key, "seems to be a pose or a projection, not a camera matrix")
        values = Document(document.source, {key: matrix[:3, :3]})
    intrinsics = values.numbers(key, 4) if len(rows) == 1 else model.read_matrix(values, key)
    camera = model.make_camera(values, key, intrinsics, (0, 0), model.UNDISTORTED)
    warning = f"{document.source} gives no distortion, so the images are taken to have none."
    return Calibration(document.source, camera, warnings=(warning,))
