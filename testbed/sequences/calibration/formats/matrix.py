"""A camera matrix alone, as three rows of three numbers, which phone scanners write."""

from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import ROWS, Document
from testbed.sequences.calibration.model import Calibration


def matches(document: Document) -> bool:
    return [len(row) for row in document.entries.get(ROWS, {}).values()] == [3, 3, 3]


def read(document: Document) -> Calibration:
    values = Document(document.source, {"the matrix": list(document.entries[ROWS].values())})
    intrinsics = model.read_matrix(values, "the matrix")
    camera = model.make_camera(values, "the matrix", intrinsics, (0, 0), model.UNDISTORTED)
    warning = f"{document.source} gives no distortion, so the images are taken to have none."
    return Calibration(document.source, camera, warnings=(warning,))
