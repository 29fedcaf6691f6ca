"""The names that `sequence` takes in place of a path."""

BUILDING_WALKS = ("building", "building-2", "building-3", "building-4")
BUILT_IN_SEQUENCES = ("demo", *BUILDING_WALKS)
