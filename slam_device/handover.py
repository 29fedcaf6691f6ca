"""What tracking and mapping hand each other. Neither changes a value after handing it over.

Mapping moves the world under the tracker: a little with each adjustment, a lot when a loop
closes. The `gauge` is the product of those moves near the newest keyframe, so a pose made under
one gauge is brought to another by `gauge_change`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.rig import Rig


@dataclass(frozen=True)
class NewKeyframe:
    """A frame that the tracker wants in the map."""

    keyframe_id: int
    time_s: float
    map_number: int  # counts the tracker's starts; each begins a separate map
    pose: Array
    gauge: Array
    motion: Array  # velocity and biases; zero until the map is gravity-aligned
    image: Array
    landmarks: Array
    pixels: Array
    global_shutter_pixels: Array  # where a global shutter would have put them
    inverse_depths: Array  # as measured; zero for none
    inverse_distances: Array  # estimated for every feature, if only guessed
    threshold_scale: float  # the factor on thresholds in pixels; above one under a rolling shutter
    fresh: Array  # which features got their template from this image
    duplicates: Array  # (n, 2) pairs of landmarks that are one point; the second is kept
    # Landmarks that have turned out to move since the last keyframe.
    moved: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    rig: Rig | None = None  # that measured it


class RemoteSubmap(NamedTuple):
    """A submap from the edge, in the active map's frame. Its landmarks have no templates."""

    landmark_ids: Array  # the edge's
    positions: Array
    descriptors: Array


@dataclass(frozen=True)
class LocalMap:
    """The landmarks around the newest keyframe, and that keyframe's state."""

    map_number: int
    map_id: int  # the same, until the edge merges this map into another
    gauge: Array
    edge_gauge: Array  # the product of those moves alone that the edge asked for
    keyframe_id: int
    time_s: float
    pose: Array
    scale_change: float  # how much the map around the keyframe has grown since its insertion
    motion: Array | None  # None until the map is gravity-aligned
    landmark_count: int  # mapping has not yet heard of those from this id on
    landmarks: Array  # rising
    positions: Array
    templates: Array
    template_axes: Array  # (n, 2, 3) one pixel of the template, across and down, in the world
    descriptors: Array
    rejected: Array  # tracks that fit no point
    remote: RemoteSubmap | None = None
    rig: Rig | None = None  # the calibration that it fits, which the tracker takes over with it


def gauge_change(old: Array, new: Array) -> Array:
    """The similarity that brings what was made under the `old` gauge to the `new` one."""
    return new @ np.linalg.inv(old)
