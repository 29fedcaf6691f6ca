"""A list of `cameras`, as the ADVIO dataset and maplab write it."""

from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import Document
from testbed.sequences.calibration.model import Calibration


def matches(document: Document) -> bool:
    cameras = document.entries.get("cameras")
    return isinstance(cameras, list) and any(
        isinstance(each, dict) and "camera" in each for each in cameras
    )


def read(document: Document) -> Calibration:
    cameras = document.items("cameras")
    first, *others = (
        _read_camera_entry(cameras.section(number)) for number in list(cameras.entries)[:2]
    )
    has_extrinsics = others and others[0].body_from_camera is not None
    return model.stereo_pair(first, others[0]) if has_extrinsics else first


def _read_camera_entry(entry: Document) -> Calibration:
    values, distortion = entry.section("camera"), model.UNDISTORTED
    if (name := values.word("type", "pinhole")) != "pinhole":
        raise model.unsupported(values, "type", name)
    if "distortion" in values:
        terms = values.section("distortion")
        distortion = model.read_distortion(terms, "parameters", terms.word("type", ""), "type")
    size = model.read_size(values, "image_width", "image_height")
    camera = model.make_camera(
        values, "intrinsics", values.numbers("intrinsics", 4), size, distortion
    )
    body_from_camera = model.read_pose(entry, "T_B_C") if "T_B_C" in entry else None
    return Calibration(entry.source, camera, body_from_camera)
