"""The edge: global map, loop closing and optimisation. It does no I/O and reads no clock."""
