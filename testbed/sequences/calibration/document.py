"""Parses a calibration file into nested values, whose errors name the file, line and key.

The syntax is found from the content: YAML in the tools' dialects, JSON, XML, INI or plain rows.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import yaml

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.unknown import what_it_is
from testbed.text.files import read_text

MAX_CALIBRATION_BYTES = 16 << 20  # OpenCV's sample stores every detected corner: up to 1 MiB
MAX_YAML_BYTES = 2 << 20  # of one document
MAX_YAML_VALUES = 250_000  # with aliases expanded; 2 MiB of OpenCV's corners are half as many
_MAX_DEPTH = 32
_MAX_EMPTY_DOCUMENTS = 16
# PyYAML's own parser places its errors better. Above this size libyaml's speed matters more.
_SMALL_YAML_BYTES = 16 << 10
ROWS = "rows of the file"  # the key under which a file without keys has its rows, by line

_ROW = re.compile(r"[\s\"\[]*[-+.\d][^:={]*")
_SECTION = re.compile(r"\[ *([A-Za-z][\w .-]*?) *\]")
_OST_KEYS = {
    "width": "image_width",
    "height": "image_height",
    "camera matrix": "camera_matrix",
    "distortion": "distortion_coefficients",
    "rectification": "rectification_matrix",
    "projection": "projection_matrix",
}


class Entries(dict[str, Any]):
    """A mapping that knows the line of each key, and of any second value that contradicts it."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, int] = {}
        self.contradicted: dict[str, int] = {}

    def add(self, key: str, value: Any, line: int) -> None:
        if self.setdefault(key, value) is not value and self[key] != value:
            self.contradicted[key] = line
        self.lines.setdefault(key, line)


@dataclass(frozen=True)
class Document:
    """A mapping within a file."""

    source: str
    entries: dict[str, Any]
    prefix: str = ""

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def error(self, key: str, cause: str) -> InputError:
        """An error that names the file and the key, with its line where that is known."""
        place = self.source
        if isinstance(self.entries, Entries) and key in self.entries.lines:
            place += f", line {self.entries.contradicted.get(key, self.entries.lines[key])}"
        return InputError(f"{place}: {self.prefix}{key} {cause}")

    def value(self, key: str) -> Any:
        """Whatever stands under a key."""
        if key not in self:
            raise self.error(key, "is missing")
        if isinstance(self.entries, Entries) and key in self.entries.contradicted:
            raise self.error(key, "is given twice, with different values")
        return self.entries[key]

    def first(self, *keys: str) -> str | None:
        """The first of the keys that is there."""
        return next((key for key in keys if key in self), None)

    def section(self, key: str) -> "Document":
        """The mapping under a key."""
        if not isinstance(self.value(key), dict):
            raise self.error(key, "must hold keys and values")
        return Document(self.source, self.entries[key], f"{self.prefix}{key}.")

    def items(self, key: str) -> "Document":
        """The list under a key, as a mapping from "0", "1" and so on."""
        if not isinstance(self.value(key), list) or not self.entries[key]:
            raise self.error(key, "must be a list that is not empty")
        entries = {str(index): each for index, each in enumerate(self.entries[key])}
        return Document(self.source, entries, f"{self.prefix}{key}.")

    def flattened(self) -> "Document":
        """With `Camera: {fx: 1}` also under `Camera.fx`, since tools write it either way."""
        flat = Entries()
        for key, value in self.entries.items():
            named = [(key, self.entries, key)]
            if isinstance(value, dict):
                named += [(f"{key}.{inner}", value, inner) for inner in value]
            for name, owner, own in named:
                flat[name] = owner[own]
                if isinstance(owner, Entries):
                    flat.lines[name] = owner.lines[own]
                    if own in owner.contradicted:
                        flat.contradicted[name] = owner.contradicted[own]
        return Document(self.source, flat, self.prefix)

    def word(self, key: str, default: str) -> str:
        """A name in lower case."""
        value = self.value(key) if key in self else default
        if isinstance(value, list | dict):
            raise self.error(key, "must be a single word")
        return str(value).strip().strip('"').lower()

    def text(self, *keys: str) -> str | None:
        """The first of the keys' values that is a word, as it is written."""
        values = (self.value(key) for key in keys if key in self)
        return next((x.strip('" ') for x in values if isinstance(x, str) and x.strip('" ')), None)

    def numbers(self, key: str, *counts: int) -> Array:
        """The finite numbers of a value, a list or a matrix, flat; one of `counts` many."""
        numbers = []
        for cell in self._cells(key):
            try:
                numbers.append(float(cell))
            except (TypeError, ValueError):
                shown = repr(cell[:40]) if isinstance(cell, str) else "something"
                hint = "; use decimal points" if "," in shown else ""
                raise self.error(key, f"holds {shown} that is not a number{hint}") from None
        if len(numbers) not in counts:
            expected = " or ".join(map(str, counts))
            hint = "; a decimal comma splits a number" if len(numbers) > max(counts) else ""
            raise self.error(key, f"holds {len(numbers)} numbers, not {expected}{hint}")
        if not np.isfinite(numbers).all():
            raise self.error(key, "holds a number that is not finite")
        return np.array(numbers)

    def number(self, key: str, default: float | None = None) -> float:
        """A single finite number."""
        if key not in self and default is not None:
            return default
        return float(self.numbers(key, 1)[0])

    def positive(self, key: str) -> float:
        """A number above zero."""
        if self.number(key) <= 0:
            raise self.error(key, "must be above zero")
        return self.number(key)

    def is_empty(self, key: str) -> bool:
        """Whether a list or a matrix holds nothing."""
        return not self._cells(key)

    def _cells(self, key: str) -> list[Any]:
        value = self.value(key)
        if isinstance(value, dict):
            value = value.get("data")
        if isinstance(value, np.ndarray | tuple):
            value = np.asarray(value).tolist()
        rows = value.split() if isinstance(value, str) else value
        rows = rows if isinstance(rows, list) else [rows]
        return [cell for row in rows for cell in (row if isinstance(row, list) else [row])]


