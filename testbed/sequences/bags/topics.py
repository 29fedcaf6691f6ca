"""Chooses a bag's topics: those that were named, or else the only ones that fit."""

import re
from dataclasses import dataclass, field

from testbed.errors import InputError
from testbed.sequences.bags.bag import Bag
from testbed.sequences.bags.images import decode_message, encoding_of
from testbed.sequences.recording import Request

_IMAGES = ("Image", "CompressedImage")
_POSES = ("PoseStamped", "PoseWithCovarianceStamped", "TransformStamped", "Odometry")
_RIGHT_OF = (
    ("left", "right"),
    (r"(cam(?:era)?_?)0", r"\g<1>1"),
    (r"((?:infra|infrared|fisheye)_?)1", r"\g<1>2"),
)
# Beside another camera these are not the first: a depth camera's infrared, and cam2 and so on.
_SECONDARY_CAMERA = re.compile(r"infra|/ir(/|$)|cam_?[1-9]", re.IGNORECASE)
# What follows a camera's name in a topic, for each way in which its images are published.
_VARIANT = re.compile(r"(/image(_(raw|rect|mono|color))*)?(/compressed(Depth)?)?$")
_TRUTH = re.compile(r"truth|(?<![a-z])gt(?![a-z])|mocap|vicon|optitrack|vrpn|qualisys|leica", re.I)
_HALF_OF_IMU = re.compile("gyro?(scope)?|acc(el(erometer)?)?", re.IGNORECASE)
_MAX_LISTED = 12


@dataclass
class Topics:
    """The topics to read, and notes on those that were passed over."""

    image: str
    second: str | None = None
    notes: list[str] = field(default_factory=list)


def camera_topics(bag: Bag, request: Request) -> Topics:
    """The first camera's topic, and that of the right or depth images if the sensor uses them."""
    images = _of_kind(bag, _IMAGES)
    if not images:
        raise InputError(f"{bag.path}: has no images; its topics are {_listed(_all(bag))}")
    depths = [name for name in images if _is_depth(bag, name, alone=len(images) == 1)]
    cameras = [name for name in images if name not in depths]
    rights = {name: right for name in cameras if (right := _right_of(name, cameras))}
    named_second = request.right_topic and _named(bag, request.right_topic, _IMAGES, "right")
    lefts = [name for name in cameras if name not in (*rights.values(), named_second)]
    if request.image_topic:
        topics = Topics(_named(bag, request.image_topic, _IMAGES, "image"))
    else:
        fitting = [name for name in lefts if name in rights and request.uses.right]
        if not fitting:
            fitting = [name for name in lefts if not _SECONDARY_CAMERA.search(name)] or lefts
        topics = Topics(_only_candidate(bag, _least_processed(fitting), "image"))
        if others := [name for name in lefts if _camera_of(name) != _camera_of(topics.image)]:
            topics.notes.append(
                f"{bag.path}: {topics.image} is used and not {_listed(others)}; "
                "--image-topic chooses"
            )
    if request.uses.right:
        topics.second = named_second or rights.get(topics.image)
    elif request.uses.depth and request.depth_topic:
        topics.second = _named(bag, request.depth_topic, _IMAGES, "depth")
    elif request.uses.depth and depths:
        registered = _matching(depths, "aligned|registered") or depths
        topics.second = _only_candidate(bag, _least_processed(registered), "depth")
    if topics.second is None and (request.uses.right or request.uses.depth):
        option = "--right-topic" if request.uses.right else "--depth-topic"
        raise request.missing_second(bag.path, f"one of {_listed(images)}, named with {option}")
    return topics


def imu_topics(bag: Bag, named: str | None) -> list[str]:
    """No topic, the IMU's, or the gyroscope's and the accelerometer's where they are apart."""
    found = _of_kind(bag, ("Imu",))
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
    poses = _of_kind(bag, _POSES)
    likely = [name for name in poses if _TRUTH.search(name)]
    if len(likely) == 1 and not has_file:
        return likely[0], []
    if unused := likely or ([] if has_file else poses):
        return None, [
            f"{bag.path}: not used: the poses in {_listed(unused)}; "
            "name the ground truth with --truth-topic"
        ]
    points = [name for name in _of_kind(bag, ("PointStamped",)) if _TRUTH.search(name)]
    if points and not has_file:
        return None, [
            f"{bag.path}: not used: {_listed(points)}, which has positions but no orientations; "
            "put a groundtruth.txt beside the bag"
        ]
    return None, []


def info_topic(bag: Bag, image: str) -> str | None:
    """The `CameraInfo` that is published beside a topic of images."""
    spaces = {re.sub(r"(/info)?/[^/]*$", "", x): x for x in _of_kind(bag, ("CameraInfo",))}
    beside = [space for space in spaces if image.startswith(f"{space}/")]
    if beside:
        return spaces[max(beside, key=len)]
    cameras = {_camera_of(name) for name in _of_kind(bag, _IMAGES)}
    return next(iter(spaces.values())) if len(spaces) == len(cameras) == 1 else None


def _of_kind(bag: Bag, kinds: tuple[str, ...]) -> list[str]:
    return [topic.name for topic in bag.topics if topic.kind in kinds]


def _all(bag: Bag) -> list[str]:
    return [topic.name for topic in bag.topics]


def _matching(names: list[str], pattern: str) -> list[str]:
    return [name for name in names if re.search(pattern, name, re.IGNORECASE)]


def _is_depth(bag: Bag, name: str, alone: bool) -> bool:
    """Whether a topic holds depth. Its pixels decide: colour topics may be named `depth` too."""
    message, named = bag.first(name), "depth" in name.lower()
    if (image := decode_message(message, grey=False)) is None:
        return named
    if image.ndim > 2 or image.itemsize == 1:
        return False
    return named or image.dtype.kind == "f" or (encoding_of(message) == "16uc1" and not alone)


def _right_of(name: str, cameras: list[str]) -> str | None:
    names = (re.sub(left, right, name, flags=re.IGNORECASE).lower() for left, right in _RIGHT_OF)
    others = {other.lower(): other for other in cameras if other != name}
    return next((others[each] for each in names if each in others), None)


def _camera_of(name: str) -> str:
    return _VARIANT.sub("", name, count=1)


def _least_processed(names: list[str]) -> list[str]:
    """Each camera's least processed topic: raw before compressed before rectified."""
    ranked = sorted(
        names, key=lambda name: ("rect" in name, "compressed" in name, "raw" not in name)
    )
    return sorted({_camera_of(name): name for name in reversed(ranked)}.values())


def _named(bag: Bag, name: str, kinds: tuple[str, ...], role: str) -> str:
    fitting = _of_kind(bag, kinds)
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
