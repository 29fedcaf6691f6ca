"""Checks after a run: of the sensors against each other, and of the ground truth."""
