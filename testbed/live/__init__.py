"""Frames that come from outside: a program's own, a camera's, or those of ROS 2."""
