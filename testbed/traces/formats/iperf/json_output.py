"""What iperf3 writes with --json or --json-stream, for one test or several."""

from typing import Any

from testbed.errors import InputError
from testbed.traces.formats.documents import REPEATED, field, part
from testbed.traces.formats.intervals import Rows
from testbed.traces.formats.iperf.records import Interval, IperfTest, direction_of
from testbed.traces.formats.options import ReadOptions

_EVENTS = ("start", "interval", "end", "error", "server_output_json", "server_output_text")
_KEYS = ("start", "end", "bits_per_second")


def matches(documents: list[Any]) -> bool:
    first = _unwrapped(documents)[0]
    return isinstance(first, dict) and bool(first.keys() & {"intervals", "event"})


def parse(documents: list[Any], source: str, options: ReadOptions) -> list[IperfTest]:
    tests = []
    for document in _whole_documents(_unwrapped(documents), source):
        settings = part(document, "start", "test_start")
        test = IperfTest("iperf3", is_json=True, error=str(document.get("error") or ""))
        test.udp, test.reverse = settings.get("protocol") == "UDP", bool(settings.get("reverse"))
        if isinstance(size := settings.get("blksize"), float) and size > 0:
            test.block_bytes = size
        test.keeps_both_sums = not options.as_released
        lost_percent = part(document, "end", "sum").get("lost_percent")
        is_client = "accepted_connection" not in part(document, "start")
        if is_client and isinstance(lost_percent, float):  # a sending server never learns of it
            test.losses.append((lost_percent, 100))
        test.server_json = part(document, "server_output_json")
        test.server_text = str(document.get("server_output_text") or "")
        _add_intervals(test, document, source, is_client=is_client, noun="interval")
        tests.append(test)
    return tests


def add_server_output(test: IperfTest, source: str) -> None:
    _add_intervals(test, test.server_json, source, is_client=False, noun="the server's interval")


def _unwrapped(documents: list[Any]) -> list[Any]:
    """The documents, taken out of the one list in which a script may have collected them."""
    first = documents[0]
    return first if len(documents) == 1 and isinstance(first, list) and first else documents


def _whole_documents(documents: list[Any], source: str) -> list[dict[str, Any]]:
    """The documents, with --json-stream's events gathered as --json would write them."""
    whole: list[dict[str, Any]] = []
    gathering: dict[str, Any] | None = None
    for number, document in enumerate(documents, 1):
        event = document.get("event") if isinstance(document, dict) else None
        if event in _EVENTS:
            if gathering is None or event == "start":
                whole.append(gathering := {"intervals": []})
            if event == "interval":
                gathering["intervals"].append(document.get("data"))
            else:
                gathering[event] = document.get("data")
        elif isinstance(document, dict) and isinstance(document.get("intervals"), list):
            # --json-stream-full-output ends with the whole test again, with or without intervals.
            if gathering and _repeats(document, gathering):
                gathering |= {key: value for key, value in document.items() if value}
            else:
                whole.append(document)
            gathering = None
        else:
            raise InputError(f"{source}: JSON document {number} is no output or event of iperf3")
    return whole


def _repeats(document: dict[str, Any], events: dict[str, Any]) -> bool:
    """Whether a whole document is of the test that these events described."""
    began = [part(each, "start", "timestamp") for each in (document, events)]
    return began[0] == began[1] and document["intervals"] in ([], events["intervals"])


def _add_intervals(
    test: IperfTest, document: Any, source: str, *, is_client: bool, noun: str
) -> None:
    intervals = document.get("intervals") if isinstance(document, dict) else None
    reports = [
        (position, *report)
        for position, interval in enumerate(intervals if isinstance(intervals, list) else [], 1)
        for report in _reports(interval, test, is_client=is_client)
        if not report[2].get("omitted")  # the clock starts again after the warm-up of --omit
    ]
    rows = Rows(source, [report[0] for report in reports], "", "", noun)
    columns = [field(rows, [report[3] for report in reports], key).tolist() for key in _KEYS]
    for (position, direction, stream, entry), *values in zip(reports, *columns, strict=True):
        test.udp |= "packets" in entry
        view = test.view(direction, received=is_client == (direction == "down"), noun=noun)
        view.add(stream, Interval(position, *values), source)
        if isinstance(lost := entry.get("lost_packets"), float):
            view.count_lost(lost)


def _reports(
    interval: Any, test: IperfTest, *, is_client: bool
) -> list[tuple[str, str | None, dict[str, Any]]]:
    """The direction, the stream (None for the sum of all) and the figures of each."""
    if both := part(interval, "sum_bidir_reverse"):
        return [("up", None, part(interval, "sum")), ("down", None, both)]
    streams = interval.get("streams") if isinstance(interval, dict) else None
    streams = [s for s in streams if isinstance(s, dict)] if isinstance(streams, list) else []
    if len({bool(stream.get("sender")) for stream in streams}) > 1:  # both, but only one sum
        return [
            (direction_of(is_client=is_client, received=not s.get("sender")), str(number), s)
            for number, s in enumerate(streams)
        ]
    sums = [part(interval, "sum")]
    if (first := part(interval, "sum" + REPEATED)) and test.keeps_both_sums:  # an old --bidir
        if not all(isinstance(total.get("sender"), bool) for total in (first, *sums)):
            return [("up", None, first), ("down", None, sums[0])]
        sums.append(first)
    if isinstance(sums[0].get("sender"), bool):
        return [
            (direction_of(is_client=is_client, received=not s["sender"]), None, s) for s in sums
        ]
    return [("down" if test.reverse else "up", None, sums[0])]
