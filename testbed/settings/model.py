"""The settings of a run: the options of `adaptslam run`, and the keys of its TOML file."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    StringConstraints,
    ValidationError,
    model_validator,
)

from testbed.errors import InputError
from testbed.settings.command import split_command

MAX_DEVICES = 64
POLICY_ARG = "policy_arg."  # before the name of one argument
_DAY_S = 86_400

# How the first release chose uploads. It had no such settings, so stored ones that lack them
# mean these, and not today's defaults.
FIRST_RELEASE: dict[str, Any] = {"reading": "backlog", "slot": 0.0}
# Computing took no time in the `sim` of the releases before profiles.
_INSTANT = {"device_profile": "instant", "edge_profile": "instant"}
# Nor did they refine a calibration, or read more of a trace than its rate.
_BEFORE_PROFILES = {"refine_calibration": False, "legacy_traces": True, "rtt_ms": 0.0, "loss": 0.0}

# (local, fixed) keyframes of the paper, without and with an IMU.
_LOCAL_MAP = {False: (10, 9), True: (25, 10)}
# How one recording is read. A device with a sequence of its own does not inherit these.
_READING_KEYS = (
    "calibration",
    "depth_scale",
    "rotation_tag",
    "image_topic",
    "right_topic",
    "depth_topic",
    "imu_topic",
    "truth_topic",
    "truth_offset",
    "truth_scale",
    "truth_mirror",
    "truth_invert",
    "truth_lever",
    "truth_rotation",
)


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _path_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def _start_and_duration_s(text: str) -> tuple[float, float]:
    try:
        start_s, duration_s = map(float, text.split(":"))
    except ValueError:
        raise ValueError("should be START:SECONDS, as in 15:2") from None
    if not (0 <= start_s <= _DAY_S and 0 <= duration_s <= _DAY_S):
        raise ValueError(f"both numbers should be from 0 to {_DAY_S}")
    return start_s, duration_s


def _checked_interval(text: str) -> str:
    _start_and_duration_s(text)
    return text


def _checked_vector(text: str) -> str:
    try:
        if [abs(float(each)) < 1e6 for each in text.split(",")] == [True] * 3:
            return text
    except ValueError:
        pass
    raise ValueError("should be X,Y,Z, as in 0.1,0,-0.05")


def _checked_command(text: str) -> str:
    try:
        split_command(text, {})
    except ValueError as error:
        raise ValueError(f"cannot be split into words: {str(error).lower()}") from None
    return text


def policy_arguments(given: Any) -> dict[str, Any]:
    """A table, from a table or from words `KEY=VALUE`. A value is read as in TOML, or is text."""
    if isinstance(given, Mapping):
        return {str(key).replace("-", "_"): value for key, value in given.items()}
    arguments = {}
    for word in given if isinstance(given, list | tuple) else [given]:
        key, equals, text = str(word).partition("=")
        if not (equals and (key := key.strip().replace("-", "_")).isidentifier()):
            raise ValueError("should be KEY=VALUE, as in n=2")
        arguments[key] = literal(text)
    return arguments


def literal(text: str) -> Any:
    """The number, truth value, list or quoted text that `text` spells, or else the text itself."""
    spelling = text.lower() if text in ("True", "False") else re.sub(r"^(-?)\.", r"\g<1>0.", text)
    try:
        value = tomllib.loads(f"value = {spelling}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    return value if isinstance(value, int | float | str | list) else text


_Number = Annotated[float, BeforeValidator(_not_a_switch)]
_Whole = Annotated[int, BeforeValidator(_not_a_switch), Field(lt=2**63)]
_Positive = Annotated[_Number, Field(gt=0)]
_NotNegative = Annotated[_Number, Field(ge=0)]
_Count = Annotated[_Whole, Field(ge=1)]
_Text = Annotated[
    str, StringConstraints(min_length=1, pattern=r"^[^\x00]*$"), BeforeValidator(_path_as_text)
]


class DeviceSettings(BaseModel):
    """What may differ from one device to the next. None is a default that depends on others."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    sequence: _Text = "demo"
    calibration: _Text | None = None
    sensor: Literal["mono", "mono-inertial", "stereo", "stereo-inertial", "rgbd"] = "mono"
    start_frame: Annotated[_Whole, Field(ge=0)] = 0
    frames: _Count | None = None
    start_delay: Annotated[_Number, Field(ge=0, le=_DAY_S)] = 0.0
    depth_scale: _Positive | None = None
    rotation_tag: Literal["apply", "ignore"] | None = None
    image_topic: _Text | None = None
    right_topic: _Text | None = None
    depth_topic: _Text | None = None
    imu_topic: _Text | None = None
    truth_topic: _Text | None = None
    truth_offset: _Number | None = None
    truth_scale: Annotated[_Number, Field(ge=1e-9, le=1e9)] | None = None
    truth_mirror: Literal["x", "y", "z"] | None = None
    truth_invert: Literal["poses", "rotations"] | None = None
    truth_lever: Annotated[_Text, AfterValidator(_checked_vector)] | None = None
    truth_rotation: Annotated[_Text, AfterValidator(_checked_vector)] | None = None
    refine_calibration: bool = True

    offload: Literal["keyframes", "frames", "none", "auto"] = "keyframes"
    favour: Literal["accuracy", "energy"] = "accuracy"
    codec: Literal["jpeg", "h264"] = "jpeg"
    encoding: Literal["plain", "compact"] = "plain"
    device_keyframes: Annotated[_Whole, Field(ge=8)] = 200

    selector: _Text = "adaptslam"
    local_selector: _Text | None = None
    global_selector: _Text | None = None
    policy: _Text | None = None
    policy_arg: Annotated[dict[str, JsonValue], BeforeValidator(policy_arguments)] = {}
    reading: Literal["slot", "newest", "anchored", "backlog"] = "newest"
    slot: Annotated[_Number, Field(ge=0, le=60)] = 1.0
    local_keyframes: _Count | None = None
    fixed_keyframes: Annotated[_Whole, Field(ge=0)] | None = None

    estimator: _Text = "burst"
    # Recorded traces change every second. With longer windows, most estimates would be made
    # before the last change.
    window: Annotated[_Number, Field(ge=0.01, le=60)] = 0.25
    window_phase: Annotated[_Number, Field(ge=0, le=1)] = 0.0  # 1 is the same as 0
    keyframe_bytes: Annotated[_Whole, Field(ge=0, le=16_000_000)] = 0
    upload_fraction: Annotated[_Number, Field(ge=0, le=1)] = 1.0

    trace: _Text = "generated-walk"
    trace_scale: _Positive = 1.0
    trace_offset: _NotNegative = 0.0
    downlink_trace: _Text | None = None
    delay_trace: _Text | None = None
    legacy_traces: bool = False  # read as by release 0.1, so that its runs repeat
    rtt_ms: _NotNegative | None = None  # like the loss, the trace's unless it is given
    jitter_ms: _NotNegative = 0.0
    loss: Annotated[_Number, Field(ge=0, lt=1)] | None = None
    loss_burst: Annotated[_Number, Field(ge=1, le=10_000)] | None = None
    queue: Literal["drop-tail", "codel"] = "drop-tail"
    queue_bytes: _Count | None = None
    congestion: Literal["cubic", "reno", "bbr"] = "cubic"
    cross_traffic: Annotated[_Whole, Field(ge=0, le=64)] = 0

    device_command: Annotated[_Text, AfterValidator(_checked_command)] | None = None
    device_profile: _Text | None = None
    cpu: _Positive | None = None
    memory_mb: _Positive | None = None
    radio: _Text = "lte"
    deadline_ms: _Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _gather_policy_arguments(cls, values: Any) -> Any:
        """A key `policy_arg.n` is one entry of `policy_arg`."""
        dotted = [key for key in values if str(key).startswith(POLICY_ARG)]
        if not dotted:
            return values
        arguments = policy_arguments(values.get("policy_arg", {}))
        for key in dotted:
            value = values[key]
            arguments[key[len(POLICY_ARG) :]] = literal(value) if isinstance(value, str) else value
        return {key: values[key] for key in values if key not in dotted} | {"policy_arg": arguments}

    def changed(self, keys: Iterable[str]) -> list[str]:
        """Those of the keys that do not have their defaults."""
        return [key for key in keys if getattr(self, key) != type(self).model_fields[key].default]

    @property
    def inertial(self) -> bool:
        """Whether the IMU is used."""
        return self.sensor.endswith("-inertial")

    @property
    def reaches_the_edge(self) -> bool:
        """Whether the edge is to get keyframes or frames."""
        return self.upload_fraction > 0 if self.uploads_keyframes else self.offload == "frames"

    @property
    def uploads_keyframes(self) -> bool:
        return self.offload in ("keyframes", "auto")

    @property
    def may_close_loops(self) -> bool:
        """Whether the device runs the edge's code too."""
        return self.offload in ("none", "auto")

    @property
    def selectors(self) -> tuple[str, str]:
        """The names of the local and the global selector."""
        return self.local_selector or self.selector, self.global_selector or self.selector

    @property
    def local_map(self) -> tuple[int, int]:
        """How many local and fixed keyframes to select."""
        local, fixed = _LOCAL_MAP[self.inertial]
        return (
            self.local_keyframes or local,
            fixed if self.fixed_keyframes is None else self.fixed_keyframes,
        )


