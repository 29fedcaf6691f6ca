"""What iperf 2 and 3 print by default, at the client or at the server."""

import re

from testbed.errors import InputError
from testbed.traces.formats import documents
from testbed.traces.formats.columns import iperf_unit_bps
from testbed.traces.formats.iperf.records import Interval, IperfTest, check_length, direction_of

_NUMBER = r"\d{1,15}(?:\.\d{1,9})?"
_STREAM = r"\[\s*(?P<star>\*?)(?P<id>\d{1,9}|SUM)(?:-\d+)?\](?:\[(?P<role>[TR]X-[CS])\])?"
_REPORT = re.compile(
    rf"(?:{_STREAM}\s*|(?<![\d.,]))(?P<start>{_NUMBER})-\s*(?P<end>{_NUMBER})\s+sec\s+"
    rf"{_NUMBER}\s+[KMGT]?Bytes\s+(?P<rate>{_NUMBER})\s+(?P<unit>[KMGT]?(?:bits|Bytes)/sec)"
    r"(?P<rest>.*)"
)
_LIKE_A_REPORT = re.compile(r"\d\s+sec\s.*(?:Bytes|bits/sec)")
_CONNECTION = re.compile(rf"{_STREAM}\s+local\s+\S+\s+port\s+(?P<port>\d+)\s+connected")
_LOSS = re.compile(r"(?<!\d)(\d+)/\s*(\d+)\s+\(\S{1,12}%\)")
_BANNER = re.compile(r"Connecting to host |Client connecting to |Server listening on |iperf3: err")
_SERVER_JSON = "Server JSON output:"
_SAMPLE_CHARACTERS, _LINE_CHARACTERS = 1 << 16, 400


def matches(text: str) -> bool:
    """Whether text has a report line of iperf, or its banner and no rows of CSV."""
    sample = (line[:_LINE_CHARACTERS] for line in text[:_SAMPLE_CHARACTERS].split("\n"))
    lines = [line for line in sample if not line.startswith("#")]
    if any(" sec" in line and _REPORT.search(line) for line in lines):
        return True
    has_rows = any(re.match(r"[-+]?\d[^\s,;]*[\s,;]\S", line) for line in lines)
    return not has_rows and any(map(_BANNER.search, lines))


def parse(text: str, source: str) -> list[IperfTest]:
    check_length(text.count("\n"), source)
    reader, position, line = _Reader(source, IperfTest("iperf")), 0, 1
    while (found := text.find(_SERVER_JSON, position)) >= 0:
        reader.read(text[position:found], line)
        reader.test.server_json, end = documents.parse_one(text, found + len(_SERVER_JSON), source)
        line, position = line + text.count("\n", position, end), end
    reader.read(text[position:], line)
    return reader.tests


def add_server_output(test: IperfTest, source: str) -> None:
    reader = _Reader(source, test, noun="the server's line")
    reader.read(f"Server output:\n{test.server_text}", 0)


