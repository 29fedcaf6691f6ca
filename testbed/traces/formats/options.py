"""The options that say how to read an ambiguous trace file."""

from dataclasses import dataclass, replace

from netem.trace import MAX_TIME_S
from testbed.errors import InputError
from testbed.text.units import parse_rate_unit, time_unit_in

HOW_TO_PASS = "to `adaptslam trace add`, and run with the name that it gives"


@dataclass(frozen=True)
class ReadOptions:
    """Columns by name or by number from 1, their units, and which part of the file is meant."""

    time: str | None = None
    rate: str | None = None
    time_unit: str | None = None
    rate_unit: str | None = None
    time_marks: str | None = None  # "start" or "end" of the interval that a row covers
    step_s: float | None = None  # how long each row lasts, where there are no times
    run: str | None = None
    direction: str | None = None  # "up" or "down"
    delay: str | None = None
    delay_unit: str | None = None
    loss: str | None = None
    for_delay: bool = False  # the file was given as --delay-trace
    # A file that `trace add` has accepted keeps its reading, unless that is plainly wrong.
    stored: bool = False
    # Read only the rate, and mend nothing that releases did not, so that their runs repeat.
    as_released: bool = False

    def __post_init__(self) -> None:
        for unit in (self.time_unit, self.delay_unit):
            if unit is not None and not time_unit_in(unit):
                raise InputError(f"{unit!r} is no unit of time; use s, ms, us, ns, min or h")
        if self.rate_unit is not None and not self.unit_bps:
            raise InputError(
                f"{self.rate_unit!r} is no unit of rate; use one like bit/s, kbit/s, Mbit/s or MB/s"
            )
        if self.step_s is not None and not 1e-6 <= self.step_s <= MAX_TIME_S:
            raise InputError(f"--step must be from a microsecond to ten years, not {self.step_s:g}")
        if self.step_s and (self.time or self.time_unit or self.time_marks):
            raise InputError("--step is in seconds and replaces the times; drop the --time options")

    @property
    def has_column_options(self) -> bool:
        """Whether anything is said about columns or units."""
        said = self.time, self.rate, self.time_unit, self.rate_unit, self.time_marks, self.step_s
        return any(value is not None for value in (*said, self.delay, self.delay_unit, self.loss))

    @property
    def unit_s(self) -> float | None:
        return time_unit_in(self.time_unit or "")

    @property
    def delay_unit_s(self) -> float | None:
        return time_unit_in(self.delay_unit or "")

    @property
    def unit_bps(self) -> float | None:
        return parse_rate_unit(self.rate_unit or "")

    def ask(self, source: str, ambiguity: str, flags: str) -> str:
        """Refuse an ambiguous file, naming the flags that settle it. A stored one gets a note."""
        if not self.stored:
            raise ambiguity_error(source, ambiguity, flags)
        return (
            f"It is read as when it was added, but {ambiguity}; if so, add it again with {flags}."
        )

    def refuse_direction(self, source: str) -> None:
        """Refuse `--direction`, for a file that does not tell directions apart."""
        if self.direction:
            raise InputError(f"{source}: does not tell directions apart; drop --direction")

    def refuse_columns(self, source: str, what: str, *, but_step: bool = False) -> None:
        """Refuse the options for tables, for a tool's output that states its own units."""
        self.refuse_direction(source)
        if (replace(self, step_s=None) if but_step else self).has_column_options:
            raise InputError(f"{source}: is {what}, to which the column options do not apply")


def ambiguity_error(source: str, ambiguity: str, flags: str) -> InputError:
    """The error for a file that can be read in several ways."""
    return InputError(f"{source}: {ambiguity}; pass {flags} {HOW_TO_PASS}")
