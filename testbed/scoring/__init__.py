"""Trajectories, and their scores against ground truth."""
