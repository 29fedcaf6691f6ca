"""Writes the files of a device and of a map as the run goes, so that a kill loses little."""
