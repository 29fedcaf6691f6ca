"""Geometry, cameras, IMU, map, optimisers, keyframe selection and wire messages.

Only what `slam_core.selection` lists in `__all__` is public.
"""
