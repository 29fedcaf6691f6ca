"""The names that `sequence` takes in place of a path."""

BUILT_IN_SEQUENCES = ("demo", "building")
