"""The devices and the edge as processes on the real clock: under Mininet, or on real machines."""
