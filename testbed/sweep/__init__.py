"""Grids of runs with repeated trials, and their report."""
