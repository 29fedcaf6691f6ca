"""Gives each frame a pose, and decides which become keyframes."""
