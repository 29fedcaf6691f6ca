"""`adaptslam profile`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.commands.options import option
from testbed.errors import InputError


def command(
    out: Annotated[Path | None, option("FILE", "Write the profile to this TOML file.")] = None,
    idle_w: Annotated[
        float | None, option("W", "The machine's power at rest, if you have measured it.")
    ] = None,
    busy_w: Annotated[float | None, option("W", "Its power with every core busy.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the profile as JSON.")] = False,
) -> None:
    """Measure how fast this machine runs the SLAM, for --device-profile and --edge-profile."""
    from testbed.runners.profiling import measure_host
    from testbed.settings.profile import check_watts, load_profile, write_profile
    from testbed.system.paths import give_to_user
    from testbed.system.progress import say

    check_watts(idle_w, busy_w)
    if out is not None and out.exists():
        try:
            load_profile(str(out.absolute()))
        except InputError:
            raise InputError(f"{out} exists and is not a profile; name another --out") from None
    if out is not None and not out.parent.is_dir():
        raise InputError(f"the folder {out.parent} does not exist")
    profile = measure_host(say)
    if idle_w is not None:
        power = {"idle_w": idle_w, "busy_w": busy_w, "power_source": "given by the user"}
        profile = profile.model_copy(update=power)
    say(f"{profile.description}: {profile.cores} core(s), each {profile.speed:g} x the reference.")
    if out is not None:
        try:
            write_profile(out, profile)
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}") from None
        give_to_user(out)
        say(f"Use it with --device-profile {out} or --edge-profile {out}.")
    if as_json:
        print(profile.model_dump_json())
