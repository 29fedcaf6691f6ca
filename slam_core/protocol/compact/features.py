"""A keyframe's features as whole numbers, coded against those of a keyframe that both sides have.

A feature whose landmark that reference also sees is *carried*. Its id costs one bit, and its pixel
and distance are sent as differences from where the reference's point falls in this keyframe.
Predictions use floats, but what is read next never depends on one. So should two machines round
one differently, a value is off by one step and the stream stays whole.
"""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import transform
from slam_core.protocol.compact import fields
from slam_core.protocol.compact.bits import BitReader, BitWriter
from slam_core.protocol.payloads import MAX_FEATURES, KeyframeMessage, pixel_step_px
from slam_core.sensors.lens import lens_of, rays_of
from slam_core.sensors.rig import Rig

PIXEL_STEP_PX = 0.1  # a third of the error of an aligned patch
DISTANCE_STEPS = 96  # to a doubling: 0.7 %. The edge only starts from a distance
_DISPARITY_STEP_PX = 0.05
_INVERSE_DEPTH_STEP = 0.0005  # 1/m, of a depth image: a sixth of its error
_MOST_INVERSE_DEPTH = 60_000.0
_SHAPE_STEP = 3  # a carried shape follows its two halves to within one


class Features(NamedTuple):
    landmarks: Array
    pixels: Array  # in steps of about `PIXEL_STEP_PX`
    shapes: Array  # (n, 2) direction and weakness
    levels: Array  # the distances, quantised on a log scale; zero for none

    def take(self, rows: Array) -> "Features":
        return Features(*(column[rows] for column in self))

    @property
    def distances(self) -> Array:
        return fields.distances_of(self.levels, DISTANCE_STEPS)


NO_FEATURES = Features(*(np.zeros(shape, dtype=np.int64) for shape in (0, (0, 2), (0, 2), 0)))


