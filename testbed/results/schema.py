"""The schema of summary.json; docs/run-folder.md defines each key.

A key that an earlier release did not write takes its default here, and one that this version does
not know is kept. A figure that does not exist is None. A section that is null in the file loads as
an empty one, which is false, so `device.link.trace` never needs a guard.
"""

import json
from pathlib import Path
from typing import Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from slam_core.sensors.rig import SENSORS
from testbed.errors import InputError
from testbed.text.files import read_text

FORMAT = 1

Status = Literal["complete", "interrupted", "failed"]
Alignment = Literal["se3", "sim3"]
ALIGNMENT_NAMES = {"se3": "SE(3)", "sim3": "Sim(3)"}

_POSE_AGE = "how old the newest pose is, one frame period after a frame was due"
_LOCAL_MAPPING = "selection and local optimisation"
_LATENCY_MEANINGS = {
    "keyframes": {
        "tracking": "a frame's capture to its pose",
        "local_mapping": _LOCAL_MAPPING,
        "upload": "a keyframe's creation to its arrival",
        "correction": "its creation to its corrected pose",
        "pose_age": _POSE_AGE,
    },
    "frames": {
        "tracking": "a frame's capture to its pose, back from the edge",
        "upload": "a frame's way to the edge",
        "pose_age": _POSE_AGE,
    },
    "none": {
        "tracking": "a frame's capture to its pose",
        "local_mapping": _LOCAL_MAPPING,
        "correction": "a keyframe's creation to its pose from the global map",
        "pose_age": _POSE_AGE,
    },
}


