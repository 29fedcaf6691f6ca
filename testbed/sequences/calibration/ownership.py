"""Which of a file's cameras is the one that took some images: by its topic, or by its size."""

import re
from contextlib import suppress
from dataclasses import replace

from testbed.errors import InputError
from testbed.sequences.calibration.model import Calibration, stereo_pair

# Two topics that differ in one of these are of different cameras, whatever else they are called.
_TELLING_WORDS = (
    r"(colou?r|rgb|infra(?:red)?_?\d?|ir\d?|fisheye_?\d?)",
    r"(left|right)",
    r"(cam_?\d)",
)


def camera_of(topic: str) -> str:
    """A topic of images without the ending that says in which form they are published."""
    return re.sub(r"(/image(/data|(_(raw|rect|mono|color))*))?(/compressed(Depth)?)?$", "", topic)


def is_rectified(topic: str) -> bool:
    """Whether ROS's naming says that a topic's images are rectified."""
    return bool(re.search(r"(?<![a-z])rect", topic))


def names_camera(named: str | None, topic: str) -> bool:
    """Whether a calibration's topic is of a topic's camera, which may be in a further namespace."""
    ours, theirs = (camera_of(f"/{each.strip('/')}") for each in (topic, named or ""))
    return bool(named) and (ours.endswith(theirs) if theirs else not ours)


def names_another(named: str | None, topic: str) -> bool:
    """Whether the names alone show two cameras: colour and infrared, left and right, or numbers."""

    def word(pattern: str, name: str) -> str:
        found = re.findall(rf"(?<![a-z]){pattern}(?![a-z\d])", camera_of(name).lower())
        plain = re.sub("colou?r", "rgb", re.sub("infra(red)?", "ir", "".join(found[-1:])))
        return plain.replace("_", "")

    pairs = ((word(pattern, named or ""), word(pattern, topic)) for pattern in _TELLING_WORDS)
    return any(
        not (first.startswith(second) or second.startswith(first)) for first, second in pairs
    )


def cameras_in(calibration: Calibration) -> tuple[Calibration, ...]:
    """Each camera that a file describes, in its order."""
    return calibration.cameras or (calibration,)


def for_topics(calibration: Calibration, left: str, right: str | None) -> Calibration:
    """The calibration with the cameras of these topics as its first and its right one.

    A camera whose topic the file does not name is taken by its place in the file, unless the names
    show that it is another.
    """
    cameras = cameras_in(calibration)

    def index_of(topic: str, usual: int) -> int:
        named = (i for i, each in enumerate(cameras) if names_camera(each.topic, topic))
        index = next(named, usual)
        if index < len(cameras) and names_another(cameras[index].topic, topic):
            raise belongs_elsewhere(calibration, str(cameras[index].topic), topic)
        return index

    first = index_of(left, 0)
    second = index_of(right, first + 1) if right else first + 1
    if (first, second) == (0, 1):
        return calibration
    ours, paired = cameras[first], None
    with suppress(InputError, IndexError):  # a run that needs a right camera says that it has none
        paired = stereo_pair(ours, cameras[second]).right
    return replace(
        calibration,
        camera=ours.camera,
        topic=ours.topic,
        right=paired,
        body_from_camera=None if calibration.body_from_camera is None else ours.body_from_camera,
        time_shift_s=ours.time_shift_s or calibration.time_shift_s,
    )


def belongs_elsewhere(calibration: Calibration, owner: str, topic: str) -> InputError:
    """The error for a calibration that is another camera's."""
    return InputError(
        f"{calibration.source}: is the calibration of {owner}, not of {topic}; give that camera's "
        "own, choose the other camera, or correct the topic in the file"
    )


def for_size(calibration: Calibration, width: int, height: int) -> Calibration:
    """Of a file with a section for each resolution, the one for single or side-by-side images."""
    for mode in calibration.modes:
        if height == mode.camera.height and width in (mode.camera.width, 2 * mode.camera.width):
            return replace(calibration, camera=mode.camera, right=mode.right)
    if calibration.modes:
        sizes = ", ".join(f"{x.camera.width}x{x.camera.height}" for x in calibration.modes)
        raise InputError(
            f"{calibration.source}: has no section for the image size {width}x{height}, "
            f"only for {sizes}"
        )
    return calibration
