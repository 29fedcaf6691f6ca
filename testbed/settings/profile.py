"""Profiles: how fast a machine's cores are, how many it has, and the power that it draws."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from testbed.errors import InputError
from testbed.settings.built_in import BUILT_IN_PROFILES
from testbed.settings.model import RunSettings, explain
from testbed.text.toml import read_toml

INSTANT = "instant"
_Watts = Annotated[float, Field(ge=0, le=1e6)]


class Profile(BaseModel):
    """A machine. The watts are of all of it, with no core and with every core busy."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    format: Literal[1] = 1
    speed: Annotated[float, Field(ge=1e-3, le=1e3)]  # of one core; the reference's is 1
    cores: Annotated[int, Field(ge=1, le=4096)] = 1
    source: Literal["measured", "estimated"] = "estimated"  # of the speed
    description: str = ""
    idle_w: _Watts | None = None
    busy_w: _Watts | None = None
    power_source: str = ""


# 7-Zip's rating of one thread of the reference machine, in MIPS: `7zz b -mmt1 -md22`.
_REFERENCE_MIPS = 2970
# 7-Zip does integer work, and the SLAM vectorised floating point. These ARM cores have vector
# units half as wide as the reference's, so they are assumed to fall behind by as much.
_VECTOR_WIDTH = 0.5


def _estimated(machine: str, mips: int, cores: int, watts: tuple[float, float], of: str) -> Profile:
    return Profile(
        speed=round(_VECTOR_WIDTH * mips / _REFERENCE_MIPS, 2),
        cores=cores,
        description=f"{machine}, from its 7-Zip rating in ThomasKaiser/sbc-bench",
        idle_w=watts[0],
        busy_w=watts[1],
        power_source=of,
    )


_BOARD_POWER = "measured at the wall by geerlingguy/sbc-reviews"
PROFILES = {
    "reference": Profile(
        speed=1.0,
        cores=2,
        source="measured",
        description="two virtual CPUs of an AMD EPYC (Zen 3) at 2.45 GHz",
        idle_w=3.0,
        busy_w=9.0,
        power_source="assumed: a virtual machine's power cannot be measured",
    ),
    "phone": _estimated("Snapdragon 835, big cores", 2474, 4, (0.8, 4.5), "assumed"),
    "pi5": _estimated("Raspberry Pi 5", 3305, 4, (2.8, 9.7), _BOARD_POWER),
    "pi4": _estimated("Raspberry Pi 4", 1769, 4, (1.6, 5.0), _BOARD_POWER),
}


def load_profile(name: str | None) -> Profile | None:
    """A built-in profile or a file's; the reference if none is named, and None for `instant`."""
    if name == INSTANT:
        return None
    if profile := PROFILES.get(name or "reference"):
        return profile
    path = Path(str(name))
    if not path.exists():
        raise InputError(
            f"the profile {name!r} is neither a file nor one of {', '.join(BUILT_IN_PROFILES)}"
        )
    try:
        profile = Profile.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path} is not a profile: {explain(error, Profile)}") from None
    check_watts(profile.idle_w, profile.busy_w, f"{path}: ")
    return profile


def check_watts(idle_w: float | None, busy_w: float | None, where: str = "") -> None:
    """Refuse one figure without the other, or the two in the wrong order."""
    if (idle_w is None) != (busy_w is None) or not 0 <= (idle_w or 0) <= (busy_w or 0) <= 1e6:
        raise InputError(f"{where}give both idle_w and busy_w or neither, with 0 <= idle <= busy")


def check_profiles(settings: RunSettings) -> None:
    """Refuse profiles that cannot be read, or that the run's network cannot apply."""
    for name in {settings.edge_profile, *(own.device_profile for own in settings.each_device)}:
        if load_profile(name) is None and settings.network == "mininet":
            raise InputError("the profile instant needs --network sim: mininet runs in real time")


def write_profile(path: Path, profile: Profile) -> None:
    """Write a file that `load_profile` reads."""
    import tomli_w

    header = "# A profile of AdaptSLAM. Use it with --device-profile FILE or --edge-profile FILE.\n"
    path.write_text(header + tomli_w.dumps(profile.model_dump(exclude_none=True)), encoding="utf-8")
