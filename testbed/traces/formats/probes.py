"""The output of ping and irtt: probes at a steady interval, each answered or lost."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.text.table import MAX_ROWS
from testbed.text.times import time_of_cell
from testbed.traces.formats import documents
from testbed.traces.formats.intervals import Quantity, Rows, Timeline, choose_run, from_durations
from testbed.traces.formats.options import ReadOptions
from testbed.traces.formats.paths import interpolated, loss_of_probes

_BANNER = re.compile(r"\bPING6?\b.* bytes|^Ping\w* .* \d+ (?i:bytes|octets).*:$|\[Connecting\]")
_NUMBER = re.compile(r"\b(?:icmp_[sr]eq|seq)[= ](\d{1,9})\b")
# In any language: time=30.2 ms, Zeit=30ms, time<1ms.
_REPLY = re.compile(r"\w[=<](\d{1,9}(?:[.,]\d{1,9})?) ?ms\b")
_FROM_HOST = re.compile(r"(?i:ttl|hlim)=|icmp_seq=|\bReply from ")
_NO_REPLY = re.compile(r"timed out|unreachable|general failure|transmit failed|expired", re.I)
_IRTT_DELAY = re.compile(r"\b(rtt|sd|rd)=(-?[\d.][\w.]*)")
_GO_DURATION = re.compile(r"(\d+(?:\.\d+)?)(ns|[^\d.mn]{1,2}s|ms|s|m|h)")
_GO_UNITS_MS = {"ns": 1e-6, "ms": 1.0, "s": 1e3, "m": 6e4, "h": 3.6e6}  # otherwise microseconds
_STAMP = re.compile(r"\[?(.{8,50}?)\]?[ :|-]+(?:\d+ bytes from|Reply from)")
_TOTALS = re.compile(
    r"(?:Sent = |packets sent/received: |\b(?=\d+ packets transmitted))(\d{1,9})\D+(\d{1,9})",
)
_ELAPSED = re.compile(r"packet loss, time (\d{1,12} ?ms)|\bduration: (\S+) \(wait (\S+)\)")
_NUMBERS_WRAP = 1 << 16
_LINE_CHARACTERS, _SAMPLE_CHARACTERS = 400, 1 << 16
_UP_SHARE = {"true_up": 1.0, "true_down": 0.0}


class _Reply(NamedTuple):
    line: int
    rtt_ms: float
    up_ms: float = np.nan
    down_ms: float = np.nan


@dataclass
class _Log:
    """One run of a tool, as it printed it. Probes are known by their sequence numbers."""

    line: int
    format: str = "ping"
    first: int | None = None  # the number of the first probe, where the tool shows itself
    replies: dict[int, _Reply] = field(default_factory=dict)
    mentioned: list[int] = field(default_factory=list)  # with a reply, a timeout or an error
    numbered: bool = False  # Windows numbers no probe, and prints a line for each
    sent_s: dict[int, float] = field(default_factory=dict)
    totals: tuple[int, int] | None = None  # sent and answered
    elapsed_s: float | None = None

    def number_of(self, line: str) -> int:
        """The number of the probe on a line, counted on where ping's own wraps."""
        last = self.mentioned[-1] if self.mentioned else 0
        if not (match := _NUMBER.search(line)):
            return last + 1
        self.numbered = True
        wraps = self.format == "ping" and bool(self.mentioned)
        return int(match[1]) + _NUMBERS_WRAP * round((last - int(match[1])) / _NUMBERS_WRAP) * wraps


def matches(text: str) -> bool:
    """Whether text has a reply to ping or irtt, or its banner and a probe that had none."""
    sample = map(_plain, text[:_SAMPLE_CHARACTERS].split("\n"))
    lines = [line for line in sample if not line.startswith("#")]
    unanswered = any(map(_BANNER.search, lines)) and any(
        _NUMBER.search(line) or _NO_REPLY.search(line) or _TOTALS.search(line) for line in lines
    )
    return unanswered or any(_reply(line, 0) for line in lines)


