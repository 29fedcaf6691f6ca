"""Runs an experiment in a process of its own.

The caller's NumPy may use many threads, and its memory and signal handlers are not a device's.
In a fresh process the figures are those that the command gives.
"""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from adaptslam._results import Run, load_run
from testbed.errors import InputError, RunError

_EXIT_BAD_INPUT = 2


def run(
    *, config: str | os.PathLike[str] | None = None, quiet: bool = False, **options: Any
) -> Run:
    """Do what `adaptslam run` does with these options, and load the results.

    Raises InputError for wrong options or files, and RunError if the run does not complete.
    """
    from testbed.results.folder import DEFAULT_PARENT
    from testbed.settings.file import load_settings, write_settings
    from testbed.sweep.execution.launcher import failure_of

    settings = load_settings(Path(config).expanduser() if config else None, plain_setting(options))
    dated = DEFAULT_PARENT / f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(2)}"
    out = Path(settings.out or dated)
    with tempfile.TemporaryDirectory(prefix="adaptslam-") as scratch:
        write_settings(file := Path(scratch) / "settings.toml", settings)
        status, said = _follow(_run_command(file, out) + ["--view"] * settings.view, quiet)
    if status == _EXIT_BAD_INPUT:
        raise InputError(said.rpartition("error: ")[2].strip())
    if status:
        kept = f"; what it left is in {out}" if out.is_dir() else ""
        raise RunError(f"the run failed: {failure_of(status, out, said)}{kept}")
    return load_run(out)


def _run_command(config: Path, out: Path) -> list[str]:
    # -P: a folder called testbed in the working directory is not ours.
    child = [sys.executable, "-P", "-m", "testbed.child", str(os.getpid())]
    return [*child, "run", "--config", str(config), "--out", str(out.absolute())]


def plain_setting(value: Any) -> Any:
    """Values as a settings file would hold them, whatever a notebook made them from."""
    if isinstance(value, dict):
        return {key: plain_setting(each) for key, each in value.items()}
    if isinstance(value, str | os.PathLike):
        return os.path.expanduser(value)
    return value.item() if getattr(value, "shape", None) == () else value


def _follow(command: list[str], quiet: bool) -> tuple[int, str]:
    """The exit status and the output, which goes through sys.stderr so that a notebook shows it."""
    lines = []
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as process:
        try:
            for line in process.stdout or ():
                lines.append(line)
                if not quiet:
                    print(line, end="", file=sys.stderr, flush=True)
        except BaseException:  # the run saves what it has, and takes its network down
            process.terminate()
            process.communicate()
            raise
    return process.returncode, "".join(lines)
