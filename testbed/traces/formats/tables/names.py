"""What the name of a column says about its content."""

from collections.abc import Callable

from testbed.text.table import Table
from testbed.text.units import rate_unit_in, time_unit_in, words_of

_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "datetime", "date", "epoch", "elapsed"}
_RATE_WORDS = {"rate", "bitrate", "bandwidth", "bw", "throughput", "tput", "goodput", "capacity"}
_RATE_WORDS |= {"uplink", "downlink", "upload", "download"}
# Times that are no clock.
_DELAY_WORDS = {"rtt", "ping", "latency", "delay", "response", "trip"}
_RUN_WORDS = {"run", "trial", "trace", "session", "test", "experiment", "device", "ue", "flow"}
_RUN_WORDS |= {"stream", "interface", "iface"}
_LABEL_WORDS = {"id", "num", "no", "nr", "number", "index", "idx", "name"}
_DIRECTION_WORDS = {
    "up": {"up", "ul", "uplink", "upload", "upstream", "tx"},
    "down": {"down", "dl", "downlink", "download", "downstream", "rx"},
}


def matching(table: Table, test: Callable[[str], bool]) -> list[int]:
    """The columns whose names pass a test."""
    return [column for column, name in enumerate(table.header or []) if test(name)]


def having(table: Table, word: str) -> list[int]:
    """Columns named by this word, with nothing else but "time" and a unit."""

    def test(name: str) -> bool:
        words = words_of(name)
        return word in words and all(
            w == word or w in _TIME_WORDS or time_unit_in(w) for w in words
        )

    return matching(table, test)


def plain_names(table: Table) -> list[str]:
    """The header in lower case, with underscores between words."""
    return ["_".join(words_of(name)) for name in table.header or []]


def names_time(name: str) -> bool:
    words = words_of(name)
    if names_rate(name) or _DELAY_WORDS.intersection(words):
        return False
    return bool(_TIME_WORDS.intersection(words) or (len(words) == 1 and time_unit_in(name)))


def names_rate(name: str) -> bool:
    return bool(rate_unit_in(name) or _RATE_WORDS.intersection(words_of(name)))


def names_run(name: str) -> bool:
    words = set(words_of(name)) - _LABEL_WORDS
    return bool(words) and words <= _RUN_WORDS


def direction_in(text: str) -> str | None:
    """Which of "up" and "down" a name or a cell speaks of, if just one."""
    found = [way for way, words in _DIRECTION_WORDS.items() if words.intersection(words_of(text))]
    return found[0] if len(found) == 1 else None