def read(text: str, source: str, options: ReadOptions) -> Timeline:
    options.refuse_columns(source, "the output of ping or irtt", but_step=True)
    logs = [log for log in _parse(text, source) if log.replies]
    if not logs:
        raise InputError(f"{source}: lists no reply: no probe was answered, or it ran with -q")
    labels = [str(number) for number in range(1, len(logs) + 1)]
    details = [f"from line {log.line}" for log in logs]
    log = logs[choose_run(source, options.run, labels, "the probes start again", details)]
    first = min([*log.mentioned, *([] if log.first is None else [log.first])])
    sent, answered = log.totals or (0, len(log.replies))
    if (count := max(max(log.mentioned) - first + 1, sent)) > MAX_ROWS:
        raise InputError(f"{source}: counts more than the limit of {MAX_ROWS:,} probes")
    table = np.full((count, len(_Reply._fields)), np.nan)
    table[np.array(list(log.replies)) - first] = list(log.replies.values())
    if answered > len(log.replies) and log.numbered:
        raise InputError(
            f"{source}: its summary counts {answered} replies, but it lists {len(log.replies)}; "
            "were lines cut out? Without the summary, the missing probes count as lost"
        )
    notes = list[str]()
    step_s = options.step_s or _step_s(log, sent, notes)
    lines = interpolated(table[:, 0]).astype(int).tolist()
    rows = Rows(source, lines, log.format, "", notes=tuple(notes))
    return _timeline(rows, step_s, table[:, 1:], None)


def matches_json(found: list[Any]) -> bool:
    return isinstance(found[0], dict) and "round_trips" in found[0]


def read_json(found: list[Any], source: str, options: ReadOptions) -> Timeline:
    """What `irtt client -o` writes. Its times are in nanoseconds."""
    options.refuse_direction(source)
    labels = [str(number) for number in range(1, len(found) + 1)]
    document = found[choose_run(source, options.run, labels, "it holds several tests")]
    trips = document.get("round_trips") if isinstance(document, dict) else None
    trips = trips if isinstance(trips, list) else []
    rows = Rows(source, range(1, len(trips) + 1), "irtt", "", "round trip")
    fates = [str(trip.get("lost") if isinstance(trip, dict) else None).lower() for trip in trips]
    rows.refuse(np.array([f not in ("false", "true", *_UP_SHARE) for f in fates]), "has no 'lost'")
    if "false" not in fates:
        raise InputError(f"{source}: no probe was answered, so it holds no delay")
    delays = [documents.part(trip, "delay") for trip in trips]
    delays_ms = np.column_stack([documents.numbers(delays, k) for k in ("rtt", "send", "receive")])
    answered = np.array(fates) == "false"
    rows.refuse(answered & np.isnan(delays_ms[:, 0]), "'rtt' is missing or not a number")
    delays_ms[~answered] = np.nan
    parameters = documents.part(documents.part(document, "config"), "params")
    if not (step_ns := documents.numbers([parameters], "interval")[0]) > 0:
        raise InputError(f"{source}: lacks the interval of its probes, config.params.interval")
    up_share = np.array([_UP_SHARE.get(fate, 0.5) for fate in fates])
    # A busy client skips probes, so they may be further apart than it was asked.
    sent = [documents.part(trip, "timestamps", "client", "send") for trip in (trips[0], trips[-1])]
    span_ns = np.ptp(documents.numbers(sent, "monotonic"))
    step_ns = (
        span_ns / (len(trips) - 1) if span_ns > 1.01 * step_ns * (len(trips) - 1) > 0 else step_ns
    )
    return _timeline(rows, step_ns / 1e9, delays_ms / 1e6, up_share)


def _timeline(
    rows: Rows, step_s: float, delays_ms: np.ndarray, up_share: np.ndarray | None
) -> Timeline:
    """`delays_ms` has a row for each probe: round trip, up and down, or NaN where not known."""
    lost = np.isnan(delays_ms[:, 0])
    one_way_ms, notes = delays_ms[~lost, 1:], []
    values, said = loss_of_probes(lost, up_share)
    if (one_way_ms >= 0).all():
        what = "the delay up and down, by the two hosts' clocks"
        values[Quantity.UP_DELAY], values[Quantity.DOWN_DELAY] = map(interpolated, delays_ms.T[1:])
    else:
        what, values[Quantity.RTT] = "the round-trip time", interpolated(delays_ms[:, 0])
        if (one_way_ms < 0).any():
            notes.append("The hosts' clocks differ, so each way has half of the round trip.")
    rows = rows.with_reading(f"A probe each {step_s:.4g} s gives {what}. {said}", notes)
    return from_durations(rows, np.full(len(lost), step_s), values)


