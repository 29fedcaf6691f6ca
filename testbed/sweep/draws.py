"""What a trial draws, so that no verdict rests on one alignment of frames, windows and trace.

A draw follows from the trial's number alone, by a hash that no library's version can change. So
all cells get the same draw in the same trial, and more trials leave the earlier ones as they were.
Number 0 shifts nothing: it is the run that `adaptslam run` makes of the same settings, but for
any start delays that were asked for.
"""

import hashlib
from collections.abc import Collection, Mapping
from functools import cache
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from testbed.errors import InputError
from testbed.settings.built_in import BUILT_IN_SEQUENCES
from testbed.settings.model import DeviceSettings, RunSettings

# Trials use up a block of this many first frames before they go on to the next. The first block
# takes at most a fifth of a recording, and further ones stay within its first tenth.
FIRST_FRAMES = 20
_DEMO_FRAMES = 400  # the shortest built-in sequence


class DrawRules(BaseModel):
    """A sweep file's `[draw]` table: false pins, true draws, and a number is the draw's range.

    A setting without a rule is drawn unless the sweep gives it a value. `start_delay` is drawn only
    on request, and for each device apart: devices in lockstep would load the edge in bursts.
    """

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    seed: bool = True
    start_frame: bool | Annotated[int, Field(ge=1, le=10_000)] | None = None
    window_phase: bool | None = None
    trace_offset: bool | Annotated[float, Field(gt=0, le=86_400)] | None = None
    start_delay: Annotated[float, Field(ge=0, le=3600)] = 0.0

    def drawn(self, given: Collection[str]) -> list[str]:
        """The settings that trials draw, where the sweep gives values to those in `given`."""
        return [key for key, rule in self if (key not in given if rule is None else rule)]


SEED_ONLY = DrawRules(start_frame=False, window_phase=False, trace_offset=False)


def given_keys(options: Mapping[str, Any]) -> set[str]:
    """The settings that these options give, to the run or to any of its devices."""
    devices = options.get("device")
    tables = devices.values() if isinstance(devices, dict) else ()
    return {key for own in (options, *tables) if isinstance(own, dict) for key in own}


class Drawer:
    """Applies draws to settings. It reads each trace and recording once, for its length."""

    def __init__(self) -> None:
        self._trace_s, self._frame_counts = cache(_trace_duration_s), dict[str, int | None]()

    def options(
        self, settings: RunSettings, trial: int, rules: DrawRules, drawn: Collection[str]
    ) -> dict[str, Any]:
        """The options that a trial changes. All devices shift alike, and so keep their relation."""
        number, shifts = settings.seed + trial, dict[str, float]()
        if number and "start_frame" in drawn:
            count, blocks = self._first_frames(settings)
            if wanted := _range_of(rules.start_frame):
                count, blocks = int(wanted), 1
            block = trial // count % blocks
            shifts["start_frame"] = block * count + _shuffled(count)[number % count]
        if number and "window_phase" in drawn:
            shifts["window_phase"] = _uniform("window_phase", number)
        if number and "trace_offset" in drawn:
            linked = [own for own in settings.each_device if own.offload != "none"]
            lengths_s = (self._trace_s(own.trace, own.delay_trace) for own in linked)
            if longest_s := max(lengths_s, default=0):
                range_s = _range_of(rules.trace_offset) or longest_s
                shifts["trace_offset"] = range_s * _uniform("trace_offset", number)

        def shifted(values: Mapping[str, Any]) -> dict[str, Any]:
            sums = {key: round(values[key] + shifts[key], 3) for key in shifts if key in values}
            return {key: sum % 1 if key == "window_phase" else sum for key, sum in sums.items()}

        devices = {device: own | shifted(own) for device, own in settings.device.items()}
        if "start_delay" in drawn:
            for device, own in enumerate(settings.each_device, 1):
                delay_s = own.start_delay + rules.start_delay * _uniform(f"device {device}", number)
                devices.setdefault(device, {})["start_delay"] = round(delay_s, 4)
        return shifted({key: getattr(settings, key) for key in shifts}) | {
            "seed": number if "seed" in drawn else settings.seed,
            "device": devices,
        }

    def _first_frames(self, settings: RunSettings) -> tuple[int, int]:
        """How many first frames make a block, and how many blocks the recordings can spare."""
        lengths = []
        for own in settings.each_device:
            if own.sequence not in self._frame_counts:
                self._frame_counts[own.sequence] = _frame_count(own)
            frames = self._frame_counts[own.sequence]
            lengths.append(_DEMO_FRAMES if frames is None else frames - own.start_frame)
        count = max(min(FIRST_FRAMES, min(lengths) // 5), 1)
        return count, max(min(lengths) // 10 // FIRST_FRAMES, 1)


def _range_of(rule: float | None) -> float | None:
    return None if isinstance(rule, bool) else rule


def _uniform(key: str, number: int) -> float:
    """A number in [0, 1), independent of that of any other key or number."""
    return int.from_bytes(hashlib.sha256(f"{key} {number}".encode()).digest()[:6]) / 2**48


@cache
def _shuffled(count: int) -> list[int]:
    """0, then the other numbers below `count` in random order: drawing without replacement."""
    return [0, *sorted(range(1, count), key=lambda frame: _uniform("frame", frame))]


def _trace_duration_s(name: str, delay_name: str | None) -> float:
    """0 for a constant path, in which an offset changes nothing."""
    from testbed.traces.store import resolve_delay_trace, resolve_trace

    trace = resolve_trace(name)
    rate_s = 0.0 if trace.format == "constant" else trace.duration_s
    return max(rate_s, resolve_delay_trace(delay_name).duration_s if delay_name else 0.0)


def _frame_count(settings: DeviceSettings) -> int | None:
    """None for a built-in sequence, and for one that cannot be read: its runs will say why."""
    if settings.sequence in BUILT_IN_SEQUENCES:
        return None
    from testbed.runners.inputs import reading_of
    from testbed.sequences import Request
    from testbed.sequences.opening import read_recording

    try:
        return len(
            read_recording(settings.sequence, Request(**reading_of(settings))).frames.times_s
        )
    except InputError:
        return None
