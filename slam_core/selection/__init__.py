"""Keyframe selection for the local map on the device and the global map on the edge."""

from slam_core.selection.graph import Graph
from slam_core.selection.registry import make_selector, selector_names, warm_up
from slam_core.selection.selector import Selection, Selector

__all__ = ["Graph", "Selection", "Selector", "make_selector", "selector_names", "warm_up"]