LINK_KEYS = (
    "trace",
    "trace_scale",
    "trace_offset",
    "downlink_trace",
    "delay_trace",
    "legacy_traces",
    "rtt_ms",
    "jitter_ms",
    "loss",
    "loss_burst",
    "queue",
    "queue_bytes",
    "congestion",
    "cross_traffic",
)


class RunSettings(DeviceSettings):
    """A whole run. `device` maps a device's number, from 1, to the settings in which it differs."""

    network: Literal["mininet", "sim"] | None = None
    devices: Annotated[_Count, Field(le=MAX_DEVICES)] = 1
    shared_link: bool = False
    shared_map: bool = False
    map: _Text | None = None
    edge_command: Annotated[_Text, AfterValidator(_checked_command)] | None = None
    edge_profile: _Text | None = None
    edge_cpu: _Positive | None = None
    edge_interval: _NotNegative = 1.0
    edge_crash: Annotated[_Text, AfterValidator(_checked_interval)] | None = None
    seed: Annotated[_Whole, Field(ge=0, lt=2**31)] = 0
    view: bool = False
    out: _Text | None = None
    device: dict[int, dict[str, Any]] = {}

    def of_device(self, number: int) -> DeviceSettings:
        """The settings of one device."""
        common = {key: getattr(self, key) for key in DeviceSettings.model_fields}
        own = self.device.get(number, {})
        if "selector" in own:
            common.update(local_selector=None, global_selector=None)
        if "policy" in own:
            common.update(policy_arg={})
        elif own.keys() & {"selector", "global_selector"}:
            common.update(policy=None, policy_arg={})
        if "sequence" in own:
            common.update(dict.fromkeys(_READING_KEYS))
        return DeviceSettings(**common | own)

    def not_inherited(self, number: int) -> list[str]:
        """The run's settings that a device lacks, as it has a sequence of its own."""
        own = self.of_device(number)
        given = (key for key in _READING_KEYS if getattr(self, key) is not None)
        return [key for key in given if getattr(own, key) is None]

    @property
    def each_device(self) -> list[DeviceSettings]:
        """The settings of every device, in order."""
        return [self.of_device(number) for number in range(1, self.devices + 1)]

    @property
    def link_sharers(self) -> int:
        """How many devices are behind each link."""
        return self.devices if self.shared_link else 1

    @property
    def has_common_map(self) -> bool:
        """Whether the edge merges the devices' maps. A saved map is common to all of them."""
        return self.shared_map or self.map is not None

    @property
    def edge_downtime_s(self) -> tuple[float, float] | None:
        """The times of the run at which the edge is killed and started again, if it is."""
        if self.edge_crash is None:
            return None
        start_s, duration_s = _start_and_duration_s(self.edge_crash)
        return start_s, start_s + duration_s

    @model_validator(mode="after")
    def _check_devices(self) -> "RunSettings":
        for number, own in self.device.items():
            if not 1 <= number <= self.devices:
                raise ValueError(
                    f"there are settings for device {number}, but devices is {self.devices}"
                )
            if self.shared_link and (keys := [key for key in own if key in LINK_KEYS]):
                raise ValueError(f"device {number} sets {keys[0]}, but all devices share one link")
            try:
                checked = self.of_device(number)
            except ValidationError as error:
                raise ValueError(f"device {number}: {explain(error, DeviceSettings)}") from None
            self.device[number] = checked.model_dump(include={key.split(".")[0] for key in own})
        return self

    @model_validator(mode="after")
    def _check_common_map(self) -> "RunSettings":
        if self.has_common_map and all(own.offload == "none" for own in self.each_device):
            key = "shared_map" if self.map is None else "map"
            raise ValueError(f"{key} needs an edge, but with offload none no device uses one")
        return self


