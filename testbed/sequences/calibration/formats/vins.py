"""VINS-Mono's settings, and VINS-Fusion's, which name a file for each camera."""

from dataclasses import replace
from pathlib import Path

from slam_core.sensors.camera import Camera
from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import Document, read_document
from testbed.sequences.calibration.model import Calibration

_UNKNOWN_EXTRINSICS = 2  # of estimate_extrinsic: any pose in the file is a placeholder


def matches(document: Document) -> bool:
    return bool(document.first("model_type", "cam0_calib"))


def read(document: Document) -> Calibration:
    first = _read_camera_entry(document, 0)
    if "cam1_calib" in document and document.number("num_of_cam", 2) > 1:
        second = _read_camera_entry(document, 1)
        first = first if second.body_from_camera is None else model.stereo_pair(first, second)
    estimate = document.number("estimate_extrinsic", 0)
    if estimate == _UNKNOWN_EXTRINSICS or not document.number("imu", 1):
        return replace(first, body_from_camera=None)
    guess = (
        f"{document.source}: VINS would refine the camera's place on the IMU; it is used as it is."
    )
    return replace(
        first,
        time_shift_s=document.number("td", 0.0),
        noise=model.read_noise_keys(document, "gyr_n", "gyr_w", "acc_n", "acc_w"),
        noise_is_discrete=True,
        imu_topic=document.text("imu_topic"),
        warnings=(guess,) if estimate else (),
    )


def camera_files(document: Document) -> dict[str, Path]:
    """The files that VINS-Fusion's settings name, by key."""
    keys = [key for key in ("cam0_calib", "cam1_calib") if key in document]
    return {key: Path(document.source).parent / str(document.value(key)) for key in keys}


def _read_camera_entry(document: Document, number: int) -> Calibration:
    own, body_from_camera = document, None
    if path := camera_files(document).get(key := f"cam{number}_calib"):
        if not path.is_file():
            raise document.error(key, f"names {path}, which is missing")
        own = read_document(path)
    if f"body_T_cam{number}" in document:
        body_from_camera = model.read_pose(document, f"body_T_cam{number}")
    elif number == 0 and "extrinsicRotation" in document:
        body_from_camera = model.read_pose(document, "extrinsicRotation", "extrinsicTranslation")
    topic = document.text(f"image{number}_topic", *["image_topic"][number:])
    return Calibration(document.source, _camera(own), body_from_camera, topic=topic)


def _camera(document: Document) -> Camera:
    name = document.word("model_type", "pinhole")
    if name not in ("pinhole", "kannala_brandt"):
        raise model.unsupported(document, "model_type", name)
    projection = document.section("projection_parameters")
    if name == "pinhole":
        keys = ("fx", "fy", "cx", "cy")
        distortion = model.read_named_terms(document.section("distortion_parameters"), "radtan")
    else:  # k2 to k5 here are the k1 to k4 of everyone else
        keys = ("mu", "mv", "u0", "v0")
        terms = projection if "k2" in projection else document.section("distortion_parameters")
        distortion = "equidistant", tuple(map(terms.number, ("k2", "k3", "k4", "k5")))
    size = model.read_size(document, "image_width", "image_height")
    return model.make_camera(projection, keys[0], map(projection.number, keys), size, distortion)
