"""Progress and messages on standard error: bars on a terminal, and plain lines elsewhere."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from slam_device.device import Device
    from testbed.runners.feed import Feed

_LINE_INTERVAL_S = 5.0
_QUIET_S = 3.0  # an edge that has not answered by now is worth a word


def say(message: str) -> None:
    """Print a message. A closed terminal must not cost a run its results."""
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def progress_of(device: "Device", feed: "Feed") -> dict[str, Any]:
    """The arguments of `Progress.update` after the name."""
    keyframes = device.uplink.backlog.records.values()
    uploaded = sum(record.arrived_edge_clock_s is not None for record in keyframes)
    state = feed.records[-1].state if feed.records else "starting"
    if feed.is_over:
        state = "uploading" if device.uplink.closed_s is None else "waiting for the edge"
    note = f"{state}, {uploaded} of {len(keyframes)} keyframes uploaded"
    if device.uplink.epoch == 0 and len(device.uplink.windows) * device.uplink.window_s > _QUIET_S:
        note += "; no answer from the edge yet"
    return {"done": len(feed.records), "total": feed.count, "note": note}


class Progress:
    """Shows a line for each device now and then."""

    def __init__(self) -> None:
        self._shown_s: dict[str, float] = {}

    def update(self, name: str, done: int, total: int, note: str) -> None:
        """Show how far a device has come."""
        if time.monotonic() >= self._shown_s.get(name, 0.0):
            self._shown_s[name] = time.monotonic() + _LINE_INTERVAL_S
            say(f"{name}: frame {done} of {total}, {note}")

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

    def update(self, name: str, done: int, total: int, note: str) -> None:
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
