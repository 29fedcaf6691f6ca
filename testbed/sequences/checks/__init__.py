"""Checks of a recording's parts against each other."""
