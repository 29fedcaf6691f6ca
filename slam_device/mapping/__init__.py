"""Keeps and optimises the device's map, and applies the edge's corrections to it."""
