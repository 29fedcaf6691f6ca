"""YAML, JSON and XML calibration files as nested values, with errors that name the key."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import yaml

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.text.files import read_text

MAX_CALIBRATION_BYTES = 16 << 20  # OpenCV's sample stores every detected corner: up to 1 MiB


@dataclass(frozen=True)
class Document:
    """A mapping within a file."""

    path: Path
    entries: dict[str, Any]
    prefix: str = ""

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def error(self, key: str, cause: str) -> InputError:
        """An error that names the file and the key."""
        return InputError(f"{self.path}: {self.prefix}{key} {cause}")

    def first(self, *keys: str) -> str | None:
        """The first of the keys that is there."""
        return next((key for key in keys if key in self), None)

    def section(self, key: str) -> "Document":
        """The mapping under a key."""
        if not isinstance(self.entries.get(key), dict):
            raise self.error(key, "must hold keys and values")
        return Document(self.path, self.entries[key], f"{self.prefix}{key}.")

    def word(self, key: str, default: str) -> str:
        """A name in lower case."""
        value = self.entries.get(key, default)
        if isinstance(value, list | dict):
            raise self.error(key, "must be a single word")
        return str(value).strip().strip('"').lower()

    def numbers(self, key: str, *counts: int) -> Array:
        """The finite numbers of a value, a list or a matrix, flat; one of `counts` many."""
        if key not in self:
            raise self.error(key, "is missing")
        value = self.entries[key]
        if isinstance(value, dict):
            value = value.get("data")
        rows = value.split() if isinstance(value, str) else value
        rows = rows if isinstance(rows, list) else [rows]
        numbers = []
        for cell in (x for row in rows for x in (row if isinstance(row, list) else [row])):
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

    def number(self, key: str) -> float:
        """A single finite number."""
        return float(self.numbers(key, 1)[0])


class _Loader(yaml.BaseLoader):
    """Leaves every value as text, ignores OpenCV's tags, and refuses a key given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    problem = f"{key.value[:40]!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_document(path: Path) -> Document:
    """Parse a file by its content, whatever its suffix."""
    text = read_text(path, max_bytes=MAX_CALIBRATION_BYTES, code_page=True)
    try:
        entries = _parse_xml(text.strip()) if text.lstrip().startswith("<") else _parse_yaml(text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "; indent with spaces, not tabs" if re.search(r"^ *\t", text, re.MULTILINE) else ""
        raise InputError(f"{path}{line}: is not valid YAML: {error.problem}{hint}") from error
    except (yaml.YAMLError, ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{path}: cannot be parsed: {error}") from error
    if not isinstance(entries, dict):
        raise InputError(f"{path}: is not a calibration file: it holds no keys and values")
    return Document(path, entries)


def _parse_yaml(text: str) -> Any:
    # OpenCV's first line is not valid YAML, nor are tabs, which editors put in.
    text = re.sub(r"^%YAML[: ].*", "", text, flags=re.MULTILINE).expandtabs(4)
    return yaml.load(text.replace("\xa0", " "), _Loader)


def _parse_xml(text: str) -> Any:
    def value(element: ElementTree.Element) -> Any:
        return {child.tag: value(child) for child in element} or element.text or ""

    return value(ElementTree.fromstring(text))
