"""The names that settings take in place of a path."""

BUILDING_WALKS = ("building", "building-2", "building-3", "building-4")
BUILT_IN_SEQUENCES = ("demo", *BUILDING_WALKS)
BUILT_IN_PROFILES = ("reference", "phone", "pi5", "pi4", "instant")
BUILT_IN_RADIOS = ("lte", "5g", "wifi")
