"""What iperf reports, in the same terms for all its versions and outputs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from testbed.errors import InputError

# Eleven days of one stream at an interval of 1 s, and the most streams that iperf3 opens.
MAX_LINES = 1_000_000
MAX_STREAMS = 128


class Interval(NamedTuple):
    position: int
    start_s: float
    end_s: float
    rate_bps: float


@dataclass
class View:
    """One direction, as one end saw it. What the file does not say is None."""

    direction: str | None  # "up" is from the client to the server
    received: bool | None
    noun: str  # what positions count
    streams: dict[str, list[Interval]] = field(default_factory=dict)
    sums: dict[str, list[Interval]] = field(default_factory=dict)  # used only without streams
    lost_packets: float | None = None

    def add(self, stream: str | None, interval: Interval, source: str) -> None:
        """Add an interval of a stream, or of the sum of all streams."""
        (self.streams if stream else self.sums).setdefault(stream or "", []).append(interval)
        if len(self.streams) > MAX_STREAMS:
            raise InputError(f"{source}: has more than the limit of {MAX_STREAMS} parallel streams")

    def count_lost(self, packets: float) -> None:
        self.lost_packets = (self.lost_packets or 0) + packets

    def role_of(self, stream: str | None, interval: Interval) -> str:
        """Whether a report is the "next" interval, a "total", or the first of a "new" test."""
        before = self.streams.get(stream) if stream else self.sums.get("")
        if not before or interval.start_s > 0:
            return "next"
        first = before[0]
        longer = interval.end_s - interval.start_s > 1.02 * (first.end_s - first.start_s)
        return "total" if longer and interval.end_s > 0.6 * before[-1].end_s else "new"


@dataclass
class IperfTest:
    """One test: a client's connection to a server, with all its streams."""

    format: str
    is_json: bool = False
    udp: bool = False
    reverse: bool = False
    block_bytes: float = 128 << 10  # what TCP reads or writes at once
    keeps_both_sums: bool = True  # where JSON has the key "sum" twice; releases kept the last
    label: str = ""
    error: str = ""
    losses: list[tuple[float, float]] = field(default_factory=list)  # lost of all, by the totals
    views: dict[tuple[str | None, bool | None], View] = field(default_factory=dict)
    # What --get-server-output brought, in whichever form the server writes.
    server_text: str = ""
    server_json: Any = None

    @property
    def directions(self) -> set[str]:
        return {view.direction for view in self.views.values() if view.direction}

    @property
    def lost_percent(self) -> float | None:
        sent = sum(packets for _, packets in self.losses)
        return 100 * sum(lost for lost, _ in self.losses) / sent if sent > 0 else None

    def view(self, direction: str | None, received: bool | None, noun: str = "line") -> View:
        return self.views.setdefault((direction, received), View(direction, received, noun))

    def describe(self) -> str:
        """The test's length and direction, to tell it from the others in its file."""
        view = next(iter(self.views.values()))
        intervals = next(iter((view.streams or view.sums).values()))
        what = self.label or " and ".join(sorted(self.directions, reverse=True))
        return f"{intervals[-1].end_s:.4g} s{f', {what}' * bool(what)}"


def direction_of(*, is_client: bool, received: bool) -> str:
    return "down" if is_client == received else "up"


def check_length(lines: int, source: str) -> None:
    if lines > MAX_LINES:
        raise InputError(f"{source}: is over the limit of {MAX_LINES:,} lines of iperf's output")
