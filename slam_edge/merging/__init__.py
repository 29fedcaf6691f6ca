"""Keeps the devices of one map tied together, and parts those that should not be."""
