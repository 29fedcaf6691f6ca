"""What nuttcp prints with -i: the receiver's rate in each interval, and then a total."""

import re

import numpy as np

from testbed.errors import InputError
from testbed.traces.formats.intervals import Quantity, Rows, Timeline, choose_run, from_durations
from testbed.traces.formats.options import ReadOptions

_REPORT = re.compile(r"\d MB / +(\d{1,9}\.\d{1,9}) sec = +(\d{1,9}\.\d{1,9}) Mbps")
_LIKE_A_REPORT = re.compile(r"MB /.* sec =")
_TOTAL = re.compile(r"%TX|real seconds")
_READING = "The rate of each interval as received. Its other figures are not replayed."
_SAMPLE_CHARACTERS = 1 << 16


def matches(text: str) -> bool:
    return bool(_REPORT.search(text[:_SAMPLE_CHARACTERS]))


def read(text: str, source: str, options: ReadOptions) -> Timeline:
    options.refuse_columns(source, "the output of nuttcp")
    tests: list[list[tuple[int, float, float]]] = [[]]
    for number, whole in enumerate(text.split("\n"), 1):
        if _TOTAL.search(line := whole[:400]):
            tests.append([])
        elif report := _REPORT.search(line):
            # Late reports come in a bunch, with no length of their own.
            tests[-1] += [(number, float(report[1]), float(report[2]))] * (float(report[1]) > 0)
        elif _LIKE_A_REPORT.search(line):
            raise InputError(f"{source}, line {number}: is not a whole report of nuttcp")
    if not (tests := [test for test in tests if test]):
        raise InputError(f"{source}: nuttcp measured no intervals; run it with -i 1")
    labels = [str(number) for number in range(1, len(tests) + 1)]
    details = [f"from line {test[0][0]}" for test in tests]
    chosen = tests[choose_run(source, options.run, labels, "it holds several tests", details)]
    lines, lengths_s, mbps = np.array(chosen).T
    rows = Rows(source, lines.astype(int).tolist(), "nuttcp", _READING)
    return from_durations(rows, lengths_s, {Quantity.RATE: mbps * 1e6})
