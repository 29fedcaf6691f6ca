"""IMU samples from one table, or from a gyroscope's and an accelerometer's."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.tables.columns import (
    find_axes,
    read_named_table,
    select_timed,
    stated_unit,
    time_column,
    value_columns,
)
from testbed.text.numeric_table import interpolate, median_step
from testbed.text.table import Table

COLUMNS = "a time, gyroscope x y z in rad/s and accelerometer x y z in m/s2"
STANDARD_GRAVITY_MPS2 = 9.80665
MIN_RATE_HZ = 40.0
NOTED_GAP_S = 0.05  # ten samples at 200 Hz

_GYROSCOPE = r"gyr|gy$|ang|omega|rate|alpha|[gw]( rad.*| deg.*| dps)?$|w rs"
_ACCELEROMETER = r"acc|ac$|a( g| m.*)?$|a rs"
_OTHER = r"cov|bias|drift|std|mag|gravity|user|angle|euler|orient"
_GYROSCOPE_UNITS = {"rad.*": 1.0, "(deg|°).*|dps": math.pi / 180, "mdps": math.pi / 180e3}
_ACCELERATION_UNITS = {
    r"m ?/? ?s.*": 1.0,
    "g": STANDARD_GRAVITY_MPS2,
    "mg": STANDARD_GRAVITY_MPS2 / 1e3,
    r"cm ?/ ?s.*": 0.01,
    r"mm ?/ ?s.*": 1e-3,
    r"ft ?/ ?s.*": 0.3048,
}


@dataclass(frozen=True, eq=False)
class ImuLog:
    """Rows of a time in seconds and one sensor's axes, or gyroscope then accelerometer."""

    source: str
    samples: Array
    warnings: list[str] = field(default_factory=list)
    lines: list[int] | None = None  # of the samples in their file

    def where(self, index: int) -> str:
        """The file, and the line of a sample if it has one."""
        return f"{self.source}, line {self.lines[index]}" if self.lines else self.source

    @property
    def rate_hz(self) -> float:
        """The median rate, or 0 for a single sample."""
        step_s = median_step(self.samples[:, 0])
        return 1 / step_s if step_s else 0.0

    def at(self, times_s: Array) -> Array:
        """The axes, linearly interpolated."""
        return interpolate(times_s, self.samples[:, 0], self.samples[:, 1:])

    def scaled(self, gain: float, why: str) -> "ImuLog":
        """A copy with the acceleration multiplied by `gain`, and `why` as a warning."""
        samples = self.samples.copy()
        samples[:, -3:] *= gain
        return replace(self, samples=samples, warnings=[*self.warnings, f"{self.source}: {why}"])


def read_imu_table(path: Path) -> ImuLog:
    """Both sensors from one table: by the columns' names, or else the gyroscope first."""
    table = read_named_table(path)
    time = time_column(table, 6)
    gyro = find_axes(table, _GYROSCOPE, other=f"{_OTHER}|acc")
    accel = find_axes(table, _ACCELEROMETER, other=f"{_OTHER}|ang")
    if not (gyro and accel):
        unnamed = value_columns(table, time, 6)
        rest = [column for column in unnamed if column not in (gyro or accel or unnamed[:3])]
        if len(rest) != 3:
            missing = "accelerometer" if gyro else "gyroscope"
            raise InputError(f"{path}: its header names no {missing}; expected {COLUMNS}")
        gyro, accel = gyro or (rest if accel else unnamed[:3]), accel or rest
    units = dict.fromkeys(gyro, _GYROSCOPE_UNITS) | dict.fromkeys(accel, _ACCELERATION_UNITS)
    return _imu_log(table, time, units, COLUMNS)


def read_gyroscope(path: Path) -> ImuLog:
    """A table of a gyroscope alone."""
    return _read_sensor(path, _GYROSCOPE, _GYROSCOPE_UNITS)


def read_accelerometer(path: Path) -> ImuLog:
    """A table of an accelerometer alone."""
    return _read_sensor(path, f"{_ACCELEROMETER}|linear|gravity", _ACCELERATION_UNITS)


def merge(gyroscope: ImuLog, accelerometer: ImuLog) -> ImuLog:
    """Both sensors at the gyroscope's times. A gap in either is a gap in the result."""
    for each in (gyroscope, accelerometer):
        check_rate(each)
    times_s, others_s = gyroscope.samples[:, 0], accelerometer.samples[:, 0]
    after = np.searchsorted(others_s, times_s).clip(1, len(others_s) - 1)
    earlier_s, later_s = others_s[after - 1], others_s[after]
    near = np.minimum(np.abs(times_s - earlier_s), np.abs(later_s - times_s))
    between = (earlier_s <= times_s) & (times_s <= later_s) & (later_s - earlier_s <= NOTED_GAP_S)
    kept = between | (near <= 0.5 / accelerometer.rate_hz)
    source = f"{gyroscope.source} and {accelerometer.source}"
    if kept.sum() < 2:
        raise InputError(
            f"{source}: are on different clocks: the first runs from {times_s[0]:.3f} to "
            f"{times_s[-1]:.3f} s, the second from {others_s[0]:.3f} to {others_s[-1]:.3f} s"
        )
    samples = np.column_stack([gyroscope.samples[kept], accelerometer.at(times_s[kept])])
    return ImuLog(source, samples, gyroscope.warnings + accelerometer.warnings)


def check_rate(log: ImuLog) -> None:
    """Refuse a sensor that is too slow to integrate."""
    if log.rate_hz < MIN_RATE_HZ:
        raise InputError(
            f"{log.source}: the IMU gives {log.rate_hz:.3g} samples a second, and at "
            f"least {MIN_RATE_HZ:g} are needed"
        )


def _read_sensor(path: Path, quantity: str, units: dict[str, float]) -> ImuLog:
    table = read_named_table(path)
    time = time_column(table, 3)
    axes = find_axes(table, "^$") or find_axes(table, f"{quantity}|axis|data|value", other="bias")
    columns = axes or value_columns(table, time, 3)
    return _imu_log(table, time, dict.fromkeys(columns, units), "a time, x, y and z")


def _imu_log(table: Table, time: int, units: dict[int, dict[str, float]], meaning: str) -> ImuLog:
    """The columns that are the keys of `units`, in SI units if their names give others."""
    numbers = select_timed(table, time, list(units), meaning, repeats=True)
    numbers.values[:, 1:] *= [stated_unit(table, *each) or 1.0 for each in units.items()]
    lines = [row.line for row in numbers.rows]
    return ImuLog(table.source, numbers.values, numbers.warnings(), lines)
