"""The settings that name files, and the names that they take in place of a path."""

BUILDING_WALKS = ("building", "building-2", "building-3", "building-4")
BUILT_IN_SEQUENCES = ("demo", *BUILDING_WALKS)
BUILT_IN_PROFILES = ("reference", "phone", "pi5", "pi4", "instant")
BUILT_IN_RADIOS = ("lte", "5g", "wifi")

# The settings that may name a file, each with the names that never do.
PATH_KEYS: dict[str, tuple[str, ...]] = {
    "sequence": BUILT_IN_SEQUENCES,
    **dict.fromkeys(("calibration", "trace", "downlink_trace", "delay_trace", "map"), ()),
    "policy": (),
    **dict.fromkeys(("device_profile", "edge_profile"), BUILT_IN_PROFILES),
    "radio": BUILT_IN_RADIOS,
}


def path_within(key: str, value: str) -> tuple[str, str]:
    """The part of a setting that may be a path, and the rest: a policy is `FILE.py:CLASS`."""
    file, dot_py, rest = value.rpartition(".py:")
    return (f"{file}.py", f":{rest}") if key == "policy" and dot_py else (value, "")
