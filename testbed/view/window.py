"""Starts Rerun's window: fed through a pipe, as the invoking user, and kept from any other host."""

import contextlib
import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from typing import IO

from testbed.errors import InputError, RunError
from testbed.system.paths import cache_dir, give_to_user, make_folder, sudo_user

_WITHOUT_WINDOW = (
    "Without a window, `adaptslam view RUN --save FILE.rrd` writes a file of a finished run, which "
    "`rerun FILE.rrd` opens on another machine"
)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_SHOWN_CHARACTERS = 400  # of a log that does not end in an error
# Rerun's saved options, in its own notation. By default it asks GitHub for a newer version.
_OPTIONS = '{"app": "(app_options: (check_for_updates_on_startup: false))"}'


def check_rerun() -> None:
    """Refuse to go on without the extra."""
    if not all(map(importlib.util.find_spec, ("rerun_bindings", "rerun_cli"))):
        raise InputError(
            f"viewing needs Rerun, which is an extra: `{sys.executable} -m pip install rerun-sdk`, "
            'or `pip install ".[view]"` in a clone'
        )


def check_window() -> None:
    """Refuse to go on where no window can open."""
    check_rerun()
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))):
        hint = "; sudo passes it on with --preserve-env=DISPLAY" if sudo_user() else ""
        raise InputError(f"there is no display, as DISPLAY is not set{hint}. {_WITHOUT_WINDOW}")


def private_settings() -> dict[str, str]:
    """Variables that give Rerun settings of our own, with analytics and the update check off.

    Those that the user has for Rerun are neither read nor changed.
    """
    home = cache_dir() / "rerun"
    config, data = (make_folder(home / each / "rerun") for each in ("config", "data"))
    analytics = {
        "analytics_enabled": False,
        "analytics_id": uuid.UUID(int=0).hex,
        "metadata": {},
        "config_file_path": str(config / "analytics.json"),
        "data_dir_path": str(data / "analytics"),
    }
    for path, text in (
        (config / "analytics.json", json.dumps(analytics)),
        (data / "app.ron", _OPTIONS),
    ):
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            file.write(text)
        give_to_user(Path(file.name))
        os.replace(file.name, path)
    return {"XDG_CONFIG_HOME": str(config.parent), "XDG_DATA_HOME": str(data.parent)}


class Window:
    """Shows whatever pieces of a recording it is sent."""

    def __init__(self, log: IO[bytes]) -> None:
        """`log` is an empty file that takes what Rerun prints."""
        variables = os.environ | private_settings()
        owner: dict = {}
        if user := sudo_user():
            variables |= {"HOME": user.pw_dir, "USER": user.pw_name, "LOGNAME": user.pw_name}
            variables.setdefault("XDG_RUNTIME_DIR", f"/run/user/{user.pw_uid}")
            groups = os.getgrouplist(user.pw_name, user.pw_gid)
            owner = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": groups}
        # The welcome screen would fetch examples. A port of its own keeps other viewers apart.
        options = ["--bind", "127.0.0.1", "--port", "auto", "--hide-welcome-screen"]
        # Reading the pipe takes one thread of its pool for good, and on two cores it has just one.
        options += ["--threads", "4", "-"]
        self._log = log
        self._process = subprocess.Popen(
            [_program(), *options],
            stdin=subprocess.PIPE, stdout=log, stderr=log, env=variables, **owner,
        )  # fmt: skip
        assert self._process.stdin is not None
        self._pipe = self._process.stdin

    @property
    def is_open(self) -> bool:
        return self._process.poll() is None

    def send(self, data: bytes) -> None:
        with contextlib.suppress(BrokenPipeError):
            self._pipe.write(data)
            self._pipe.flush()

    def end_input(self) -> None:
        with contextlib.suppress(BrokenPipeError):
            self._pipe.close()

    def wait(self) -> None:
        """Return when the user has closed it."""
        self._process.wait()

    def close(self) -> None:
        self._process.kill()
        self._process.wait()

    def check(self) -> None:
        """Raise if it has failed."""
        if self._process.poll():
            self._log.seek(0)
            log = _COLOUR.sub("", self._log.read().decode(errors="replace")).strip()
            said = (
                log.rpartition("\nError: ")[2] if "\nError: " in log else log[-_SHOWN_CHARACTERS:]
            )
            raise RunError(
                f"Rerun's window failed: {said or f'status {self._process.returncode}'}\n"
                f"A window needs a display and a Vulkan driver. {_WITHOUT_WINDOW}"
            )


def _program() -> str:
    """The viewer that came with the package, not whichever is on the PATH, which sudo resets."""
    if given := os.environ.get("RERUN_CLI_PATH"):  # Rerun's own way to name another
        return given
    spec = importlib.util.find_spec("rerun_cli")
    assert spec is not None and spec.origin is not None
    folder = Path(spec.origin).parent
    in_bundle = folder / "Rerun.app/Contents/MacOS/Rerun"
    return str(in_bundle if in_bundle.exists() else folder / "rerun")
