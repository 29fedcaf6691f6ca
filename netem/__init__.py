"""Bandwidth traces, link emulation and resource limits. It knows nothing of SLAM."""
