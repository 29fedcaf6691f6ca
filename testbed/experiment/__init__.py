"""A run from its settings to its report: devices and edge together, or a standalone device."""
