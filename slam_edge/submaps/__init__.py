"""Gives devices the parts of the global map that they lack."""
