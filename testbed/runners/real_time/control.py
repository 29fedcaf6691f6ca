"""How `run` steers its device and edge processes: lines on their standard input and output.

A process reports events as JSON objects. A device starts at the monotonic time that it is sent.
The end of the input is the order to stop.
"""

import contextlib
import json
import os
import queue
import signal
import subprocess
import threading
from typing import Any

from testbed.system.interrupts import STOP_CHECK_S, Stop

_EXIT_TIMEOUT_S = 60.0  # from the end of a process's output to its exit


class Supervisor:
    """The runner, as a device or edge process sees it."""

    def __init__(self) -> None:
        # Whatever else is printed, by a plug-in for one, goes to the log.
        self._events = os.fdopen(os.dup(1), "w", encoding="utf-8")
        os.dup2(2, 1)
        self._start_s: queue.SimpleQueue[float] = queue.SimpleQueue()

    def obey(self, stop: Stop) -> None:
        """From now on, listen for the start time and the order to stop."""

        def listen() -> None:
            with open(0, "rb", buffering=0, closefd=False) as orders:
                for line in orders:
                    self._start_s.put(float(line))
            stop.requested = True

        threading.Thread(target=listen, daemon=True).start()

    def report(self, event: str, **fields: Any) -> None:
        """Tell the runner, if it is still there."""
        from testbed.results.folder import to_json

        with contextlib.suppress(OSError):
            print(to_json({"event": event, **fields}), file=self._events, flush=True)

    def say(self, message: str) -> None:
        """Have the runner show a message."""
        self.report("message", text=message)

    def wait_for_start(self, stop: Stop) -> float | None:
        """Report ready, and return the start time, or None if stopped first."""
        self.report("ready")
        while not stop.requested:
            with contextlib.suppress(queue.Empty):
                return self._start_s.get(timeout=STOP_CHECK_S)
        return None


class Child:
    """A device or edge process, as the runner sees it."""

    def __init__(self, name: str, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin is not None and process.stdout is not None
        self.name = name
        self.process = process
        self.is_ready = False
        self.has_ended = False
        self.result: dict[str, Any] | None = None
        self._orders, self._events = process.stdin, process.stdout
        self._unread = b""

    def fileno(self) -> int:
        """What to wait on for events."""
        return self._events.fileno()

    def read_events(self) -> list[dict[str, Any]]:
        """The events that have come. Call only when `fileno` is readable."""
        data = os.read(self.fileno(), 2**16)
        if not data:
            self.has_ended = True
            self._events.close()
            self.stop()
        *lines, self._unread = (self._unread + data).split(b"\n")
        events = [json.loads(line) for line in lines if line.startswith(b'{"event"')]
        for event in events:
            self.is_ready |= event["event"] == "ready"
            if event["event"] == "done":
                self.result = event["result"]
        return events

    def start_at(self, start_s: float) -> None:
        """Give a device its start time."""
        with contextlib.suppress(OSError, ValueError):
            self._orders.write(b"%r\n" % start_s)
            self._orders.flush()

    def stop(self) -> None:
        """Ask it to save what it has and end."""
        with contextlib.suppress(OSError):
            self._orders.close()

    def kill(self) -> None:
        """Send SIGKILL. Unlike Popen's, this never reaps, so the process can still be measured."""
        if self.process.returncode is None:
            os.kill(self.process.pid, signal.SIGKILL)

    def exit_status(self) -> int:
        """Of a child that has ended. It is negative for a signal."""
        return self.process.wait(_EXIT_TIMEOUT_S)

    def describe_exit(self) -> str:
        """How it ended, as words that follow its name."""
        if (status := self.exit_status()) < 0:
            return f"was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"ended with status {status}"
