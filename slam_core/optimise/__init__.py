"""Least-squares solvers: one pose, a bundle, a pose graph."""
