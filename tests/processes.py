"""Starts `adaptslam` as a user would, and reads what it leaves."""

import contextlib
import csv
import json
import subprocess
import sys
import time

import psutil

ADAPTSLAM = [sys.executable, "-m", "testbed"]
DEADLINE_S = 300  # generous: the first run on a machine compiles


def adaptslam(*arguments, **options):
    """Run to the end."""
    command = [*ADAPTSLAM, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=DEADLINE_S, **options)


def wait_until(condition, limit_s=DEADLINE_S):
    deadline_s = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.05)
    return value


class Started:
    """A running command whose output goes to files."""

    def __init__(self, log, *arguments):
        self._log, self._json = log, log.with_suffix(".json")
        with self._log.open("w") as errors, self._json.open("w") as output:
            self.process = subprocess.Popen(
                [*ADAPTSLAM, *map(str, arguments), "--json"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
            )

    @property
    def said(self):
        return self._log.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.said or self.process.poll() is not None)
        assert text in self.said, self.said

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def finish(self, status=0):
        """The JSON that it printed."""
        assert self.process.wait(DEADLINE_S) == status, self.said
        return json.loads(self._json.read_text())

    def close(self):
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(30)
        self.process.kill()
        self.process.wait()


def read_rows(path):
    """A CSV file's rows, with numbers as floats and empty cells as None."""

    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    with path.open() as file:
        return [{key: value(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def assert_edge_holds_what_was_delivered(device_folder, edge_folder):
    keyframes = read_rows(device_folder / "keyframes.csv")
    delivered = [row["keyframe_id"] for row in keyframes if row["arrived_s"] is not None]
    held = json.loads((edge_folder / "edge.json").read_text())["keyframe_ids"]
    assert delivered and sorted(held) == delivered