class _Reader:
    """Follows the banners and headings, which say whose reports the following lines are."""

    def __init__(self, source: str, test: IperfTest, noun: str = "line") -> None:
        self.tests, self.test = [test], test
        self._source, self._noun = source, noun
        self._is_client: bool | None = None
        self._in_server_output = self._in_server_report = self._connected = False
        self._sends: bool | None = None  # by the heading
        self._listening_ports: set[str] = set()
        # For iperf 2, by stream: its test, whether this end receives, and whether it does both.
        self._connections: dict[str, tuple[IperfTest, bool, bool]] = {}

    def read(self, text: str, first_line: int) -> None:
        for number, whole in enumerate(text.split("\n"), first_line):
            line = whole[:_LINE_CHARACTERS]
            if report := _REPORT.search(line):
                self._report(report, number)
            elif _LIKE_A_REPORT.search(line):
                raise InputError(
                    f"{self._source}, {self._noun} {number}: is not a whole report of iperf: "
                    f"{' '.join(line.split())[:80]!r}"
                )
            elif connection := _CONNECTION.search(line):
                self._connection(connection, line)
            else:
                self._banner(" ".join(line.split()))

    def _begin(self, format: str, is_client: bool | None) -> None:
        self.tests.append(test := IperfTest(format))
        self.test, self._is_client = test, is_client
        self._in_server_output = self._in_server_report = False
        self._sends = None

    def _banner(self, line: str) -> None:
        if "Connecting to host" in line:
            self._begin("iperf3", is_client=True)
        elif "Reverse mode" in line:
            self.test.reverse = True
        elif "Server output:" in line:
            self._in_server_output, self._is_client, self._sends = True, False, self.test.reverse
        elif "iperf Done" in line:
            self._in_server_output = False
        elif "Accepted connection from" in line and not self._in_server_output:
            self._begin("iperf3", is_client=False)
        elif listening := re.search(r"Server listening on (TCP|UDP) port (\d+)", line):
            self._begin("iperf2", is_client=False)
            self._listening_ports.add(listening[2])
            self._connected = False
        elif "Client connecting to" in line and (self._is_client or not self._connected):
            self._begin("iperf2", is_client=True)  # but a server connects back in a test both ways
        elif "Server Report" in line:
            self._in_server_report = True
        elif "Interval" in line and self._sends is None:
            self._sends = "Jitter" not in line and bool(re.search("Retr|Datagrams", line))
        elif error := re.search(r"iperf3: ((?:error|interrupt).*)|(connect failed.*)", line):
            self.test.error = error[1] or error[2]
        self.test.udp |= bool(re.search(r"UDP port|protocol: UDP|[Dd]atagrams", line))

    def _connection(self, match: re.Match[str], line: str) -> None:
        self._connected = True
        if self.test.format != "iperf2":
            return
        if not self._is_client and self.test.views:  # a server prints no banner for a new client
            udp = self.test.udp
            self._begin("iperf2", is_client=False)
            self.test.udp = udp
        accepted = match["port"] in self._listening_ports
        reverse = "(reverse)" in line and not match["star"]
        self._connections[match["id"]] = self.test, accepted != reverse, "full-duplex" in line

    def _report(self, match: re.Match[str], line: int) -> None:
        rest, stream = match["rest"], None if match["id"] == "SUM" else match["id"] or "?"
        loss = _LOSS.search(rest)
        test, direction, received = self._origin_of(match, lists_loss=bool(loss))
        test.udp |= bool(loss or (stream and re.fullmatch(r"\s*\d+\s*", rest)))
        if self._in_server_report or re.search("sender|receiver", rest):
            if loss and stream and "sender" not in rest and not match["role"]:
                test.losses.append((int(loss[1]), int(loss[2])))
            self._in_server_report = False
            return
        if "omitted" in rest or (not stream and any(v.streams for v in test.views.values())):
            return
        rate_bps = float(match["rate"]) * (iperf_unit_bps(match["unit"]) or 0)
        interval = Interval(line, float(match["start"]), float(match["end"]), rate_bps)
        if self._is_total(test, (direction, received), stream, interval, lists_loss=bool(loss)):
            return
        view = test.view(direction, received, self._noun)
        if view.role_of(stream, interval) == "new":  # in a file without banners
            self._begin(test.format, self._is_client)
            self.test.udp, self.test.reverse = test.udp, test.reverse
            self._connections.clear()
            view = self.test.view(direction, received, self._noun)
        view.add(stream, interval, self._source)
        if loss:
            view.count_lost(int(loss[1]))

    def _is_total(
        self,
        test: IperfTest,
        key: tuple[str | None, bool | None],
        stream: str | None,
        interval: Interval,
        *,
        lists_loss: bool,
    ) -> bool:
        """Whether a report is a test's total, which early iperf3 does not mark for UDP."""
        any_view = lists_loss and key not in test.views and not self._in_server_output
        own = [view for its_key, view in test.views.items() if its_key == key or any_view]
        return any(view.role_of(stream, interval) == "total" for view in own)

    def _origin_of(
        self, match: re.Match[str], *, lists_loss: bool
    ) -> tuple[IperfTest, str | None, bool | None]:
        """A report's test and direction, and whether it counts what was received."""
        test, is_client = self.test, self._is_client
        if role := match["role"]:
            is_client, received = role.endswith("C"), role.startswith("R")
        elif test.format == "iperf2" and match["id"] in self._connections:
            test, received, both_ways = self._connections[match["id"]]
            received = received != bool(both_ways and match["star"])
        elif is_client is None:
            return test, None, lists_loss or None
        elif is_client:
            received = test.reverse or lists_loss
        else:
            received = lists_loss or not self._sends
        return test, direction_of(is_client=bool(is_client), received=received), received
