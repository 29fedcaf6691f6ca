"""The edge: global map, loop closing and optimisation. It does no I/O and reads no clock.

Nothing here is public: use the `adaptslam` command.
"""
