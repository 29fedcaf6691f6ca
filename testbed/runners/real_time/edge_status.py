"""What an operator sees of a running edge: `status.json` in its folder, and who was turned away."""

import json
import threading
import time
from pathlib import Path
from typing import Any

from testbed.errors import InputError, RunError
from testbed.results.folder import locked
from testbed.system.progress import say

STATUS = "status.json"

_REPEAT_S = 60.0  # a refused device tries again and again
_MOST_LINES = 100  # in that time

# The keys of a device in status.json, with their headings and formats.
_COLUMNS = {
    "name": ("Device", ""),
    "state": ("State", ""),
    "key": ("Key", ""),
    "address": ("Address", ""),
    "connected_s": ("Connected, s", ".0f"),
    "silent_s": ("Silent, s", ".0f"),
    "keyframes": ("Keyframes", ""),
    "map_mb": ("Map, MiB", ".1f"),
    "cpu_s": ("CPU, s", ".1f"),
    "received_bytes": ("Bytes up", ","),
    "sent_bytes": ("Bytes down", ","),
}


class RefusalLog:
    """Logs each client that is turned away, once a minute for each reason. Thread-safe."""

    def __init__(self) -> None:
        self._count = 0
        self._recent: set[str] = set()
        self._since_s = time.monotonic()
        self._lock = threading.Lock()

    @property
    def count(self) -> int:
        """Of all refusals, logged or not."""
        return self._count

    def note(self, key_name: str, address: str, reason: str) -> None:
        """The key and the address are empty where they are not known."""
        who = (
            "a device" + f" at {address}" * bool(address) + f" with key {key_name}" * bool(key_name)
        )
        line = f"Turned away {who}: {reason}"
        with self._lock:
            self._count += 1
            if time.monotonic() >= self._since_s + _REPEAT_S:
                self._since_s, self._recent = time.monotonic(), set()
            if line in self._recent or len(self._recent) > _MOST_LINES:
                return
            self._recent.add(line)
            if len(self._recent) > _MOST_LINES:
                line = "More devices are being turned away than are logged"
        say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {_printable(line)}")


def read_status(out: Path) -> dict[str, Any]:
    """The status of the edge that serves into `out`, with its `age_s`."""
    if not is_in_use(out):
        raise RunError(f"no edge is running in {out}; name its folder with --out")
    try:
        status = json.loads((out / STATUS).read_bytes())
        return {**status, "age_s": max(0.0, time.time() - status["written_unix_s"])}
    except FileNotFoundError:
        raise RunError(f"{out} is in use, but has no {STATUS}; is its edge starting?") from None
    except (ValueError, TypeError, LookupError) as error:
        raise InputError(f"{out / STATUS}: is not an edge's status ({error})") from error


def is_in_use(out: Path) -> bool:
    """Whether an edge or a run holds the folder."""
    try:
        with locked(out):
            return False
    except InputError:
        return True
    except (FileNotFoundError, NotADirectoryError):
        return False


def status_text(status: dict[str, Any]) -> str:
    """A few lines on the edge, and a table of its devices."""
    lines = [
        f"Edge on {status['listening']}, process {status['pid']}, up {status['uptime_s']:.0f} s"
        f" (as of {status['age_s']:.0f} s ago)",
        f"CPU {status['cpu_s']:.1f} s, memory {status['rss_mb']:.0f} MiB;"
        f" devices: {len(status['devices'])} connected, {status['released']} released;"
        f" refusals: {status['turned_away']}",
        *(f"Not saved yet: {each}" for each in status["unsaved"]),
    ]
    if status["devices"]:
        rows = [[heading for heading, _ in _COLUMNS.values()]]
        for each in status["devices"]:
            rows.append([format(each[key], spec) or "-" for key, (_, spec) in _COLUMNS.items()])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    return "\n".join(map(_printable, lines))


def _printable(text: str) -> str:
    """A device's own words must not reach a terminal as control characters."""
    return "".join(each if each.isprintable() else "?" for each in text)
