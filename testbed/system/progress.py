"""Progress and messages on standard error: bars on a terminal, and plain lines elsewhere."""

import contextlib
import sys
import time
from collections.abc import Iterator

_LINE_INTERVAL_S = 5.0


def say(message: str) -> None:
    """Print a message. A closed terminal must not cost a run its results."""
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)


class Progress:
    """Shows a line for each device now and then."""

    def __init__(self) -> None:
        self._shown_s: dict[str, float] = {}

    def update(self, name: str, done: int, total: int | None, note: str) -> None:
        """Show how far a device has come. A live source has no total."""
        if time.monotonic() >= self._shown_s.get(name, 0.0):
            self._shown_s[name] = time.monotonic() + _LINE_INTERVAL_S
            say(f"{name}: frame {done}{'' if total is None else f' of {total}'}, {note}")

    def close(self) -> None:
        """Give the terminal back."""


class _Bars(Progress):
    def __init__(self) -> None:
        from rich import console, progress

        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.MofNCompleteColumn(),
            progress.TextColumn("{task.fields[note]}", markup=False),
            console=console.Console(stderr=True),
            auto_refresh=False,
            redirect_stdout=False,
        )
        self._tasks: dict[str, progress.TaskID] = {}

    def update(self, name: str, done: int, total: int | None, note: str) -> None:
        with contextlib.suppress(OSError):
            if name not in self._tasks:
                self._tasks[name] = self._bars.add_task(name, total=total, note=note)
                self._bars.start()
            self._bars.update(self._tasks[name], completed=done, note=note, refresh=True)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self._tasks:
                self._bars.stop()


@contextlib.contextmanager
def showing_progress() -> Iterator[Progress]:
    """The kind of progress that suits standard error."""
    with contextlib.closing(_Bars() if sys.stderr.isatty() else Progress()) as progress:
        yield progress
