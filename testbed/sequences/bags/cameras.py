"""Gives each of a bag's cameras its own calibration: a file's, or else its `CameraInfo`."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from slam_core.sensors.rig import RightCamera
from testbed.errors import InputError
from testbed.sequences.bags import topics
from testbed.sequences.bags.bag import Bag
from testbed.sequences.bags.images import check_decodable
from testbed.sequences.bags.topics import Topics
from testbed.sequences.calibration import (
    Calibration,
    from_camera_info,
    missing_calibration,
    ownership,
    stereo_pair,
)
from testbed.sequences.calibration.ownership import camera_of, is_rectified
from testbed.sequences.recording import Request
from testbed.sequences.views import SAME_VIEW, is_aligned, view_difference

_SAME_CALIBRATION = 0.002
_UNREGISTERED = "depth must be registered (aligned) to the images, as in aligned_depth_to_color"


def choose_cameras(
    bag: Bag, file: Calibration | None, request: Request
) -> tuple[Topics, Calibration]:
    """The topics of the images, and their calibration. A file decides which topics are read."""
    owners = _owners(bag, file) if file else []
    present = [topic for topic in owners if topic]
    chosen = topics.camera_topics(bag, request, present)
    for topic in filter(None, (chosen.image, chosen.second)):
        check_decodable(bag.first(topic), f"{bag.path}, {topic}")
    right = chosen.second if request.uses.right else None
    calibration = None
    if file:
        try:
            calibration = _from_file(bag, file, owners, chosen.image, right, request)
        except InputError as error:  # one that only lies beside the bag gives way to CameraInfo
            if request.calibration or _usable_info(bag, chosen.image) is None:
                raise
            chosen.notes.append(f"{str(error).partition(';')[0]}, and is not used")
    if (calibration := calibration or camera_info(bag, chosen.image)) is None:
        expected = f"a CameraInfo beside {chosen.image}, a file beside the bag"
        raise missing_calibration(bag.path, expected)
    if right:
        calibration = _with_right_camera(bag, calibration, chosen.image, right)
    elif chosen.second:
        calibration = _with_depth_camera(bag, calibration, chosen.image, chosen.second)
    return chosen, calibration


def camera_info(bag: Bag, image: str) -> Calibration | None:
    """The calibration that is published beside a topic of images."""
    if (found := bag.camera_info(image)) is None:
        return None
    return from_camera_info(found[1], f"{bag.path}, {found[0]}", is_rectified(image))


def _usable_info(bag: Bag, image: str) -> Calibration | None:
    with suppress(InputError):  # an uncalibrated camera's driver publishes zeros
        return camera_info(bag, image)
    return None


def _owners(bag: Bag, file: Calibration) -> list[str | None]:
    """The bag's topic for each of a file's cameras: by its name, or else by its numbers."""
    images = topics.cameras_of(bag)
    owners: list[str | None] = []
    for camera in ownership.cameras_in(file):
        named = [topic for topic in images if ownership.names_camera(camera.topic, topic)]
        alike = [x for x in named if is_rectified(x) == is_rectified(camera.topic or "")]
        exact = [x for x in alike if x.strip("/") == (camera.topic or "").strip("/")]
        fitting = topics.least_processed(exact or alike or named)
        owners.append(fitting[0] if len(fitting) == 1 else None)
    if any(owners):
        return owners
    fits = {
        topic: view_difference(own.camera, file.camera) < SAME_VIEW
        for topic in images
        if (own := _usable_info(bag, topic))
    }
    fitting = topics.least_processed([topic for topic in topics.lefts(images) if fits.get(topic)])
    return [*fitting] if len(fitting) == 1 and not all(fits.values()) else []


def _from_file(
    bag: Bag,
    file: Calibration,
    owners: list[str | None],
    left: str,
    right: str | None,
    request: Request,
) -> Calibration:
    """The file's cameras for two topics. Refuses a file that is of other cameras."""
    cameras, present, notes = ownership.cameras_in(file), list(filter(None, owners)), []
    by_name = any(ownership.names_camera(x.topic, topic) for x in cameras for topic in present)
    for topic in filter(None, (left, right if by_name and len(present) > 1 else None)):
        same = (
            camera_of(x) == camera_of(topic) and is_rectified(x) == is_rectified(topic)
            for x in present
        )
        if present and not any(same):
            own = _usable_info(bag, topic)
            if by_name or (own and view_difference(own.camera, file.camera) > SAME_VIEW):
                raise ownership.belongs_elsewhere(file, " and ".join(present), topic)
    calibration = ownership.for_topics(file, left, right)
    if named := calibration.topic:
        others = {camera_of(x) for x in topics.cameras_of(bag)} - {
            camera_of(left),
            camera_of(right or left),
        }
        if is_rectified(named) != is_rectified(left) if by_name else others:
            notes.append(
                f"{file.source}: is of {named}, which the bag lacks, and is used for {left}; "
                "that is right only if they are the same images"
            )
    right_camera = calibration.right and calibration.right.camera
    tolerance = SAME_VIEW if request.calibration else _SAME_CALIBRATION
    for image, camera in ((left, calibration.camera), (right, right_camera)):
        own = _usable_info(bag, image) if image and not file.modes else None
        if own and camera and view_difference(own.camera, camera) > tolerance:
            notes.append(
                f"{file.source} is used as the calibration, and {own.source} differs from it "
                f"(fx {camera.fx:.5g} and {own.camera.fx:.5g}); without it the bag's is used"
            )
    return replace(calibration, warnings=(*calibration.warnings, *notes))


def _with_right_camera(bag: Bag, calibration: Calibration, left: str, right: str) -> Calibration:
    """Adds the right camera, with extrinsics from its projection or the static transforms."""
    if calibration.right:
        return calibration
    ours, theirs = camera_info(bag, left), camera_info(bag, right)
    if ours is None or theirs is None or ours.source == theirs.source:
        return calibration
    try:
        return replace(calibration, right=stereo_pair(ours, theirs).right)
    except InputError:
        if (left_from_right := bag.between(bag.frame_of(left), bag.frame_of(right))) is None:
            raise
        return replace(calibration, right=RightCamera(theirs.camera, left_from_right))


def _with_depth_camera(bag: Bag, calibration: Calibration, image: str, depth: str) -> Calibration:
    """Adds the depth camera if it is another than the images'. Its place must be known."""
    frames = bag.frame_of(image), bag.frame_of(depth)
    ours, theirs = _usable_info(bag, image) or calibration, _usable_info(bag, depth)
    if frames[0] == frames[1] and (theirs is None or is_aligned(depth)):
        return calibration
    if theirs is None or (theirs.source == ours.source and frames[0] != frames[1]):
        doubt = f"{bag.path}: {depth} is in the frame {frames[1]!r}, {image} in {frames[0]!r}"
        return replace(calibration, warnings=(*calibration.warnings, f"{doubt}; {_UNREGISTERED}"))
    pose = np.eye(4) if frames[0] == frames[1] else bag.between(*frames)
    same_view = view_difference(theirs.camera, ours.camera) < SAME_VIEW
    if same_view and (pose is None or np.allclose(pose, np.eye(4))):
        return calibration
    if pose is None:
        raise InputError(
            f"{theirs.source}: is of another camera than {image}, and no /tf_static says where "
            f"that sits; {_UNREGISTERED}"
        )
    return replace(calibration, depth=RightCamera(theirs.camera, pose))
