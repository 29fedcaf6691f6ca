"""The edge's side of the protocol, and the worker behind each device."""