class _Model(BaseModel):
    model_config = ConfigDict(extra="allow", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _null_is_empty(cls, value: Any) -> Any:
        return {} if value is None else value

    def __bool__(self) -> bool:
        return bool(self.model_fields_set)

    def stored(self) -> dict[str, Any]:
        """The keys that were loaded or set, without the defaults of the others."""
        return self.model_dump(exclude_unset=True) or {}


class _Nullable(_Model):
    """A section that is written with only the keys that were set, and as null without any."""

    @model_serializer(mode="wrap")
    def _empty_is_null(self, serialise: SerializerFunctionWrapHandler) -> Any:
        given = self.model_fields_set
        return {key: value for key, value in serialise(self).items() if key in given} or None


class Latency(_Model):
    """A distribution of milliseconds. It is false if the run's release did not measure it."""

    count: int = 0
    mean: float | None = None
    p50: float | None = None
    p95: float | None = None
    p99: float | None = None


class Latencies(_Model):
    tracking: Latency = Field(default_factory=Latency)
    local_mapping: Latency = Field(default_factory=Latency)
    upload: Latency = Field(default_factory=Latency)
    correction: Latency = Field(default_factory=Latency)
    pose_age: Latency = Field(default_factory=Latency)


class StageMeans(_Nullable):
    """The mean milliseconds in each stage, in their order."""

    pose: dict[str, float] | None = None
    correction: dict[str, float] | None = None


class Energy(_Nullable):
    """Modelled joules."""

    cpu: float | None = None
    radio: float | None = None
    total: float | None = None


class KeyframeCounts(_Model):
    created: int | None = None
    uploaded: int | None = None
    culled: int | None = None
    mean_bytes: float | None = None
    dropped: int | None = None
    spared: int | None = None
    requested: int | None = None
    on_edge: int | None = None


class Link(_Nullable):
    trace: str | None = None
    looped: bool | None = None
    capacity_bps: float | None = None
    offered_bps: float | None = None
    sent_bps: float | None = None
    probe_bps: float | None = None
    received_bps: float | None = None
    delivered_bps: float | None = None
    limited_windows: int | None = None
    windows: int | None = None
    estimate_error: float | None = None


class Corrections(_Nullable):
    applied: int | None = None
    final: bool | None = None


class SlamStatistics(_Nullable):
    """Of the tracker and its local map. An edge that tracks may send any number for a count."""

    maps: int | float | None = None
    relocalisations: int | float | None = None
    frames_before_map: int | float | None = None
    culled_keyframes: int | float | None = None
    most_keyframes: int | float | None = None
    forgotten_keyframes: int | float | None = None
    regions: int | float | None = None
    borrowed_landmarks: int | float | None = None
    rolling_shutter_ms: float | None = None
    effort: float | None = None
    landmarks: int | float | None = None
    imu_initialised_s: float | None = None
    takeovers: int | None = None
    maps_itself: bool | None = None
    own_loops: list[list[float]] | None = None


class EdgeSlamStatistics(_Nullable):
    """Of a device's part of the global map."""

    loops_closed: int | None = None
    loops: list[list[float]] = []
    maps_merged: int | None = None
    maps: int | None = None
    landmarks: int | None = None
    world: str | None = None
    world_in_metres: bool | None = None
    world_upright: bool | None = None
    shares_with: list[str] = []
    localised_s: float | None = None
    loops_with_others: int | None = None
    merges_undone: int | None = None


class CalibrationChange(_Nullable):
    """What self-calibration changed. A sensor that the rig lacks has None."""

    focal_share: float | None = None
    radial: list[float] | None = None
    shift_px: float | None = None
    right_rotation_deg: float | None = None
    imu_rotation_deg: float | None = None
    imu_offset_ms: float | None = None


class Ate(_Model):
    live: float | None = None
    final: float | None = None
    edge: float | None = None


class Rpe(_Model):
    final: float | None = None
    shown: float | None = None


class AllFramesCurve(_Nullable):
    frames: int = 0
    with_pose: int = 0
    radius_m: float = 0.0
    shares: list[float] = []


class Jumps(_Nullable):
    count: int | None = None
    mean: float | None = None
    max: float | None = None


class DeviceSummary(_Model):
    """One entry of `devices`."""

    name: str = ""
    status: Status | None = None
    error: str | None = None

    sequence: str | None = None
    rendered: bool | None = None
    sensor: str | None = None
    offload: Literal["keyframes", "frames", "none", "auto", "command"] = "keyframes"
    command: str | None = None
    local_selector: str | None = None
    global_selector: str | None = None
    policy: str | None = None
    estimator: str | None = None
    codec: str | None = None
    encoding: str | None = None
    upload_fraction: float | None = None
    start_frame: int = 0
    start_delay_s: float = 0.0

    frames: int | None = None
    tracked_frames: int | None = None
    dropped_frames: int | None = None
    skipped_frames: int | None = None
    unreadable_frames: int | None = None
    keyframes: KeyframeCounts = Field(default_factory=KeyframeCounts)
    loops_closed: int | None = None
    joined_s: float | None = None

    alignment: Alignment | None = None
    ate_m: Ate = Field(default_factory=Ate)
    all_frames_score: float | None = None
    all_frames: AllFramesCurve = Field(default_factory=AllFramesCurve)
    rpe_m: Rpe = Field(default_factory=Rpe)
    scale_error: float | None = None
    jumps_m: Jumps = Field(default_factory=Jumps)

    latency_ms: Latencies = Field(default_factory=Latencies)
    deadline_ms: float | None = None
    on_time: float | None = None
    stages_ms: StageMeans = Field(default_factory=StageMeans)
    limited_by: list[str] | None = None
    limit_shares: dict[str, float] | None = None
    energy_j: Energy = Field(default_factory=Energy)
    energy_sources: dict[str, str] | None = None
    cpu_s: float | None = None
    peak_rss_mb: float | None = None
    memory_peak_mb: float | None = None
    cpu_limit: float | None = None
    device_profile: str | None = None
    host_quota: float | None = None
    memory_limit_mb: float | None = None
    throttled_s: float | None = None
    run_queue_wait_s: float | None = None

    link: Link = Field(default_factory=Link)
    corrections: Corrections = Field(default_factory=Corrections)
    narrowed_selections: int | None = None
    edge_restarts: int | None = None
    refused_messages: dict[str, int] | None = None
    slam: SlamStatistics = Field(default_factory=SlamStatistics)
    calibration: CalibrationChange = Field(default_factory=CalibrationChange)
    edge_slam: EdgeSlamStatistics = Field(default_factory=EdgeSlamStatistics)

    @property
    def is_from_first_release(self) -> bool:
        """Whether release 0.1 wrote it, which knew one way to offload and did not name it."""
        return "offload" not in self.model_fields_set

    @property
    def uses_edge(self) -> bool:
        """Whether it has an edge and a link at all. If not, the global map is its own."""
        return self.offload != "none"

    @property
    def uploads_keyframes(self) -> bool:
        """Whether it tracks by itself and offloads the global map."""
        return self.offload in ("keyframes", "auto")

    @property
    def tracks_on_edge(self) -> bool:
        """Whether it uploads images and gets poses back."""
        return self.offload == "frames"

    @property
    def uploads_nothing(self) -> bool:
        """Whether its upload fraction lets no keyframe go, whatever the link."""
        return self.upload_fraction == 0

    @property
    def link_was_ample(self) -> bool:
        """Whether there was something to upload, and the link never held any of it back."""
        return self.link.limited_windows == 0 and not self.uploads_nothing

    @property
    def limits_title(self) -> str | None:
        """What held it back, in words; None if its release did not tell."""
        return None if self.limited_by is None else ", ".join(self.limited_by) or "nothing"

    @property
    def tracked_share(self) -> float | None:
        """The share of all frames that have a final pose."""
        return (self.tracked_frames or 0) / self.frames if self.frames else None

    @property
    def sequence_title(self) -> str:
        """The sequence's name, marked if its images are rendered."""
        return f"{self.sequence} (rendered)" if self.rendered else str(self.sequence)

    @property
    def alignment_title(self) -> str:
        """The alignment, and the frame whose poses are scored, such as "SE(3), body"."""
        sensor = SENSORS.get(str(self.sensor))
        frame = "body" if sensor and sensor.imu else "camera"
        return f"{ALIGNMENT_NAMES[self.alignment or 'sim3']}, {frame}"

    @property
    def latencies(self) -> list[tuple[str, str, Latency]]:
        """The key, meaning and figures of each measured latency that its way to offload has."""
        return [
            (name, meaning, getattr(self.latency_ms, name))
            for name, meaning in _LATENCY_MEANINGS.get(
                "keyframes" if self.uploads_keyframes else self.offload, {}
            ).items()
            if name in self.latency_ms.model_fields_set
        ]


class Merge(_Model):
    """A merge of two devices' maps, on the run's clock."""

    devices: list[str] = Field(min_length=2, max_length=2)
    time_s: float | None = None
    undone: bool = False
    undone_s: float | None = None


class RelativeError(_Model):
    count: int = 0
    p50: float | None = None
    p95: float | None = None
    max: float | None = None


class RelativeErrors(_Model):
    live: RelativeError = Field(default_factory=RelativeError)
    final: RelativeError = Field(default_factory=RelativeError)


class JointSummary(_Nullable):
    """The devices together, in a shared or a saved map."""

    ate_m: float | None = None
    alignment: Alignment | None = None
    maps: int | None = None
    first_merge_s: float | None = None
    merges: list[Merge] = []
    relative_error_m: RelativeErrors = Field(default_factory=RelativeErrors)


class Mechanisms(_Model):
    delay: str | None = None
    link: str | None = None
    cgroup: int | str | None = None


class EdgeSummary(_Model):
    cpu_s: float | None = None
    peak_rss_mb: float | None = None
    refused_messages: dict[str, int] | None = None
    restarts: int | None = None
    edge_profile: str | None = None
    command: str | None = None
    downtime_s: float | None = None
    cpu_limit: float | None = None
    throttled_s: float | None = None
    run_queue_wait_s: float | None = None


class HostLoad(_Nullable):
    """The machine's cores, and the mean number in use or withheld during a real-time run."""

    cores: int | None = None
    busy_cores: float | None = None
    steal_cores: float | None = None


class RunSummary(_Model):
    """The whole of summary.json."""

    format: int = FORMAT
    version: str | None = None
    commit: str | None = None
    status: Status | None = None
    error: str | None = None
    network: str | None = None
    mechanisms: Mechanisms = Field(default_factory=Mechanisms)
    warnings: list[str] = []
    startup_s: float | None = None
    duration_s: float | None = None
    host: HostLoad = Field(default_factory=HostLoad)
    edge: EdgeSummary = Field(default_factory=EdgeSummary)
    devices: list[DeviceSummary] = []
    joint: JointSummary = Field(default_factory=JointSummary)
    fairness: float | None = None
    fairness_on_time: float | None = None

    def fail(self, cause: str) -> None:
        """Mark the run as failed. An earlier cause is kept."""
        self.status, self.error = "failed", self.error or cause


def load_summary(folder: Path) -> RunSummary:
    """The summary.json of a run of any release. Raises InputError if it is damaged."""
    path = folder / "summary.json"
    try:
        stored = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not valid JSON: {error.msg}") from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: is not a run's summary: {error}") from error
    devices = stored.get("devices") if isinstance(stored, dict) else None
    if not isinstance(devices, list) or not all(isinstance(each, dict) for each in devices):
        raise InputError(f"{path}: is not a run's summary: it has no list of devices")
    if stored.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{path}: has format {stored.get('format')}, and this version reads up to "
            f"{FORMAT}; upgrade adaptslam"
        )
    try:
        return RunSummary.model_validate(stored)
    except ValidationError as error:
        raise InputError(f"{path}: {first_fault(error)}") from error


def first_fault(error: ValidationError) -> str:
    """The key, the value and the cause of the first thing that the schema refused."""
    fault = error.errors()[0]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    return f"{key.lstrip('.')} is {json.dumps(fault['input'])[:40]}: {fault['msg']}"
