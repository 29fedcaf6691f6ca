"""What iperf 2 writes with `-y C`: a time stamp, both ends, a stream, an interval and its rate."""

import re
from dataclasses import dataclass, field

from testbed.text.table import Row, Table
from testbed.text.times import time_of_cell
from testbed.traces.formats.iperf.records import Interval, IperfTest, check_length

_STAMP, _ENDS, _STREAM, _INTERVAL = 0, slice(1, 5), 5, 6
_SPAN = re.compile(r"(\d{1,15}(?:\.\d{1,9})?)-\s?(\d{1,15}(?:\.\d{1,9})?)")
_SUM = "-1"
# How many cells follow the rate in a UDP test, without and with -e. Jitter and loss come first.
_UDP_EXTRAS = (5, 8)
# The first reports of parallel streams are stamped at most this far apart.
_TOGETHER_S = 2.0
_OPEN_TESTS = 4
_SAMPLE_ROWS = 5


@dataclass
class _OpenTest:
    """A test being read. Rows do not say which end wrote them, so each direction is a test."""

    measurement: IperfTest
    ends: list[str]  # address, port, address, port
    stamp_s: float | None
    ids: set[str] = field(default_factory=set)
    under_way: bool = False

    def is_parallel_to(self, row: Row) -> bool:
        """Whether a stream that begins with this row is parallel to those here."""
        same = [a == b for a, b in zip(self.ends, row.cells[_ENDS], strict=True)]
        stamp_s = _stamp_s(row)
        apart = self.stamp_s and stamp_s and abs(stamp_s - self.stamp_s) > _TOGETHER_S
        fresh = not (apart or self.under_way or row.cells[_STREAM] in self.ids)
        return fresh and same[0] and same[2] and (same[1] or same[3])


def matches(table: Table) -> bool:
    named = {"transferid", "istart", "iend"} <= {name.lower() for name in table.header or []}
    return named or any(
        len(row.cells) >= 9
        and _has_addresses(row)
        and (_SPAN.fullmatch(row.cells[_INTERVAL]) or (_stamp_s(row) and len(row.cells) > 9))
        for row in table.rows[:_SAMPLE_ROWS]
    )


def parse(table: Table) -> list[IperfTest]:
    check_length(len(table.rows), table.source)
    rows = [row for row in table.rows if not _is_message(row)]
    for row in rows:
        if len(row.cells) < 9:
            raise table.error(row, f"expected iperf's 9 or more values, found {len(row.cells)}")
    rows = [row for row in rows if row.cells[_STREAM] != _SUM] or rows
    tests: list[_OpenTest] = []
    test_of: dict[str, _OpenTest] = {}
    for row in rows:
        interval, extras = _interval(table, row)
        stream, ends = " ".join(row.cells[1 : _STREAM + 1]), row.cells[_ENDS]
        udp = "jitter" in table.header if table.header else len(row.cells) - extras in _UDP_EXTRAS
        sender = test_of.get(" ".join([*ends[2:], *ends[:2], row.cells[_STREAM]]))
        if udp and sender and not sender.measurement.udp:  # the server's report to an old client
            sender.measurement.udp = True
            sender.measurement.losses.append((table.number(row, extras + 3), 100))
            continue
        test = test_of.get(stream)
        role = test.measurement.view(None, None).role_of(stream, interval) if test else "new"
        if role == "new" or test is None:
            test = next((t for t in reversed(tests[-_OPEN_TESTS:]) if t.is_parallel_to(row)), None)
            if test is None:
                label = "{}:{} and {}:{}".format(*(cell[:40] for cell in ends))
                tests.append(
                    test := _OpenTest(IperfTest("iperf2", label=label), ends, _stamp_s(row))
                )
            test_of[stream] = test
            test.ids.add(row.cells[_STREAM])
        test.under_way |= role != "new"
        test.measurement.udp |= udp
        if role != "total":
            view = test.measurement.view(None, None)
            view.add(stream, interval, table.source)
            if udp:  # a sender has zeros here
                view.count_lost(lost := table.number(row, extras + 1))
                view.received = view.received or lost > 0 or table.number(row, extras) > 0
    return [test.measurement for test in tests]


def _interval(table: Table, row: Row) -> tuple[Interval, int]:
    """A row's interval, and the column after its rate. iperf 2.2's -e splits it in two."""
    if span := _SPAN.fullmatch(row.cells[_INTERVAL]):
        start_s, end_s, rate = float(span[1]), float(span[2]), _INTERVAL + 2
    else:
        start_s, end_s = table.number(row, _INTERVAL), table.number(row, _INTERVAL + 1)
        rate = _INTERVAL + 3
    return Interval(row.line, start_s, end_s, table.number(row, rate)), rate + 1


def _is_message(row: Row) -> bool:
    """A repeated header, or one of the messages that iperf prints even with -y C."""
    return row.cells[0] == "time" or (len(row.cells) < 4 and not re.match(r"[-+]?\d", row.cells[0]))


def _has_addresses(row: Row) -> bool:
    return all(re.fullmatch(r"[\d.]{7,}|[\da-f.]*:[\w:.%]+|", row.cells[i]) for i in (1, 3))


def _stamp_s(row: Row) -> float | None:
    return time_of_cell(row.cells[_STAMP].rpartition(":")[2])  # a time zone may come first
