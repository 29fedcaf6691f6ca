"""The global map and its optimisation."""
