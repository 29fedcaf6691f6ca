"""The device: tracking, local mapping and the uplink. It does no I/O and reads no clock.

Nothing here is public: use the `adaptslam` command.
"""
