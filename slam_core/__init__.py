"""Geometry, cameras, IMU, map, optimisers, keyframe selection and wire messages."""