class FeatureCoder:
    """Encodes and decodes the features of one rig's keyframes."""

    def __init__(self, rig: Rig) -> None:
        camera = rig.camera
        self._lens = lens_of(camera)
        self._coarseness = max(round(PIXEL_STEP_PX / pixel_step_px(camera)), 1)
        self._step_px = self._coarseness * pixel_step_px(camera)
        self._most = 0xFFFF // self._coarseness
        self._depth_step = _INVERSE_DEPTH_STEP
        if rig.right is not None:
            baseline = float(np.linalg.norm(rig.right.left_from_right[:3, 3]))
            step = _DISPARITY_STEP_PX / max(self._lens.focal_px * baseline, 1.0)
            self._depth_step = max(step, 1e-6)

    def rounded(self, message: KeyframeMessage) -> Features:
        pixels = np.minimum(np.rint(message.pixels / self._coarseness), self._most)
        return Features(
            message.landmarks.astype(np.int64),
            pixels.astype(np.int64),
            np.column_stack(np.divmod(message.shapes.astype(np.int64), 16)),
            fields.levels_of(message.distances, DISTANCE_STEPS),
        )

    def plain_columns(self, features: Features) -> dict[str, Array]:
        """The fields of a `KeyframeMessage` that `rounded` took."""
        return {
            "landmarks": features.landmarks,
            "pixels": (features.pixels * self._coarseness).astype(np.uint16),
            "shapes": (features.shapes @ (16, 1)).astype(np.uint8),
            "distances": np.minimum(features.distances, 65_000.0),
        }

    def rays(self, features: Features) -> Array:
        """The features' unit rays; straight ahead for a pixel outside the usable image."""
        return rays_of(np.nan_to_num(self._lens.measure(features.pixels * self._step_px)))

    def write(
        self, out: BitWriter, features: Features, reference: Features, camera_from_reference: Array
    ) -> tuple[Array, Features]:
        """Write features; return the order in which they went, and what the reader will decode."""
        _, here, there = np.intersect1d(features.landmarks, reference.landmarks, True, True)
        here, there = here[np.argsort(there)], np.sort(there)
        by_id = np.argsort(features.landmarks)
        fresh = by_id[~np.isin(by_id, here)]
        out.flags(np.isin(np.arange(len(reference.landmarks)), there))
        carried = self._write_carried(
            out, features.take(here), reference.take(there), camera_from_reference
        )
        self._write_fresh(out, features.take(fresh))
        return np.concatenate([here, fresh]), _joined(carried, features.take(fresh))

    def read(self, bits: BitReader, reference: Features, camera_from_reference: Array) -> Features:
        before = reference.take(bits.flags(len(reference.landmarks)))
        features = _joined(
            self._read_carried(bits, before, camera_from_reference), self._read_fresh(bits)
        )
        count = len(features.landmarks)
        bits.require(count <= MAX_FEATURES, f"it has over {MAX_FEATURES} features")
        bits.require(len(np.unique(features.landmarks)) == count, "it sees a landmark twice")
        return features._replace(pixels=np.clip(features.pixels, 0, self._most))

    def _write_carried(
        self, out: BitWriter, now: Features, before: Features, camera_from_reference: Array
    ) -> Features:
        if not len(now.landmarks):
            return now
        was, located = before.levels > 0, now.levels > 0
        growth = 0
        if (both := was & located).any():  # a correction may have scaled the map since
            points = self.rays(now)[both] * now.distances[both, None] - camera_from_reference[:3, 3]
            levels = fields.levels_of(np.linalg.norm(points, axis=1), DISTANCE_STEPS)
            growth = int(np.median(levels - before.levels[both]))
        pixels, levels = self._predicted(before, camera_from_reference, growth)
        out.signed([growth])
        out.flags(located)
        for group in (was, ~was):
            out.signed((now.pixels - pixels)[group])
            out.signed((now.levels - levels)[group & located])
        changes = now.shapes - before.shapes
        changes[:, 0] = (changes[:, 0] + 8) % 16 - 8
        changes = np.rint(changes / _SHAPE_STEP).astype(np.int64)
        out.signed(changes)
        return now._replace(shapes=_changed_shapes(before.shapes, changes))

    def _read_carried(
        self, bits: BitReader, before: Features, camera_from_reference: Array
    ) -> Features:
        if not (count := len(before.landmarks)):
            return before
        pixels, levels = self._predicted(before, camera_from_reference, int(bits.signed(1)[0]))
        was, located = before.levels > 0, bits.flags(count)
        for group in (was, ~was):
            pixels[group] += bits.signed(2 * int(group.sum())).reshape(-1, 2)
            levels[group & located] += bits.signed(int((group & located).sum()))
        shapes = _changed_shapes(before.shapes, bits.signed(2 * count).reshape(-1, 2))
        levels = fields.bounded_levels(levels, DISTANCE_STEPS) * located
        return Features(before.landmarks, pixels, shapes, levels)

    def _predicted(
        self, before: Features, camera_from_reference: Array, growth: int
    ) -> tuple[Array, Array]:
        """Pixels and levels. A landmark without a distance is taken to have the median one."""
        levels = np.where(before.levels > 0, before.levels, _middle(before.levels)) + growth
        levels = fields.bounded_levels(levels, DISTANCE_STEPS)
        distances = fields.distances_of(levels, DISTANCE_STEPS)
        points = transform(camera_from_reference, self.rays(before) * distances[:, None])
        pixels = np.nan_to_num(self._lens.project(points)[0] / self._step_px)
        return (
            np.rint(np.clip(pixels, 0, self._most)).astype(np.int64),
            fields.levels_of(np.linalg.norm(points, axis=1), DISTANCE_STEPS),
        )

    def _write_fresh(self, out: BitWriter, features: Features) -> None:
        located, middle = features.levels > 0, _middle(features.levels)
        out.counts([len(located), middle])
        out.rising(features.landmarks)
        out.fixed(features.pixels, self._most.bit_length())
        out.fixed(features.shapes, 4)
        out.flags(located)
        out.signed(features.levels[located] - middle)

    def _read_fresh(self, bits: BitReader) -> Features:
        count, middle = bits.counts(2).tolist()
        landmarks = bits.rising(count, fields.ID_LIMIT)
        pixels = bits.fixed(2 * count, self._most.bit_length()).reshape(-1, 2)
        shapes = bits.fixed(2 * count, 4).reshape(-1, 2)
        located, levels = bits.flags(count), np.zeros(count, dtype=np.int64)
        offsets = bits.signed(int(located.sum()))
        levels[located] = fields.bounded_levels(middle + offsets, DISTANCE_STEPS)
        return Features(landmarks, pixels, shapes, levels)

    def write_depths(self, out: BitWriter, features: Features, inverse_depths: Array) -> None:
        """Measured depths, as differences from those that the distances give."""
        measured = inverse_depths != 0
        bounded = np.clip(inverse_depths, -_MOST_INVERSE_DEPTH, _MOST_INVERSE_DEPTH)
        out.flags(measured)
        out.signed((np.floor(bounded / self._depth_step) - self._expected(features))[measured])

    def read_depths(self, bits: BitReader, features: Features) -> Array:
        measured = bits.flags(len(features.landmarks))
        steps = self._expected(features) + 0.5  # the middle of a step, which is never zero
        steps[measured] += bits.signed(int(measured.sum()))
        inverse_depths = steps * measured * self._depth_step
        return np.clip(inverse_depths, -_MOST_INVERSE_DEPTH, _MOST_INVERSE_DEPTH)

    def _expected(self, features: Features) -> Array:
        depths = np.where(features.levels > 0, features.distances, np.inf)
        return np.floor(1 / (depths * self.rays(features)[:, 2] * self._depth_step))


def _middle(levels: Array) -> int:
    located = levels[levels > 0]
    return int(np.median(located)) if len(located) else 0


def _changed_shapes(shapes: Array, changes: Array) -> Array:
    direction, weakness = (shapes + _SHAPE_STEP * changes).T
    return np.column_stack([direction % 16, np.clip(weakness, 0, 15)])


def _joined(first: Features, second: Features) -> Features:
    return Features(*map(np.concatenate, zip(first, second, strict=True)))
