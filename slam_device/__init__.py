"""The device: tracking, local mapping and the uplink. It does no I/O and reads no clock."""
