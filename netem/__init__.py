"""Bandwidth traces, link emulation and resource limits. It knows nothing of SLAM.

Nothing here is public: use the `adaptslam` command.
"""
