"""Opens and checks everything that a run needs, so that bad input is refused before it starts."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from slam_core.plugins import PluginError
from testbed.errors import InputError
from testbed.settings.model import LINK_KEYS, DeviceSettings, RunSettings

if TYPE_CHECKING:
    from netem.link import LinkSecond, LinkSettings
    from netem.trace import Trace
    from testbed.sequences import Sequence

# The settings that a link takes under their own names.
_AS_GIVEN = {key for key in LINK_KEYS if "trace" not in key}


@dataclass(frozen=True)
class DeviceInputs:
    """One device's part of a run. Its own clock is 0 at its first frame, after its start delay."""

    name: str
    settings: DeviceSettings
    sequence: "Sequence"
    link: "LinkSettings"

    @property
    def trace(self) -> "Trace":
        """The uplink's trace, on the device's clock."""
        return self.link.uplink.shifted(self.settings.start_delay)

    @property
    def end_s(self) -> float:
        """How long after the run's start the last frame is due."""
        times_s = self.sequence.times_s[: self.settings.frames]
        return self.settings.start_delay + float(times_s[-1] - times_s[0])

    def on_own_clock(self, seconds: Iterable["LinkSecond"]) -> list["LinkSecond"]:
        """A link's record, from the second in which the device started."""
        moved = (each._replace(time_s=each.time_s - self.settings.start_delay) for each in seconds)
        return [each for each in moved if each.time_s > -1]


def device_name(number: int) -> str:
    """The name of a device, counted from 1, and of its folder."""
    return f"device-{number}"


def open_inputs(settings: RunSettings) -> list[DeviceInputs]:
    """The sequence and the link of each device. The cheap checks come first."""
    links = [open_link(own) for own in settings.each_device]
    for own, link in zip(settings.each_device, links, strict=True):
        check_plugins(own, link.uplink)
    sequences: dict[tuple[Any, ...], Sequence] = {}
    inputs = []
    for number, (own, link) in enumerate(zip(settings.each_device, links, strict=True), 1):
        key = (own.sequence, _frames_needed(own), *reading_of(own).values())
        if key not in sequences:
            sequences[key] = open_device_sequence(own)
        inputs.append(DeviceInputs(device_name(number), own, sequences[key], link))
    return inputs


def open_device_sequence(settings: DeviceSettings, playback_only: bool = False) -> "Sequence":
    """The sequence that the settings name; `playback_only` leaves out truth and slow checks."""
    from testbed.render.built_in import locate
    from testbed.sequences import open_sequence

    path = locate(settings.sequence, settings.sensor, _frames_needed(settings))
    return open_sequence(path, playback_only=playback_only, **reading_of(settings))


def _frames_needed(settings: DeviceSettings) -> int | None:
    """How far a built-in sequence must be rendered."""
    return settings.start_frame + settings.frames if settings.frames else None


def reading_of(settings: DeviceSettings) -> dict[str, Any]:
    """The settings that say how a sequence is read."""
    from testbed.sequences import Request

    return settings.model_dump(include={field.name for field in fields(Request)})


def open_uplink_trace(settings: DeviceSettings) -> "Trace":
    """The uplink's trace, scaled, and on the device's clock."""
    return open_link(settings).uplink.shifted(settings.start_delay)


def open_link(settings: DeviceSettings) -> "LinkSettings":
    """The path that the settings describe, on the run's clock."""
    from netem.link import LinkSettings
    from testbed.traces.formats.options import ReadOptions
    from testbed.traces.store import resolve_delay_trace, resolve_downlink, resolve_trace

    reading = ReadOptions(as_released=settings.legacy_traces)
    uplink = resolve_trace(settings.trace, reading).scaled(settings.trace_scale)
    downlink, delay = settings.downlink_trace, settings.delay_trace
    return LinkSettings(
        uplink=uplink.shifted(settings.trace_offset),
        downlink=resolve_downlink(downlink, reading) if downlink else None,
        delay_trace=resolve_delay_trace(delay).shifted(settings.trace_offset) if delay else None,
        **settings.model_dump(include=_AS_GIVEN),
    )


def check_plugins(settings: DeviceSettings, trace: "Trace | None") -> None:
    """Refuse selectors, policies and estimators that do not exist or do not load."""
    from testbed.runners.assembly import make_estimator

    try:
        make_estimator(settings.estimator, trace)
        # The default needs no check, which spares the runner from loading Numba.
        for name in sorted({settings.selector, *settings.selectors} - {DeviceSettings().selector}):
            from slam_core.selection import make_selector

            make_selector(name)
        if settings.policy is not None:
            from testbed.runners.assembly.policies import make_policy

            make_policy(settings, 0)
    except PluginError as error:
        raise InputError(str(error)) from error
