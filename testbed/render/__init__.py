"""Renders a textured scene along a motion, as streams in the EuRoC layout."""

from slam_core.sensors.rig import Sensor

LEFT, RIGHT, DEPTH = "cam0", "cam1", "depth0"


def streams_of(*sensors: Sensor) -> list[str]:
    """The streams that these sensors use between them."""
    right, depth = any(each.right for each in sensors), any(each.depth for each in sensors)
    return [LEFT] + [RIGHT] * right + [DEPTH] * depth
