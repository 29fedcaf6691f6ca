"""Adds the depth images, and checks their kind, size and unit."""

from dataclasses import replace
from functools import partial

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.errors import InputError
from testbed.sequences.checks.streams import pair_with_frames, readable_sizes
from testbed.sequences.recording import Recording, Request, Stream
from testbed.sequences.sequence import SecondImages, Sequence, read_depth

_MEDIAN_DEPTHS_M = (0.03, 200.0)  # beyond these the unit is refused
_USUAL_DEPTHS_M = (0.3, 12.0)  # the range of depth cameras; beyond it an assumed unit is named
_SHAPE_TOLERANCE = 0.01


def add_depth(sequence: Sequence, recording: Recording, request: Request) -> None:
    """Give the sequence its depth images."""
    stream, camera = recording.second, sequence.rig.camera
    assert stream is not None
    stream.images.rotation_deg = sequence.images.rotation_deg
    stored = _sample(stream)
    stated = request.depth_scale or recording.calibration.depth_scale
    scale = stated or recording.depth_scale
    if stored[0].dtype.kind == "f":
        scale = request.depth_scale or 1.0
    partners, _, unpaired = pair_with_frames(sequence.times_s, stream, "depth")
    read = partial(read_depth, stream.images, camera, scale)
    sequence.rig = replace(sequence.rig, depth=True)
    sequence.warnings += stream.warnings + unpaired + _check_shape(stream, stored[0], camera)
    depths_m = [depth for depth in map(read, stream.images.sample()) if depth is not None]
    median_m = _median_depth_m(stream.source, depths_m, scale)
    sequence.second_images = SecondImages(stream.source, partners, read, scale, median_m)
    if not (stated or _USUAL_DEPTHS_M[0] < median_m < _USUAL_DEPTHS_M[1]):
        sequence.warnings.append(
            f"{stream.source}: at {scale:g} units a metre, the median depth is {median_m:.3g} m; "
            "if that is wrong, give the depth's unit with --depth-scale"
        )


def _sample(stream: Stream) -> list[Array]:
    """A few depth images as they are stored. Refuses colour and 8-bit images."""
    readable_sizes(stream)
    found = [(index, stream.images.decode(index, grey=False)) for index in stream.images.sample()]
    stored = [(index, image) for index, image in found if image is not None]
    if not stored:
        raise InputError(f"{stream.source}: none of its depth images can be read")
    for index, image in stored:
        if image.ndim != 2 or image.dtype.kind not in "uif" or image.dtype.itemsize < 2:
            raise InputError(
                f"{stream.images.name(index)}: is a colour or 8-bit picture of depth, not depth "
                "itself; expected one channel of 16-bit or floating-point distances"
            )
    return [image for _, image in stored]


def _check_shape(stream: Stream, stored: Array, camera: Camera) -> list[str]:
    height, width = stream.images.rotated(stored).shape
    if (width, height) == (camera.width, camera.height):
        return []
    sizes = (
        f"{stream.source}: the depth images are {width}x{height} and the frames "
        f"{camera.width}x{camera.height}"
    )
    product = width * camera.height
    if abs(product - height * camera.width) > _SHAPE_TOLERANCE * product:
        raise InputError(f"{sizes}: depth must be registered (aligned) to the camera's images")
    return [f"{sizes}; depth is scaled to that size, which is right if both show the same view"]


def _median_depth_m(source: str, depths_m: list[Array], scale: float) -> float:
    measured_m = np.concatenate([depth[depth > 0][::7] for depth in depths_m])
    if not len(measured_m):
        raise InputError(f"{source}: the depth images hold nothing but holes")
    median_m = float(np.median(measured_m))
    if not _MEDIAN_DEPTHS_M[0] < median_m < _MEDIAN_DEPTHS_M[1]:
        raise InputError(
            f"{source}: at {scale:g} units a metre the median depth is {median_m:.3g} m, so the "
            "depth's unit is wrong; give the units a metre with --depth-scale, 1000 for millimetres"
        )
    return median_m
