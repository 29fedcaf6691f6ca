"""What the user chooses of a report's figures and tables: width, columns and labels."""

import difflib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from testbed.errors import InputError
from testbed.report.metrics import METRICS, RADIUS, SCORE

# These fit LaTeX's two-column article, whose columns are narrower than IEEE's and ACM's.
_WIDTHS = {"column": "8cm", "page": "16.4cm"}
_INCHES = {"in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4, "pt": 1 / 72.27}
_WIDTH_RANGE_CM = (6, 40)
_STATISTICS = ("median", "range", "trials", "failures")  # of the trials of a sweep's cell
_DIFFERENCES = (
    "difference",
    "interval",
    "relative",
    "pairs",
    "p_adjusted",
    "trials_needed",
    "verdict",
)

_HEADINGS = {"cpu": "CPU limit, cores", "window": "Window, s", "memory_mb": "Memory limit, MiB"}
_UNITS = {"ms": "ms", "s": "s", "m": "m"}
_ACRONYMS = {"rtt", "imu", "cpu"}


@dataclass(frozen=True)
class ReportOptions:
    """Without a width, figures are sized for the screen and tables take the room they need."""

    width_in: float | None = None
    columns: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)
    _seen: set[str] = field(default_factory=set, compare=False, repr=False)

    @classmethod
    def parse(
        cls, width: str | None, columns: str | None, labels: Sequence[str] | None
    ) -> "ReportOptions":
        """From the text of `--width`, `--columns` and each `--label`."""
        renamed = {}
        for label in labels or ():
            key, equals, text = label.partition("=")
            if not (key and equals and text.strip()):
                raise InputError(f"--label takes NAME=TEXT, and not {label!r}")
            renamed[key] = text
        keys = [] if columns is None else [key.strip() for key in columns.split(",")]
        return cls.checked(width, keys, renamed, "--")

    @classmethod
    def checked(
        cls, width: str | None, columns: list[str], labels: dict[str, str], prefix: str = "report."
    ) -> "ReportOptions":
        """From values as a sweep file has them. Errors put `prefix` before the key at fault."""
        known = [*METRICS, *_STATISTICS, *_DIFFERENCES]
        for key in columns:
            if key not in known:
                near = ", ".join(difflib.get_close_matches(key, known, cutoff=0.4) or known)
                raise InputError(f"{prefix}columns: there is no column {key!r}; try {near}")
        return cls(None if width is None else _inches(width, prefix), tuple(columns), labels)

    def over(self, other: "ReportOptions") -> "ReportOptions":
        """These options, with those of `other` for what they leave open."""
        width_in, columns = self.width_in or other.width_in, self.columns or other.columns
        return ReportOptions(width_in, columns, other.labels | self.labels, self._seen)

    def table_columns(self, default: Sequence[str], of_sweep: bool = False) -> list[str]:
        """The main table's columns. The all-frames score always has its radius beside it."""
        chosen = [key for key in self.columns if key not in _DIFFERENCES]
        keys = list(dict.fromkeys(chosen or default))
        if not of_sweep and (others := [key for key in self.columns if key not in METRICS]):
            raise InputError(f"--columns: only a sweep has the column {others[0]!r}")
        if SCORE in keys and RADIUS not in keys:
            keys.insert(keys.index(SCORE) + 1, RADIUS)
        return keys

    def difference_columns(self) -> list[str]:
        """The columns of a sweep's paired differences: those chosen, or else all."""
        return [key for key in self.columns if key in _DIFFERENCES] or list(_DIFFERENCES)

    def label(self, name: str, default: str | None = None) -> str:
        """What to print for a run, a device or a setting's value."""
        self._seen.add(name)
        text = self.labels.get(name, name if default is None else default)
        return "".join(letter if letter.isprintable() else " " for letter in text)

    def heading(self, key: str) -> str:
        """What to print for a metric, a setting or an axis: `rtt_ms` gives "RTT, ms"."""
        if key in METRICS:
            return self.label(key, METRICS[key].title)
        return self.axis_heading(key)

    def definitions(self, keys: Iterable[str]) -> list[str]:
        """A sentence for a caption on each of these columns that needs one."""
        meanings = {key: METRICS[key].meaning for key in keys if key in METRICS}
        return [f"{self.heading(key)}: {meaning}." for key, meaning in meanings.items() if meaning]

    def axis_heading(self, key: str) -> str:
        """The heading of a setting or an axis, even if a metric has the same key."""
        words = [word.upper() if word in _ACRONYMS else word for word in key.split("_")]
        unit = f", {_UNITS[words.pop()]}" if words[1:] and words[-1] in _UNITS else ""
        text = " ".join(words) + unit
        return self.label(key, _HEADINGS.get(key, text[:1].upper() + text[1:]))

    @property
    def unused_labels(self) -> list[str]:
        """The names given to `--label` that no figure or table has asked for."""
        return [name for name in self.labels if name not in self._seen]


def _inches(width: str, prefix: str) -> float:
    least, most = _WIDTH_RANGE_CM
    given = re.fullmatch(r"(\d+\.?\d*) ?(in|cm|mm|pt)", _WIDTHS.get(width, width).strip())
    inches = float(given[1]) * _INCHES[given[2]] if given else 0
    if not least <= round(2.54 * inches, 6) <= most:
        raise InputError(
            f"{prefix}width is {width!r}, but must be column, page, or a length from {least}cm to "
            f"{most}cm, such as 8.8cm, 3.5in or 252pt"
        )
    return inches
