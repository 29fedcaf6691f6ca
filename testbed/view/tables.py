"""Reads a run's CSV files while rows are still being added to them."""

import csv
import math
import os
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.results.run_files import Columns


class Rows:
    """Some rows of a table, by column. An empty cell is NaN, and so is all of an absent column."""

    def __init__(self, path: Path, first_line: int, rows: list[dict[str, str]]) -> None:
        self._path, self._first_line, self._rows = path, first_line, rows

    def __len__(self) -> int:
        return len(self._rows)

    def words(self, name: str) -> list[str]:
        return [row.get(name) or "" for row in self._rows]

    def __getitem__(self, name: str) -> Array:
        numbers = np.full(len(self), np.nan)
        for index, cell in enumerate(self.words(name)):
            try:
                numbers[index] = float(cell) if cell else math.nan
            except ValueError:
                line = self._first_line + index
                raise InputError(f"{self._path}, line {line}: {name} is not a number") from None
        return numbers


class GrowingTable:
    """A table that may be absent, or be replaced by one that begins with the same rows."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset, self._is_read = path, 0, False
        self._inode: int | None = None
        self._names: list[str] = []
        self._given = self._passed = 0

    def news(self, over: bool = False) -> Rows | Columns:
        """The whole rows that have not been given yet.

        A table that was `over` before the first look is read as the report reads it, since a
        spreadsheet may have saved it meanwhile.
        """
        if over and self._inode is None:
            path, self._is_read = None if self._is_read else self._path, True
            if len(whole := Columns(path)):
                self._check(whole.names)
            return whole
        try:
            cells = [row for row in csv.reader(self._new_lines()) if row]
        except csv.Error as error:
            raise InputError(f"{self._path}: is not a table: {error}") from error
        if cells and not self._names:
            self._names = cells.pop(0)
            self._check(self._names)
        new, self._passed = cells[max(self._given - self._passed, 0) :], self._passed + len(cells)
        first_line, self._given = self._given + 2, self._given + len(new)
        for line, row in enumerate(new, first_line):
            if len(row) != len(self._names):
                raise InputError(
                    f"{self._path}, line {line}: has {len(row)} cells, not {len(self._names)}"
                )
        return Rows(self._path, first_line, [dict(zip(self._names, r, strict=True)) for r in new])

    def _check(self, names: list[str]) -> None:
        if "time_s" not in names:
            raise InputError(f"{self._path}, line 1: names no column time_s")

    def _new_lines(self) -> list[str]:
        if not self._path.is_file():
            return []
        with self._path.open("rb") as file:
            if (inode := os.fstat(file.fileno()).st_ino) != self._inode:
                self._inode, self._offset, self._passed, self._names = inode, 0, 0, []
            file.seek(self._offset)
            data = file.read()
        data = data[: data.rfind(b"\n") + 1]
        self._offset += len(data)
        return data.decode("utf-8-sig", errors="replace").splitlines()
