"""The `adaptslam` command: registers the subcommands and turns errors into exit statuses."""

import importlib
import os
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from netem.errors import NetemError, SettingError
from slam_core.errors import SlamError
from testbed.errors import InputError, RunError
from testbed.system.progress import say
from testbed.system.threads import use_one_thread

COMMANDS = (
    "run",
    "sweep",
    "compare",
    "report",
    "view",
    "sequence",
    "trace",
    "render",
    "select",
    "edge",
    "device",
    "ros",
    "profile",
    "doctor",
    "clean",
)

SYSTEMS = ("linux", "darwin")  # others lack signals, user ids or file locks that we use

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("adaptslam"))
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A testbed for edge-assisted SLAM over replayed cellular links."""


def build_app(commands: Iterable[str] = COMMANDS) -> typer.Typer:
    """The command line with the given subcommands."""
    # Plain help: Rich's formatter alone takes longer to import than all the rest.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in commands:
        module = importlib.import_module(f"testbed.commands.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


@contextmanager
def as_program() -> Iterator[None]:
    """Turn errors into exit statuses. SIGTERM and a closed terminal count as Ctrl-C."""
    use_one_thread()
    if os.geteuid() == 0 and "SUDO_UID" in os.environ:  # or `sudo -E` takes the user's font cache
        os.environ.setdefault("MPLCONFIGDIR", os.path.expanduser("~root/.cache/matplotlib"))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
    except (RunError, NetemError, SlamError, OSError) as error:
        say(f"error: {error}")
        bad_input = isinstance(error, InputError | SettingError)
        sys.exit(EXIT_BAD_INPUT if bad_input else EXIT_FAILED)


def main() -> None:
    """Run the command line."""
    if sys.platform not in SYSTEMS:
        say(
            "error: AdaptSLAM runs on Linux, and on macOS without the emulated network, but not on "
            f"{sys.platform}; on Windows, install it inside WSL 2."
        )
        sys.exit(EXIT_BAD_INPUT)
    named = [name for name in sys.argv[1:2] if name in COMMANDS]
    with as_program():
        build_app(named or COMMANDS)(prog_name="adaptslam")
