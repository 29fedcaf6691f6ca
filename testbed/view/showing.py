"""Sends a run to a window or to a file. A finished run is one whose files have stopped growing."""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from testbed.errors import InputError
from testbed.results.folder import replacing
from testbed.results.schema import RunSummary, load_summary
from testbed.settings.file import load_settings
from testbed.settings.model import RunSettings
from testbed.system.paths import give_to_user
from testbed.view.window import Window, check_rerun, check_window, private_settings

_POLL_S = 0.25


def show(folder: Path, is_over: Callable[[], bool], until_closed: bool) -> None:
    """Open a window, and keep it up with the run until that `is_over`."""
    settings = _settings_of(folder)
    check_window()
    with tempfile.TemporaryFile() as log:
        window = Window(log)
        try:
            _record(folder, settings, window.send, is_over, lambda: window.is_open)
            window.end_input()
            if until_closed:
                window.wait()
        except BaseException:
            window.close()
            raise
        window.check()


def save(folder: Path, path: Path) -> None:
    """Write what the folder holds now."""
    settings = _settings_of(folder)
    check_rerun()
    if path.suffix != ".rrd":
        raise InputError(f"{path}: the name must end in .rrd, or Rerun will not open the file")
    if not path.absolute().parent.is_dir() or not os.access(path.absolute().parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: its folder is missing or read-only")
    with replacing(path) as partial:
        try:
            _record(folder, settings, partial, lambda: True, lambda: True)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
    give_to_user(path)


def _settings_of(folder: Path) -> RunSettings:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if (folder / "sweep.json").exists():
        raise InputError(f"{folder}: is a sweep; name one of its runs, in {folder / 'runs'}")
    if not (folder / "config.toml").is_file():
        raise InputError(f"{folder}: holds no run, as it has no config.toml")
    return load_settings(folder / "config.toml", {})


def _record(
    folder: Path,
    settings: RunSettings,
    target: Path | Callable[[bytes], None],
    is_over: Callable[[], bool],
    is_wanted: Callable[[], bool],
) -> None:
    from testbed.view.source import DeviceSource

    def summary() -> RunSummary:
        return load_summary(folder) if (folder / "summary.json").is_file() else RunSummary()

    count = len(summary().devices) or settings.devices
    sources = [DeviceSource(folder, settings, number + 1) for number in range(count)]
    os.environ.update(private_settings())  # the library reports to Rerun's makers too
    from testbed.view.recording import Recording

    with Recording(folder, target, sources) as recording:
        while is_wanted():
            over = is_over()  # asked first: all that was written before it is then read
            if recording.add_news(over):
                continue
            if over:
                recording.add_results(summary())
                return
            time.sleep(_POLL_S)
