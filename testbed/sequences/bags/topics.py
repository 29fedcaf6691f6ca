"""Chooses a bag's topics: those that were named, or else the only ones that fit."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

from testbed.errors import InputError
from testbed.sequences.bags.bag import Bag
from testbed.sequences.bags.images import decode_message, encoding_of
from testbed.sequences.calibration.ownership import camera_of, is_rectified
from testbed.sequences.recording import Request
from testbed.sequences.views import prefer_aligned

_IMAGES = ("Image", "CompressedImage")
_POSES = ("PoseStamped", "PoseWithCovarianceStamped", "TransformStamped", "Odometry")
_RIGHT_OF = (
    ("left", "right"),
    (r"(cam(?:era)?_?)0", r"\g<1>1"),
    (r"((?:infra|infrared|fisheye)_?)1", r"\g<1>2"),
)
# Beside another camera these are not the first: a depth camera's infrared, and cam2 and so on.
_SECONDARY_CAMERA = re.compile(r"infra|/ir(/|$)|cam_?[1-9]", re.IGNORECASE)
_TRUTH = re.compile(r"truth|(?<![a-z])gt(?![a-z])|mocap|vicon|optitrack|vrpn|qualisys|leica", re.I)
_HALF_OF_IMU = re.compile("gyro?(scope)?|acc(el(erometer)?)?", re.IGNORECASE)
_MAX_LISTED = 12


@dataclass
class Topics:
    """The topics to read, and notes on those that were passed over."""

    image: str
    second: str | None = None
    notes: list[str] = field(default_factory=list)


def check_has_images(bag: Bag) -> None:
    """Refuse a bag without images that can be read."""
    if bag.of_kind(*_IMAGES):
        return
    for topic in bag.topics:
        if re.search("image|video|ffmpeg|theora", topic.kind, re.IGNORECASE):
            raise InputError(
                f"{bag.path}: has no images of ROS's types: {topic.name} holds {topic.kind}; "
                "republish it as sensor_msgs/Image or CompressedImage"
            )
    raise InputError(f"{bag.path}: has no images; its topics are {_listed(_all(bag))}")


def cameras_of(bag: Bag) -> list[str]:
    """The topics of images that are not depth."""
    images = bag.of_kind(*_IMAGES)
    return [name for name in images if not _is_depth(bag, name, alone=len(images) == 1)]


def lefts(cameras: list[str]) -> list[str]:
    """The topics that are not the right one of a pair."""
    rights = {_right_of(name, cameras) for name in cameras}
    return [name for name in cameras if name not in rights]


def camera_topics(bag: Bag, request: Request, calibrated: list[str]) -> Topics:
    """The first camera's topic, and that of the right or depth images if the sensor uses them.

    `calibrated` are the topics of a calibration file's cameras, which come before other defaults.
    """
    cameras = cameras_of(bag)
    named_second = request.right_topic and _named(bag, request.right_topic, _IMAGES, "right")
    firsts = [name for name in lefts(cameras) if name != named_second]
    if request.image_topic:
        topics = Topics(_named(bag, request.image_topic, _IMAGES, "image"))
    else:
        fitting = (
            calibrated[:1]
            or [name for name in firsts if request.uses.right and _right_of(name, cameras)]
            or [name for name in firsts if not _SECONDARY_CAMERA.search(name)]
            or firsts
        )
        topics = Topics(_only_candidate(bag, least_processed(fitting), "image"))
    if request.uses.right:
        by_name = _right_of(topics.image, cameras)
        following = dict(pairwise(calibrated)).get(topics.image)
        topics.second = named_second or (by_name if by_name in calibrated else following or by_name)
    elif request.uses.depth and request.depth_topic:
        topics.second = _named(bag, request.depth_topic, _IMAGES, "depth")
    elif request.uses.depth and (depths := [x for x in bag.of_kind(*_IMAGES) if x not in cameras]):
        with suppress(InputError):
            depths = [x for x in depths if bag.frame_of(x) == bag.frame_of(topics.image)] or depths
        topics.second = _only_candidate(bag, least_processed(prefer_aligned(depths)), "depth")
    used = {camera_of(name) for name in (topics.image, topics.second) if name}
    others = [name for name in firsts if camera_of(name) not in used]
    if others and not request.image_topic:
        topics.notes.append(
            f"{bag.path}: {topics.image} is used and not {_listed(others)}; --image-topic chooses"
        )
    return topics


def second_expected(bag: Bag, request: Request) -> str:
    """Where the right or depth images could be named."""
    option = "--right-topic" if request.uses.right else "--depth-topic"
    return f"one of {_listed(bag.of_kind(*_IMAGES))}, named with {option}"


def imu_topics(bag: Bag, named: str | None) -> list[str]:
    """No topic, the IMU's, or the gyroscope's and the accelerometer's where they are apart."""
    found = bag.of_kind("Imu")
    gyroscopes, accelerometers = _matching(found, "gyr"), _matching(found, "acc")
    apart = set(gyroscopes) ^ set(accelerometers)
    if named:
        chosen = _named(bag, named, ("Imu",), "imu")
        if chosen not in apart:
            return [chosen]
    elif whole := [name for name in found if name not in apart]:
        # A filter republishes `data_raw` as `data`, with an orientation that we do not use.
        return [_only_candidate(bag, [name for name in whole if f"{name}_raw" not in whole], "imu")]
    elif found:
        chosen = _only_candidate(bag, gyroscopes or accelerometers, "imu")
    else:
        return []
    device = _HALF_OF_IMU.sub("", chosen)
    pair = [name for name in apart if _HALF_OF_IMU.sub("", name) == device]
    return sorted(pair, key=lambda name: name not in gyroscopes)