def read_document(path: Path) -> Document:
    """Parse a file, whatever its suffix."""
    if path.name == "cameras.bin":
        raise InputError(
            f"{path}: is COLMAP's binary model; `colmap model_converter --output_type TXT` "
            "writes the cameras.txt that can be read"
        )
    try:
        text = read_text(path, max_bytes=MAX_CALIBRATION_BYTES, code_page=True)
        if not isinstance(entries := _parse(text.replace("\xa0", " "), path), dict):
            raise InputError(f"{path}: is not a calibration file: it holds no keys and values")
    except (InputError, yaml.YAMLError, ElementTree.ParseError, RecursionError) as error:
        if path.is_file() and (what := what_it_is(path)):
            raise InputError(f"{path}: is not a calibration that can be read: it {what}") from error
        if isinstance(error, InputError):
            raise
        line = f", line {error.position[0]}" if isinstance(error, ElementTree.ParseError) else ""
        raise InputError(
            f"{path}{line}: cannot be parsed: it seems to be cut short or damaged; "
            "export the calibration again"
        ) from error
    return Document(str(path), entries)


def _parse(text: str, path: Path) -> Any:
    if text.lstrip().startswith("<"):
        return _xml_value(ElementTree.fromstring(text.strip()))
    first_lines = text.split("\n", MAX_YAML_VALUES)[:MAX_YAML_VALUES]
    lines = {number: line.partition("#")[0].strip() for number, line in enumerate(first_lines, 1)}
    lines = {number: line for number, line in lines.items() if line.strip(",; \t")}
    if "[image]" in lines.values():
        return _parse_ost(lines)
    if any(map(_SECTION.fullmatch, lines.values())) and any("=" in x for x in lines.values()):
        return _parse_ini(lines, path)
    if lines and all(_ROW.fullmatch(line) for line in lines.values()):
        rows = Entries()
        for number, line in lines.items():
            cells = re.split(r"[;\s]+" if ";" in line else r"[,\s]+", re.sub(r'["\[\]]', " ", line))
            rows.add(f"row {len(rows) + 1}", list(filter(None, cells)), number)
        return {ROWS: rows}
    return _parse_yaml(text, path)


