"""The calibration of a bag's cameras: from a file, or else from its `CameraInfo` messages."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.errors import InputError
from testbed.sequences.bags.bag import Bag
from testbed.sequences.bags.topics import info_topic
from testbed.sequences.bags.transforms import StaticTransforms
from testbed.sequences.calibration import (
    Calibration,
    find_calibration,
    from_camera_info,
    missing_calibration,
    stereo_pair,
)

_SAME_VIEW = 0.02  # of the image's size; a RealSense's colour and depth cameras differ by over 0.1
_SAME_CALIBRATION = 0.002


def first_calibration(bag: Bag, topic: str, folders: list[Path], given: Path | None) -> Calibration:
    """The given file's, or else that of a file in one of the folders, or else the bag's own."""
    found = find_calibration(folders, given)
    if found is None:
        if (own := _camera_info(bag, topic)) is None:
            raise missing_calibration(
                bag.path, f"a CameraInfo beside {topic}, a file beside the bag"
            )
        return own
    with suppress(InputError):  # an uncalibrated camera's driver publishes zeros
        own = None if given else _camera_info(bag, topic)
        if own and _difference(own.camera, found.camera) > _SAME_CALIBRATION:
            note = (
                f"{found.source} is used as the calibration, and {own.source} differs from it; "
                "move the file away to use the bag's own"
            )
            return replace(found, warnings=(*found.warnings, note))
    return found


def with_right_camera(bag: Bag, calibration: Calibration, left: str, right: str) -> Calibration:
    """With the bag's right camera, placed by its projection matrix or else by `/tf_static`."""
    if calibration.right or info_topic(bag, left) == info_topic(bag, right):
        return calibration
    ours, theirs = _camera_info(bag, left), _camera_info(bag, right)
    if ours is None or theirs is None:
        return calibration
    try:
        return replace(calibration, right=stereo_pair(ours, theirs).right)
    except InputError:
        frames = (bag.first(topic).header.frame_id for topic in (left, right))
        if (left_from_right := StaticTransforms(bag).between(*frames)) is None:
            raise
        return replace(calibration, right=RightCamera(theirs.camera, left_from_right))


def check_registered(bag: Bag, camera: Camera, image: str, depth: str) -> list[str]:
    """Refuse depth that is seen by another camera than the images, and warn of a doubt."""
    advice = "depth must be registered (aligned) to the images, as in aligned_depth_to_color"
    frames = [bag.first(topic).header.frame_id.strip("/") for topic in (image, depth)]
    if frames[0] == frames[1] != "0":  # RealSense's own recorder calls every frame 0
        return []
    with_info = info_topic(bag, depth) != info_topic(bag, image)
    if with_info and (own := _camera_info(bag, depth)):
        if _difference(own.camera, camera) > _SAME_VIEW:
            raise InputError(f"{own.source}: is of another camera than {image}; {advice}")
        return []
    return [
        f"{bag.path}: {depth} is in the frame {frames[1]!r}, {image} in {frames[0]!r}; {advice}"
    ]


def _camera_info(bag: Bag, image: str) -> Calibration | None:
    if (topic := info_topic(bag, image)) is None:
        return None
    message = bag.first(topic)
    fields = {key: x for key, x in vars(message).items() if key not in ("header", "__msgtype__")}
    values = {key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in fields.items()}
    rectified = bool(re.search(r"(?<![a-z])rect", image))
    return from_camera_info(
        values | {"roi": vars(message.roi)}, f"{bag.path}, {topic}", None, rectified
    )


def _difference(first: Camera, second: Camera) -> float:
    """The largest difference of focal length and principal point, as a share of the size."""

    def shares(camera: Camera, sized: Camera) -> list[float]:
        width, height = sized.width or 1, sized.height or 1
        return [camera.fx / width, camera.fy / height, camera.cx / width, camera.cy / height]

    ours = shares(first, first if first.width else second)
    theirs = shares(second, second if second.width else first)
    return float(np.abs(np.subtract(ours, theirs)).max())
