"""Compiles, or loads from disk, every kernel of the edge's SLAM."""

import numpy as np

from slam_core import warm_up as core
from slam_core.map import DESCRIPTOR_BYTES
from slam_edge.loops.places import PlaceIndex
from slam_edge.loops.screening import most_inliers


def warm_up(inertial: bool) -> None:
    """Call this before any clock starts: the first call on a machine takes many seconds."""
    core.warm_up(inertial)
    places, descriptors = PlaceIndex(), np.zeros((1, DESCRIPTOR_BYTES), dtype=np.uint8)
    places.add(0, np.zeros(1), descriptors)
    places.votes(descriptors, np.ones(1, dtype=bool))
    most_inliers(np.eye(3), np.eye(3), np.ones(3), 1.0)
