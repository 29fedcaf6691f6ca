"""Geometry, cameras, IMU, map, optimisers, keyframe selection and wire messages.

Only `Graph`, `Selection`, `Selector` and `make_selector` of `slam_core.selection` are public, as
far as docs/plugins.md describes them.
"""