def _parse_yaml(text: str, path: Path) -> Any:
    """The first document: `rostopic echo` prints message after message, and may be cut short."""
    hint = "check the brackets, quotes and indentation there and above, or export it again"
    if re.search(r"^ *\t", text, re.MULTILINE):
        hint = "indent with spaces, not tabs"
    # OpenCV's first line is not valid YAML, nor are tabs, which editors put in.
    text = re.sub(r"^%YAML[: ].*", "", text, flags=re.MULTILINE).expandtabs(4)
    # OpenCV needs no space after a colon, and older ROS 2 prints lists as array('d', [...]).
    text = re.sub(r"^( *[A-Za-z_][\w.]*):(?=[^\s])", r"\1: ", text, flags=re.MULTILINE)
    text = re.sub(r"array\((?:'\w', )?(\[[^][]*\])\)", r"\1", text)
    parts = re.split(r"(?m)^(?:---|\.\.\.)(?=\s|$)", text, maxsplit=_MAX_EMPTY_DOCUMENTS + 1)
    first_line = 1
    for part in parts[: _MAX_EMPTY_DOCUMENTS + 1]:
        if len(part) > MAX_YAML_BYTES:
            raise InputError(f"{path}: is larger than the limit of {MAX_YAML_BYTES >> 20} MiB")
        try:
            if entries := _YamlDocument(part, path, first_line).root:
                return entries
        except yaml.MarkedYAMLError as error:
            line = f", line {error.problem_mark.line + first_line}" if error.problem_mark else ""
            if "nest" in str(error.problem):  # libyaml has a limit of its own
                hint = f"it is nested deeper than the limit of {_MAX_DEPTH} levels"
            raise InputError(f"{path}{line}: is not valid YAML or JSON; {hint}") from error
        first_line += part.count("\n")
    return None


class _YamlDocument:
    """Builds values from the parser's events, within limits on their number and depth.

    Every scalar stays text, OpenCV's tags are ignored, and each key's line is noted.
    """

    def __init__(self, text: str, path: Path, first_line: int) -> None:
        fast = len(text) > _SMALL_YAML_BYTES and yaml.__with_libyaml__
        self._events = yaml.parse(text, yaml.CBaseLoader if fast else yaml.BaseLoader)
        self._path, self._first_line = path, first_line
        self._anchors: dict[str, tuple[Any, int]] = {}  # a value, and how many it holds
        self._count = 0
        roots = [self._value(x, 0) for x in self._events if isinstance(x, yaml.NodeEvent)]
        self.root = roots[0] if roots else None

    def _value(self, event: Any, depth: int) -> Any:
        """The value that begins with an event."""
        value: Any
        before = self._count
        self._count += 1
        if depth > _MAX_DEPTH:
            raise self._error(event, f"is nested deeper than the limit of {_MAX_DEPTH} levels")
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._children()]
        elif isinstance(event, yaml.MappingStartEvent):
            value = Entries()
            for start in self._children():
                key = self._value(start, depth + 1)
                item = self._value(next(self._events), depth + 1)
                if isinstance(key, str):
                    value.add(key, item, start.start_mark.line + self._first_line)
        elif event.anchor in self._anchors:
            value, count = self._anchors[event.anchor]
            self._count = before + count
        else:
            raise self._error(event, f"is not valid YAML: found undefined alias {event.anchor!r}")
        if self._count > MAX_YAML_VALUES:
            raise self._error(event, f"holds more than the limit of {MAX_YAML_VALUES:,} values")
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before
        return value

    def _children(self) -> Iterator[Any]:
        return takewhile(lambda event: not isinstance(event, yaml.CollectionEndEvent), self._events)

    def _error(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self._path}, line {event.start_mark.line + self._first_line}: {cause}")


def _parse_ost(lines: dict[int, str]) -> Entries:
    """ROS's `ost.txt`: a heading, and its numbers on the lines below. It may hold two cameras."""
    cameras: list[Entries] = []
    numbers: list[str] = []
    for number, line in lines.items():
        if line == "[image]":
            cameras.append(Entries())
        elif cameras and line in _OST_KEYS:
            cameras[-1].add(_OST_KEYS[line], numbers := [], number)
        elif not line.startswith("["):
            numbers += line.split()
    if len(cameras) == 1:
        return cameras[0]
    pair = Entries()
    for name, camera in zip(("left", "right"), cameras, strict=False):
        pair.add(name, camera, min(camera.lines.values(), default=1))
    return pair


def _parse_ini(lines: dict[int, str], path: Path) -> Entries:
    """Sections of `key=value`, with all names in lower case."""
    sections = section = Entries()
    for number, line in lines.items():
        key, equals, value = line.partition("=")
        if heading := _SECTION.fullmatch(line):
            sections.add(heading[1].lower(), section := Entries(), number)
            if sections[heading[1].lower()] is not section:
                sections.contradicted[heading[1].lower()] = number
        elif equals:
            section.add(key.strip().lower(), value.strip('" \t'), number)
        elif section is not sections and not line.startswith(";"):
            raise InputError(f"{path}, line {number}: expected [a section] or key=value")
    return sections


def _xml_value(element: ElementTree.Element) -> Any:
    return {child.tag: _xml_value(child) for child in element} or element.text or ""
