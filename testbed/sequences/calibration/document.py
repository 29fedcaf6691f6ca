"""A calibration as nested values, with errors that name the file, the line and the key."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError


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
