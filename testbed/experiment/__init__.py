"""An experiment from its settings to its report: the whole of one, or a device on its own."""
