"""What a user says about a table that does not explain itself, and reading its columns."""

from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.text.table import Table
from testbed.text.units import parse_rate_unit, time_unit_in

HOW_TO_PASS = "to `adaptslam trace add`, and run with the name that it gives"


@dataclass(frozen=True)
class Columns:
    """Columns by name or by number from 1, and their units."""

    time: str | None = None
    rate: str | None = None
    time_unit: str | None = None
    rate_unit: str | None = None
    time_marks: str | None = None  # "start" or "end" of the interval that a row covers

    def __post_init__(self) -> None:
        if self.time_unit is not None and not self.unit_s:
            raise InputError(f"{self.time_unit!r} is no unit of time; use s, ms, us, ns, min or h")
        if self.rate_unit is not None and not self.unit_bps:
            raise InputError(
                f"{self.rate_unit!r} is no unit of rate; use one like bit/s, kbit/s, Mbit/s or MB/s"
            )

    @property
    def given(self) -> bool:
        return any(value is not None for value in astuple(self))

    @property
    def unit_s(self) -> float | None:
        return time_unit_in(self.time_unit or "")

    @property
    def unit_bps(self) -> float | None:
        return parse_rate_unit(self.rate_unit or "")


def numbers(table: Table, column: int) -> NDArray[np.float64]:
    """A whole column."""
    return np.array([table.number(row, column) for row in table.rows])


def require_width(table: Table, width: int, *, or_fewer: bool = False) -> None:
    """Refuse a row whose cells would land in the wrong columns."""
    for row in table.rows:
        if len(row.cells) > width or (len(row.cells) < width and not or_fewer):
            found = " ".join(row.cells)[:60]
            raise table.error(row, f"expected {width} values, found {len(row.cells)}: {found!r}")


def usual_width(table: Table) -> int:
    """The number of cells that most rows have."""
    return int(np.bincount([len(row.cells) for row in table.rows]).argmax())