def _parse(text: str, source: str) -> list[_Log]:
    logs = [log := _Log(1)]
    for position, whole in enumerate(text.split("\n"), 1):
        line = _plain(whole)
        if line.startswith("#") or "DUP" in line:
            continue
        if _BANNER.search(line):
            logs.append(log := _Log(position, first=0 if "[Connecting]" in line else 1))
        elif reply := _reply(line, position):
            if (number := log.number_of(line)) in log.replies or log.totals:
                logs.append(log := _Log(position))
                number = log.number_of(line)
            log.format = "irtt" if "rtt=" in line else "ping"
            log.replies[number] = reply
            log.mentioned.append(number)
            if (stamp_s := _stamp_s(line)) is not None:
                log.sent_s[number] = stamp_s - reply.rtt_ms / 1e3
        elif _NUMBER.search(line) and re.search("bytes from.*(?i:ttl)=|rtt=", line):
            raise InputError(f"{source}, line {position}: is not a whole reply: {line[:80]!r}")
        elif _NUMBER.search(line) or (not log.numbered and _is_failure(line, log)):
            log.mentioned.append(log.number_of(line))
        elif totals := _TOTALS.search(line):
            log.totals = int(totals[1]), int(totals[2])
            log.first = 0 if "packets received" in line else log.first  # BSD and BusyBox
        if elapsed := _ELAPSED.search(line):
            whole_ms = _duration_ms((elapsed[1] or elapsed[2]).replace(" ", ""))
            log.elapsed_s = (whole_ms - _duration_ms(elapsed[3] or "0s")) / 1e3
    return logs


def _plain(line: str) -> str:
    """With single spaces, and without a terminal's colours."""
    return " ".join(re.sub(r"\x1b\[[\d;]*m", "", line[:_LINE_CHARACTERS]).split())


def _stamp_s(line: str) -> float | None:
    """The time before a reply, from ping -D or from a script that stamps each line."""
    stamp = match[1] if (match := _STAMP.match(line)) else ""
    return float(stamp) if re.fullmatch(r"\d{9,10}(\.\d+)?", stamp) else time_of_cell(stamp)


def _is_failure(line: str, log: _Log) -> bool:
    """Whether Windows says that a probe had no reply: in any language, a sentence among replies."""
    return bool(_NO_REPLY.search(line) or (line.endswith(".") and log.first and ": " not in line))


def _reply(line: str, position: int) -> _Reply | None:
    if "rtt=" in line and _NUMBER.search(line):
        delays_ms = {key: _duration_ms(value) for key, value in _IRTT_DELAY.findall(line)}
        reply = _Reply(position, *(delays_ms.get(key, np.nan) for key in ("rtt", "sd", "rd")))
        return None if np.isnan(reply.rtt_ms) else reply
    match = _REPLY.search(line) if _FROM_HOST.search(line) else None
    return _Reply(position, float(match[1].replace(",", "."))) if match else None


def _duration_ms(text: str) -> float:
    """A duration as Go writes it, such as 176µs or 1m2.5s; NaN if it is none."""
    parts = _GO_DURATION.findall(text)
    if not parts or "".join(map("".join, parts)) != text.removeprefix("-"):
        return np.nan
    total_ms = sum(float(number) * _GO_UNITS_MS.get(unit, 1e-3) for number, unit in parts)
    return -total_ms if text.startswith("-") else total_ms


def _step_s(log: _Log, sent: int, notes: list[str]) -> float:
    """The probes' interval, by the summary or else by their time stamps."""
    if log.elapsed_s and log.elapsed_s > 0 and sent > 1:
        return log.elapsed_s / (sent - 1)
    if len(log.sent_s) > 1:
        first, last = min(log.sent_s), max(log.sent_s)
        if (span_s := log.sent_s[last] - log.sent_s[first]) > 0:
            return span_s / (last - first)
    notes.append("It does not say how often it probed, so the usual 1 s is taken; see --step.")
    return 1.0