def default_network() -> Literal["mininet", "sim"]:
    """The network of a run that names none."""
    return "mininet" if os.geteuid() == 0 else "sim"


def predates_profiles(stored: Mapping[str, Any]) -> bool:
    """Whether the settings that a run or a sweep stored come from a release without profiles."""
    return "radio" not in stored


def implied_before_profiles(network: str | None) -> dict[str, Any]:
    """What a release without profiles did, where today's defaults do otherwise."""
    return _BEFORE_PROFILES | (_INSTANT if (network or default_network()) == "sim" else {})


def make_settings(values: Mapping[str, Any], source: str | None = None) -> RunSettings:
    """Checked settings. Raises InputError, naming `source` and every key that is wrong."""
    try:
        return RunSettings.model_validate(values)
    except ValidationError as error:
        where = f"{source}: " if source else ""
        raise InputError(where + explain(error, RunSettings)) from None


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """Every key that is wrong, and why, on one line."""
    faults = []
    for fault in error.errors():
        key = ".".join(map(str, fault["loc"]))
        cause = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
        cause = cause.removeprefix("String ")
        if fault["type"] == "missing":
            faults.append(f"{key} is missing")
        elif fault["type"] != "extra_forbidden":
            faults.append(f"{key} is {fault['input']!r}, but {cause}" if key else cause)
        elif model is DeviceSettings and key in RunSettings.model_fields:
            faults.append(f"{key} is a setting of the whole run")
        else:
            near = difflib.get_close_matches(key, model.model_fields, n=1)
            faults.append(f"unknown key {key!r}" + (f" (did you mean {near[0]}?)" if near else ""))
    return "; ".join(faults)
