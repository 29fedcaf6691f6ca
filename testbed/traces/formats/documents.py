"""JSON files: one document, or several one after another as logs and streams have them."""

import json
import re
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.traces.formats.intervals import Rows
from testbed.traces.formats.runs import Floats

# What iperf3 prints beside its JSON, with -V or to an error output in the same file.
_BETWEEN = re.compile(
    r"(?:\s++|(?:iperf3:|warning:|Control connection MSS|Setting UDP block size)[^\n]*+)*+",
    re.IGNORECASE,
)
_DECODER = json.JSONDecoder(parse_int=float)


def matches(text: str) -> bool:
    """Also under a stray first line, so that the error is about that line."""
    start = _skip(text, 0)
    return bool(re.match(r'(.*\n)?\s*(\{\s*["}]|\[\s*[{\[\]"])', text[start : start + 4096]))


def parse(text: str, source: str) -> list[Any]:
    found, position = [], _skip(text, 0)
    while position < len(text):
        document, position = parse_one(text, position, source)
        found.append(document)
        position = _skip(text, position)
    return found


def parse_one(text: str, position: int, source: str) -> tuple[Any, int]:
    """The document at this place, and where it ends."""
    try:
        return _DECODER.raw_decode(text, _skip(text, position))
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: is not JSON: {error.msg}") from error
    except RecursionError as error:
        raise InputError(f"{source}: is nested too deeply to be a trace") from error


def field(rows: Rows, entries: list[Any], key: str) -> Floats:
    """The number that each entry has under this key."""
    found = [entry.get(key) if isinstance(entry, dict) else None for entry in entries]
    values = np.array([value if isinstance(value, float) else np.nan for value in found])
    rows.refuse(~np.isfinite(values), f"{key!r} is missing or not a finite number")
    return values


def _skip(text: str, position: int) -> int:
    match = _BETWEEN.match(text, position)
    return match.end() if match else position
