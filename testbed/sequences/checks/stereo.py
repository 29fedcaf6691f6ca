"""Adds the right camera, and checks against the images that it is where the calibration says."""

from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.errors import InputError
from testbed.sequences.checks.streams import fit_camera, pair_with_frames
from testbed.sequences.recording import Recording, Request
from testbed.sequences.sequence import SecondImages, Sequence

_PAIRS = 4  # spread over the sequence
_FEATURES = 600
_MIN_MATCHES = 40
_TOLERANCE_PX = 2.5  # off the epipolar line; a match of less disparity than this proves nothing
_CLEARLY_MORE = 3.0
_MIN_FITTING_SHARE = 0.25  # of the matches; the shared and rendered pairs have over 0.7
_NOTED_OFFSET_S = 0.003  # at a slow turn of 0.5 rad/s this is most of a pixel of disparity
_BASELINES_M = (0.005, 5.0)


def add_right_camera(sequence: Sequence, recording: Recording, request: Request) -> None:
    """Give the sequence its right images and the rig its right camera."""
    stream, calibration = recording.second, recording.calibration
    assert stream is not None
    if (right := calibration.right) is None:
        raise InputError(
            f"{calibration.source}: describes one camera, and --sensor {request.sensor} needs the "
            "right one too, with its place: cam1 and T_cn_cnm1 in a Kalibr file, for example"
        )
    baseline_m = np.linalg.norm(right.left_from_right[:3, 3])
    if not _BASELINES_M[0] <= baseline_m <= _BASELINES_M[1]:
        raise InputError(
            f"{calibration.source}: puts the two cameras {baseline_m:.3g} m apart; "
            f"expected {_BASELINES_M[0]:g} to {_BASELINES_M[1]:g} m, given in metres"
        )
    camera, warnings = fit_camera(stream, right.camera, calibration.source, request.rotation_tag)
    partners, offsets_s, unpaired = pair_with_frames(sequence.times_s, stream, "right")
    sequence.rig = replace(sequence.rig, right=replace(right, camera=camera))
    read = partial(stream.images.read_sized, camera=camera)
    sequence.second_images = SecondImages(stream.source, partners, read)
    sequence.warnings += stream.warnings + warnings + unpaired
    if (offset_s := np.median(np.abs(offsets_s[partners >= 0]))) > _NOTED_OFFSET_S:
        sequence.warnings.append(
            f"{stream.source}: the right images are taken {1e3 * offset_s:.0f} ms from the left "
            "ones, which distorts depth while the cameras move"
        )
    if not request.playback_only:
        sequence.warnings += _check_geometry(sequence, stream.source, calibration.source)


def _check_geometry(sequence: Sequence, images: str, calibration: str) -> list[str]:
    left, right = sequence.rig.camera, sequence.rig.right
    assert right is not None
    first, second = _matches(sequence, images)
    if len(first) < _MIN_MATCHES:
        return []
    inverted = replace(right, left_from_right=np.linalg.inv(right.left_from_right))
    on_line, in_front = _count_inliers(left, right, first, second)
    swapped = _count_inliers(left, right, second, first)[1]
    reversed_ = _count_inliers(left, inverted, first, second)[1]
    if max(swapped, reversed_) > max(_CLEARLY_MORE * in_front, _MIN_FITTING_SHARE * len(first)):
        raise InputError(
            f"{images}: the left and right cameras seem to be swapped, or {calibration} gives the "
            f"inverse of the transform between them: of {len(first)} matched points {in_front} lie "
            f"in front of the cameras, {swapped} with the images swapped, and {reversed_} with "
            "the transform inverted"
        )
    if on_line < _MIN_FITTING_SHARE * len(first):
        return [
            f"{images}: only {on_line} of {len(first)} points matched between the two cameras lie "
            f"where {calibration} puts them; check the right camera's calibration, the transform "
            "between the cameras, and whether the images are rectified"
        ]
    return []


def _matches(sequence: Sequence, source: str) -> tuple[Array, Array]:
    """The pixels (n, 2) of the same points in the left and right images of a few frames."""
    found = [(np.zeros((0, 2)), np.zeros((0, 2)))]
    for index in np.unique(np.linspace(0, len(sequence) - 1, _PAIRS).astype(int)).tolist():
        left, right = sequence.image(index), sequence.second(index)
        if left is not None and right is not None:
            found.append(matched_pixels(left, right))
            if len(found[-1][0]) and np.array_equal(left, right):
                raise InputError(f"{source}: the right images are copies of the left ones")
    first, second = map(np.vstack, zip(*found, strict=True))
    return first, second


def matched_pixels(left: Array, right: Array) -> tuple[Array, Array]:
    """The pixels (n, 2) of the same points in two images, by ORB and so with no calibration."""
    orb, pixels = cv2.ORB.create(_FEATURES, nlevels=3), []
    (left_points, ours), (right_points, theirs) = (
        orb.detectAndCompute(x, None) for x in (left, right)
    )
    if min(len(left_points), len(right_points)) >= 2:
        for best, other in cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(ours, theirs, k=2):
            if best.distance < 0.7 * other.distance:
                pixels.append((*left_points[best.queryIdx].pt, *right_points[best.trainIdx].pt))
    first, second = np.hsplit(np.reshape(pixels, (-1, 4)), 2)
    return first, second


def _count_inliers(
    left: Camera, right: RightCamera, first: Array, second: Array
) -> tuple[int, int]:
    """The numbers of epipolar inliers, and of those with a clearly positive disparity."""
    baseline = right.left_from_right[:3, 3] / np.linalg.norm(right.left_from_right[:3, 3])
    ours = left.unproject(first)
    theirs = right.camera.unproject(second) @ right.left_from_right[:3, :3].T
    normals = np.cross(baseline, ours)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)
    on_line = left.fx * np.abs(np.sum(normals * theirs, axis=1)) < _TOLERANCE_PX
    disparity_px = left.fx * np.sum(np.cross(ours, theirs) * normals, axis=1)
    return int(on_line.sum()), int(np.sum(on_line & (disparity_px > _TOLERANCE_PX)))
