"""Checks a stream of images: its size and rotation against the calibration, and its times."""

from dataclasses import replace

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.errors import InputError
from testbed.sequences.images import Size, check_pixel_limit
from testbed.sequences.recording import Stream
from testbed.sequences.sequence import nearest_indices

# Where a file gives no image size: a principal point outside this part belongs to another size.
_CENTRAL_SHARE = (0.35, 0.65)

MAX_OFFSET_S = 0.02  # as in the TUM RGB-D benchmark; over half a frame at 30 Hz
_MIN_PAIRED_SHARE = 0.9  # with less there is a warning
_REFUSED_SHARE = 0.1


def fit_camera(
    stream: Stream, camera: Camera, source: str, rotation_tag: str | None
) -> tuple[Camera, list[str]]:
    """The camera of the calibration `source` with the images' size, and warnings.

    Also sets whether the images are turned as their rotation tag asks.
    """
    sizes = readable_sizes(stream)
    name, size = next(iter(sizes.items()))
    warnings = _choose_rotation(stream, size, camera, rotation_tag)
    rotation_deg = stream.images.rotation_deg
    sizes = {name: _rotated(size, rotation_deg) for name, size in sizes.items()}
    tags = stream.images.tags_deg() - {0}
    way = f" ({'after' if rotation_deg else 'without'} its rotation tag)" if tags else ""
    if not camera.width:
        width, height = sizes[name]
        if not _fits(camera, (width, height)):
            raise InputError(
                f"{name}: the image size is {width}x{height}{way}, but {source} has its principal "
                f"point at ({camera.cx:.0f}, {camera.cy:.0f}): it is for another size"
            )
        camera = replace(camera, width=width, height=height)
    if odd := [name for name, size in sizes.items() if not _fits(camera, size)]:
        width, height = sizes[odd[0]]
        cause = (
            f"{odd[0]}: the image size is {width}x{height}{way}, but the calibration ({source}) "
            f"is for {camera.width}x{camera.height}"
        )
        if 2 * len(odd) >= len(sizes):
            raise InputError(cause)
        warnings.append(f"{cause}; images of another size count as unreadable")
    return camera, warnings


def readable_sizes(stream: Stream) -> dict[str, Size]:
    """The sizes of some images, at least one, and none over the limit."""
    if not (sizes := stream.images.sizes()):
        raise InputError(f"{stream.source}: none of its images can be read")
    for name, size in sizes.items():
        check_pixel_limit(name, *size)
    return sizes


def _choose_rotation(
    stream: Stream, size: Size, camera: Camera, rotation_tag: str | None
) -> list[str]:
    tags_deg = stream.images.tags_deg()
    if not any(tags_deg) or rotation_tag == "ignore":
        return []
    if len(tags_deg) > 1:
        cause = f"{stream.source}: the images' rotation tags differ, as the camera was turned"
        if rotation_tag == "apply":
            raise InputError(f"{cause}; no calibration fits them all, so use --rotation-tag ignore")
        return [f"{cause}; they are ignored, and the images are taken as they are stored"]
    (tag_deg,) = tags_deg
    as_stored, as_shown = _fits(camera, size), _fits(camera, _rotated(size, tag_deg))
    stream.images.rotation_deg = 0 if as_stored and not as_shown and not rotation_tag else tag_deg
    tag = f"{stream.source}: a rotation tag turns the images by {tag_deg} degrees"
    if rotation_tag:
        return []
    if as_stored != as_shown:
        return [
            f"{tag}; it is {'applied' if as_shown else 'ignored'}, as the calibration's size asks"
        ]
    return [
        f"{tag}, and the calibration may be for either way round. The tag is applied, as by "
        "players and OpenCV; say --rotation-tag apply if that is right, or --rotation-tag ignore "
        "if the calibration is for the images as they are stored"
    ]


def _rotated(size: Size, rotation_deg: int) -> Size:
    return (size[1], size[0]) if rotation_deg % 180 else size


def _fits(camera: Camera, size: Size) -> bool:
    if camera.width:
        return size == (camera.width, camera.height)
    low, high = _CENTRAL_SHARE
    return low * size[0] < camera.cx < high * size[0] and low * size[1] < camera.cy < high * size[1]


def pair_with_frames(times_s: Array, second: Stream, kind: str) -> tuple[Array, Array, list[str]]:
    """Each frame's nearest image of that kind or -1, how much later it was taken, and warnings."""
    partners = nearest_indices(times_s, second.times_s)
    offsets_s = second.times_s[partners] - times_s
    paired = np.abs(offsets_s) <= MAX_OFFSET_S + 1e-6
    cause = (
        f"{second.source}: {paired.sum():,} of {len(times_s):,} frames have a {kind} image within "
        f"{MAX_OFFSET_S:g} s: those run from {second.times_s[0]:.3f} to "
        f"{second.times_s[-1]:.3f} s, the frames from {times_s[0]:.3f} to {times_s[-1]:.3f} s"
    )
    if paired.mean() < _REFUSED_SHARE:
        raise InputError(f"{cause}. The two are on different clocks, or were not taken together")
    warnings = [cause] if paired.mean() < _MIN_PAIRED_SHARE else []
    return np.where(paired, partners, -1), np.where(paired, offsets_s, 0.0), warnings