def truth_topic(bag: Bag, named: str | None, has_file: bool) -> tuple[str | None, list[str]]:
    """The ground truth's topic, and warnings. Only a topic named like ground truth is taken
    unasked."""
    if named:
        return _named(bag, named, _POSES, "truth"), []
    poses = bag.of_kind(*_POSES)
    likely = [name for name in poses if _TRUTH.search(name)]
    if len(likely) == 1 and not has_file:
        return likely[0], []
    if unused := likely or ([] if has_file else poses):
        return None, [
            f"{bag.path}: not used: the poses in {_listed(unused)}; "
            "name the ground truth with --truth-topic"
        ]
    points = [name for name in bag.of_kind("PointStamped") if _TRUTH.search(name)]
    if points and not has_file:
        return None, [
            f"{bag.path}: not used: {_listed(points)}, which has positions but no orientations; "
            "put a groundtruth.txt beside the bag"
        ]
    return None, []


def _all(bag: Bag) -> list[str]:
    return [topic.name for topic in bag.topics]


def _matching(names: list[str], pattern: str) -> list[str]:
    return [name for name in names if re.search(pattern, name, re.IGNORECASE)]


def _is_depth(bag: Bag, name: str, alone: bool) -> bool:
    """Whether a topic holds depth. Its pixels decide: colour topics may be named `depth` too."""
    named = "depth" in name.lower()
    try:
        message = bag.first(name)
    except InputError:  # it stops a run only if it is the topic that is read
        return named
    if (image := decode_message(message, grey=False)) is None:
        return named
    if image.ndim > 2 or image.itemsize == 1:
        return False
    may_be_grey = alone or re.search(r"infra|/ir(/|$)", name, re.IGNORECASE)
    return named or image.dtype.kind == "f" or (encoding_of(message) == "16uc1" and not may_be_grey)


def _right_of(name: str, cameras: list[str]) -> str | None:
    names = (re.sub(left, right, name, flags=re.IGNORECASE).lower() for left, right in _RIGHT_OF)
    others = {other.lower(): other for other in cameras if other != name}
    return next((others[each] for each in names if each in others), None)


def least_processed(names: list[str]) -> list[str]:
    """Each camera's least processed topic: raw before compressed before rectified."""
    ranked = sorted(names, key=lambda x: (is_rectified(x), "compressed" in x, "raw" not in x))
    return sorted({camera_of(name): name for name in reversed(ranked)}.values())


def _named(bag: Bag, name: str, kinds: tuple[str, ...], role: str) -> str:
    fitting = bag.of_kind(*kinds)
    if found := [each for each in fitting if each.strip("/") == name.strip("/")]:
        return found[0]
    raise InputError(
        f"{bag.path}: --{role}-topic is {name}, but the topics with {' or '.join(kinds)} messages "
        f"are: {_listed(fitting)}"
    )


def _only_candidate(bag: Bag, names: list[str], role: str) -> str:
    if len(names) != 1:
        raise InputError(
            f"{bag.path}: name the {role} topic with --{role}-topic; it has "
            + (_listed(names) if names else f"only {_listed(_all(bag))}")
        )
    return names[0]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return (", ".join(names[:_MAX_LISTED]) or "none") + more
