"""Parses a calibration file by its content: YAML as the tools bend it, JSON, XML, or plain rows."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from testbed.errors import InputError
from testbed.sequences.calibration.document import Document, Entries
from testbed.text.files import read_text

MAX_CALIBRATION_BYTES = 16 << 20  # OpenCV's sample stores every detected corner: up to 1 MiB
MAX_YAML_BYTES = 2 << 20  # of one document; parsing takes some seconds a MiB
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


class _Loader(yaml.BaseLoader):
    """Leaves every value as text, ignores OpenCV's tags, and notes each key's line."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        entries = Entries()
        for key, value in node.value:
            if isinstance(key.value, str):
                entries.add(key.value, self.construct_object(value, True), key.start_mark.line + 1)
        return entries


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
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "; indent with spaces, not tabs" if re.search(r"^ *\t", text, re.MULTILINE) else ""
        raise InputError(f"{path}{line}: is not valid YAML: {error.problem}{hint}") from error
    except (yaml.YAMLError, ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{path}: cannot be parsed: {error}") from error
    if not isinstance(entries, dict):
        raise InputError(f"{path}: is not a calibration file: it holds no keys and values")
    return Document(str(path), entries)


def _parse(text: str, path: Path) -> Any:
    if text.lstrip().startswith("<"):
        return _xml_value(ElementTree.fromstring(text.strip()))
    lines = {
        number: line.partition("#")[0].strip() for number, line in enumerate(text.split("\n"), 1)
    }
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
    # OpenCV's first line is not valid YAML, nor are tabs, which editors put in.
    text = re.sub(r"^%YAML[: ].*", "", text, flags=re.MULTILINE).expandtabs(4)
    # OpenCV needs no space after a colon, and older ROS 2 prints lists as array('d', [...]).
    text = re.sub(r"^( *[A-Za-z_][\w.]*):(?=[^\s])", r"\1: ", text, flags=re.MULTILINE)
    text = re.sub(r"array\((?:'\w', )?(\[[^\]]*\])\)", r"\1", text)
    skipped = ""
    for part in re.split(r"^(?:---|\.\.\.)(?=\s|$)", text, flags=re.MULTILINE):
        if len(part) > MAX_YAML_BYTES:
            raise InputError(f"{path}: is larger than the limit of {MAX_YAML_BYTES >> 20} MiB")
        if entries := yaml.load(skipped + part, _Loader):
            return entries
        skipped += "\n" * part.count("\n")
    return None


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
