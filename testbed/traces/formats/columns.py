"""What a user says about a file that does not explain itself, and reading its columns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from netem.trace import MAX_TIME_S
from testbed.errors import InputError
from testbed.text.table import Table
from testbed.text.units import parse_rate_unit, time_unit_in

HOW_TO_PASS = "to `adaptslam trace add`, and run with the name that it gives"


@dataclass(frozen=True)
class Columns:
    """Columns by name or by number from 1, their units, and which part of the file is meant."""

    time: str | None = None
    rate: str | None = None
    time_unit: str | None = None
    rate_unit: str | None = None
    time_marks: str | None = None  # "start" or "end" of the interval that a row covers
    step_s: float | None = None  # how long each row lasts, where there are no times
    run: str | None = None
    direction: str | None = None  # "up" or "down"
    # A file that `trace add` has accepted keeps its reading, unless that is plainly wrong.
    stored: bool = False

    def __post_init__(self) -> None:
        if self.time_unit is not None and not self.unit_s:
            raise InputError(f"{self.time_unit!r} is no unit of time; use s, ms, us, ns, min or h")
        if self.rate_unit is not None and not self.unit_bps:
            raise InputError(
                f"{self.rate_unit!r} is no unit of rate; use one like bit/s, kbit/s, Mbit/s or MB/s"
            )
        if self.step_s is not None and not 1e-6 <= self.step_s <= MAX_TIME_S:
            raise InputError(f"--step must be from a microsecond to ten years, not {self.step_s:g}")
        if self.step_s and (self.time or self.time_unit or self.time_marks):
            raise InputError("--step is in seconds and replaces the times; drop the --time options")

    @property
    def lay_out_a_table(self) -> bool:
        """Whether anything is said about columns or units."""
        said = self.time, self.rate, self.time_unit, self.rate_unit, self.time_marks, self.step_s
        return any(value is not None for value in said)

    @property
    def unit_s(self) -> float | None:
        return time_unit_in(self.time_unit or "")

    @property
    def unit_bps(self) -> float | None:
        return parse_rate_unit(self.rate_unit or "")

    def ask(self, source: str, doubt: str, options: str) -> str:
        """Refuse the file until the user settles a doubt. For a stored one, give a note instead."""
        if not self.stored:
            raise question(source, doubt, options)
        return f"It is read as when it was added, but {doubt}; if so, add it again with {options}."

    def refuse_direction(self, source: str) -> None:
        """For a file that says nothing of directions."""
        if self.direction:
            raise InputError(f"{source}: does not tell directions apart; drop --direction")


def question(source: str, doubt: str, options: str) -> InputError:
    """The error for a file that can be read in several ways."""
    return InputError(f"{source}: {doubt}; pass {options} {HOW_TO_PASS}")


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
