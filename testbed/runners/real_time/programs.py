"""Prepares a user's own programs, which run in place of our device or edge."""

import os
import shutil
import sys
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.render.built_in import locate
from testbed.settings.command import shell_operators, split_command
from testbed.settings.model import LINK_KEYS, DeviceSettings, RunSettings
from testbed.system.paths import sudo_user

# With a program, the testbed still applies these, or tells the program of them.
_USED = {*LINK_KEYS, "device_command", "device_profile", "cpu", "memory_mb", "start_delay"}
_USED |= {"sequence", "sensor", "start_frame", "frames", "calibration", "depth_scale"}
# Sweeps draw the first, and saved settings spell out the others.
_USED |= {"window_phase", "local_keyframes", "fixed_keyframes"}
_OF_OUR_EDGE = ("shared_map", "map", "edge_interval")


def check_commands(settings: RunSettings) -> list[str]:
    """Refuse commands that cannot run. Returns warnings of what has no effect."""
    commands = {("device_command", own.device_command) for own in settings.each_device}
    warnings = []
    for key, command in sorted(
        each for each in {*commands, ("edge_command", settings.edge_command)} if each[1]
    ):
        option = "--" + key.replace("_", "-")
        if settings.network != "mininet":
            raise InputError(f"{option} needs mininet, and so root: sim cannot run other programs")
        environment = _environment()
        program = split_command(str(command), environment)[0]
        if not shutil.which(os.path.expanduser(program), path=environment["PATH"]):
            raise InputError(f"{option}: there is no program {program!r} that can be run")
        if operators := shell_operators(str(command)):
            warnings.append(
                f"{option} runs in NO shell, so {' '.join(operators)} is only an argument; "
                "for a shell, write sh -c '...'."
            )
    keys = [key for key in DeviceSettings.model_fields if key not in _USED]
    keys = [key for key in keys if not (key.startswith("truth_") or key.endswith("_topic"))]
    for own in settings.each_device:
        if own.device_command and (given := own.changed(keys)):
            warnings.append(f"a device's own program does NOT use {', '.join(given)}.")
    if settings.edge_command and (given := settings.changed(_OF_OUR_EDGE)):
        warnings.append(f"the edge's own program does NOT use {', '.join(given)}.")
    return warnings


def program_order(
    settings: RunSettings, number: int | None, folder: Path, edge_address: str
) -> dict[str, Any]:
    """What `program_process` is to run for a device, or with no `number` for the edge."""
    own = settings.of_device(number or 1)
    end = own.frames and own.start_frame + own.frames
    environment = _environment() | {
        "ADAPTSLAM_EDGE": edge_address,
        "ADAPTSLAM_OUT": str(folder),
        "ADAPTSLAM_SEQUENCE": str(locate(own.sequence, own.sensor, end).absolute()),
        "ADAPTSLAM_SENSOR": own.sensor,
        "ADAPTSLAM_START_FRAME": str(own.start_frame),
        "ADAPTSLAM_FRAMES": str(own.frames or ""),
        "ADAPTSLAM_SEED": str(settings.seed + (number or 1) - 1),
    }
    command = own.device_command if number else settings.edge_command
    program, *arguments = split_command(str(command), environment)
    if program.startswith("~/"):
        program = os.path.join(environment.get("HOME", "~"), program[2:])
    return {
        "is_edge": number is None,
        "words": [*_as_the_user(), program, *arguments],
        "environment": environment,
        "folder": str(folder),
    }


def _environment() -> dict[str, str]:
    """That of the user who called sudo, as far as it is known, with our Python first."""
    path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    environment = os.environ | {"PATH": path}
    if user := sudo_user():
        environment = {key: value for key, value in environment.items() if key[:5] != "SUDO_"}
        if user.pw_uid == int(os.environ["SUDO_UID"]):
            environment |= {"HOME": user.pw_dir, "USER": user.pw_name, "LOGNAME": user.pw_name}
    return environment


def _as_the_user() -> list[str]:
    if (user := sudo_user()) is None:
        return []
    uid = int(os.environ["SUDO_UID"])
    groups = "--init-groups" if user.pw_uid == uid else "--clear-groups"
    gid = os.environ.get("SUDO_GID", user.pw_gid if user.pw_uid == uid else uid)
    return ["setpriv", f"--reuid={uid}", f"--regid={gid}", groups, "--"]
