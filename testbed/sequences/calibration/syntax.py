"""Parses a calibration file by its content: YAML as the tools bend it, JSON, XML, or plain rows."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from testbed.errors import InputError
from testbed.sequences.calibration.document import Document, Entries
from testbed.text.files import read_text

MAX_CALIBRATION_BYTES = 16 << 20  # OpenCV's sample stores every detected corner: up to 1 MiB
MAX_YAML_BYTES = 2 << 20  # of one document
MAX_YAML_VALUES = 250_000  # with aliases expanded; 2 MiB of OpenCV's corners are half as many
_MAX_DEPTH = 32
_MAX_EMPTY_DOCUMENTS = 16
# PyYAML's own parser has the clearer errors. Above this size libyaml's speed matters more.
_SMALL_YAML_BYTES = 16 << 10
ROWS = "rows of the file"  # the key under which a file without keys has its rows, by line

_ROW = re.compile(r"[\s\"\[]*[-+.\d][^:={]*")
_OST_KEYS = {
    "width": "image_width",
    "height": "image_height",
    "camera matrix": "camera_matrix",
    "distortion": "distortion_coefficients",
    "rectification": "rectification_matrix",
    "projection": "projection_matrix",
}


def read_document(path: Path) -> Document:
    """Parse a file, whatever its suffix."""
    if path.name == "cameras.bin":
        raise InputError(
            f"{path}: is COLMAP's binary model; `colmap model_converter --output_type TXT` "
            "writes the cameras.txt that can be read"
        )
    text = read_text(path, max_bytes=MAX_CALIBRATION_BYTES, code_page=True).replace("\xa0", " ")
    try:
        entries = _parse(text, path)
    except (yaml.YAMLError, ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{path}: cannot be parsed: {error}") from error
    if not isinstance(entries, dict):
        raise InputError(f"{path}: is not a calibration file: it holds no keys and values")
    return Document(str(path), entries)


def _parse(text: str, path: Path) -> Any:
    if text.lstrip().startswith("<"):
        return _xml_value(ElementTree.fromstring(text.strip()))
    first_lines = text.split("\n", MAX_YAML_VALUES)[:MAX_YAML_VALUES]
    lines = {number: line.partition("#")[0].strip() for number, line in enumerate(first_lines, 1)}
    lines = {number: line for number, line in lines.items() if line.strip(",; \t")}
    if "[image]" in lines.values():
        return _parse_ost(lines)
    if lines and all(_ROW.fullmatch(line) for line in lines.values()):
        rows = Entries()
        for number, line in lines.items():
            cells = re.split(r"[;\s]+" if ";" in line else r"[,\s]+", re.sub(r'["\[\]]', " ", line))
            rows.add(f"row {len(rows) + 1}", list(filter(None, cells)), number)
        return {ROWS: rows}
    return _parse_yaml(text, path)


def _parse_yaml(text: str, path: Path) -> Any:
    """The first document: `rostopic echo` prints message after message, and may be cut short."""
    hint = "; indent with spaces, not tabs" if re.search(r"^ *\t", text, re.MULTILINE) else ""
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
            raise InputError(f"{path}{line}: is not valid YAML: {error.problem}{hint}") from error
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


def _xml_value(element: ElementTree.Element) -> Any:
    return {child.tag: _xml_value(child) for child in element} or element.text or ""
