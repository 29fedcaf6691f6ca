"""The metrics that reports take from a run's summary, and how numbers are written.

One entry in `METRICS` adds a metric to results.csv, to `--columns` and to a sweep's `metric`. With
`shown`, it also appears in the default tables of all three reports.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from testbed.results.schema import DeviceSummary, RunSummary

MISSING = "\N{EN DASH}"
SCORE, RADIUS = "all_frames_score", "all_frames_radius_m"
LATENCIES = ("local_mapping", "tracking", "upload", "correction")
WELL_TRACKED = 0.9  # an ATE over a smaller share of the frames gets a caution
_STATISTICS = ("mean", "p50", "p95", "p99")
_FACTORS = {"%": 100, "kbit/s": 1e-3}  # from the summary's shares and bit/s
_ATE = "the RMS position error after alignment"
_RPE = "the RMS relative pose error over 1 s"
_CAPTURE_TO_POSE = "the time from a frame's capture to its pose, over the frames that got an answer"
_ON_TIME = "the share of all frames whose own pose came by the deadline"
_ENERGY = "modelled from power figures of the processor and the radio, and not measured"
_FAIRNESS = "Jain's index over the devices; 1 if all have the same"
_SCORE = "accuracy over all frames, with a pose or not, against the true path's radius; 1 is best"


class Metric(NamedTuple):
    """`path` and `divided_by` are dotted keys of a device's summary, or follow `run.`."""

    name: str
    unit: str
    path: str
    divided_by: str | None = None
    scored: str | None = None  # the device's file whose rows are the frames that it covers
    shown: bool = False
    meaning: str = ""  # how captions define it

    @property
    def title(self) -> str:
        return f"{self.name}, {self.unit}" if self.unit else self.name

    def scaled(self, value: float) -> float:
        """A value of the summary in the title's unit. Only the whole rounds to 100 %."""
        if self.unit == "%" and 0.999 < value < 1:
            value = 0.999
        return value * _FACTORS.get(self.unit, 1)

    def text(self, value: float | str | None) -> str:
        if isinstance(value, str):
            return value
        return MISSING if value is None else number(self.scaled(value))


METRICS = {
    "ate_final_m": Metric("ATE", "m", "ate_m.final", scored="final.tum", meaning=_ATE),
    "ate_live_m": Metric("Live ATE", "m", "ate_m.live", scored="live.tum", meaning=_ATE),
    "ate_edge_m": Metric("Edge ATE", "m", "ate_m.edge", scored="edge.tum", meaning=_ATE),
    "tracked_share": Metric("Tracked", "%", "tracked_frames", "frames"),
    "dropped_share": Metric("Frames dropped", "%", "dropped_frames", "frames"),
    "uploaded_share": Metric("Uploaded", "%", "keyframes.uploaded", "keyframes.created"),
    "limited_share": Metric("Windows limited", "%", "link.limited_windows", "link.windows"),
    "frames": Metric("Frames", "", "frames"),
    "keyframes_created": Metric("Keyframes created", "", "keyframes.created"),
    "keyframes_uploaded": Metric("Keyframes uploaded", "", "keyframes.uploaded"),
    "loops_closed": Metric("Loops closed", "", "loops_closed"),
    **{
        f"{stage}_{statistic}_ms": Metric(
            f"{stage.replace('_', ' ').capitalize()} {statistic}",
            "ms",
            f"latency_ms.{stage}.{statistic}",
        )
        for stage in LATENCIES
        for statistic in _STATISTICS
    },
    **{
        f"tracking_{each}_ms": Metric(
            f"Capture to pose {each}",
            "ms",
            f"latency_ms.tracking.{each}",
            shown=each in ("p50", "p99"),
            meaning=_CAPTURE_TO_POSE * (each == "p50"),
        )
        for each in _STATISTICS
    },
    "offered_bps": Metric("Offered load", "kbit/s", "link.offered_bps", shown=True),
    "capacity_bps": Metric("Capacity", "kbit/s", "link.capacity_bps"),
    "estimate_error": Metric("Median rate estimation error", "%", "link.estimate_error"),
    "cpu_s": Metric("CPU time", "s", "cpu_s"),
    "peak_rss_mb": Metric("Peak memory", "MiB", "peak_rss_mb"),
    "narrowed_selections": Metric("Narrowed selections", "", "narrowed_selections"),
    SCORE: Metric("All-frames score", "", SCORE, scored="frames.csv", meaning=_SCORE),
    "rpe_final_m": Metric(
        "Final RPE", "m", "rpe_m.final", scored="final.tum", shown=True, meaning=_RPE
    ),
    "rpe_shown_m": Metric(
        "Shown RPE", "m", "rpe_m.shown", scored="shown.tum", shown=True, meaning=_RPE
    ),
    "scale_error": Metric("Scale error", "%", "scale_error", scored="final.tum", shown=True),
    "jump_mean_m": Metric("Mean jump", "m", "jumps_m.mean"),
    "jump_max_m": Metric("Largest jump", "m", "jumps_m.max", shown=True),
    **{
        f"pose_age_{each}_ms": Metric(f"Pose age {each}", "ms", f"latency_ms.pose_age.{each}")
        for each in _STATISTICS
    },
    "delivered_bps": Metric("Uplink rate of a program", "kbit/s", "link.delivered_bps"),
    "sent_bps": Metric("Uplink load with probe padding", "kbit/s", "link.sent_bps"),
    "received_bps": Metric("Downlink load", "kbit/s", "link.received_bps", shown=True),
    "skipped_share": Metric("Frames skipped", "%", "skipped_frames", "frames"),
    "keyframe_mean_bytes": Metric("Mean keyframe size", "bytes", "keyframes.mean_bytes"),
    "probe_bps": Metric("Probe padding", "kbit/s", "link.probe_bps"),
    **{
        f"keyframes_{fate}": Metric(f"Keyframes {fate}", "", f"keyframes.{fate}")
        for fate in ("dropped", "spared", "requested")
    },
    "joint_ate_m": Metric("Joint ATE", "m", "run.joint.ate_m", scored="final.tum", meaning=_ATE),
    "joint_maps": Metric("Maps left", "", "run.joint.maps"),
    "first_merge_s": Metric("Time to first merge", "s", "run.joint.first_merge_s"),
    "relative_error_m": Metric("Inter-device error", "m", "run.joint.relative_error_m.live.p50"),
    RADIUS: Metric("Score radius", "m", "all_frames.radius_m"),
    "on_time": Metric("Poses on time", "%", "on_time", shown=True, meaning=_ON_TIME),
    "limited_by": Metric("Limited by", "", "limited_by", shown=True),
    "energy_j": Metric("Modelled energy", "J", "energy_j.total", shown=True, meaning=_ENERGY),
    "energy_cpu_j": Metric("Modelled CPU energy", "J", "energy_j.cpu", meaning=_ENERGY),
    "energy_radio_j": Metric("Modelled radio energy", "J", "energy_j.radio", meaning=_ENERGY),
    "fairness": Metric(
        "Fairness of uplink rates", "", "run.fairness", shown=True, meaning=_FAIRNESS
    ),
    "fairness_on_time": Metric(
        "Fairness of poses on time", "", "run.fairness_on_time", shown=True, meaning=_FAIRNESS
    ),
}

Measurements = dict[str, Any]  # by key of METRICS: a number, a word or None


def measure(device: DeviceSummary, run: RunSummary) -> Measurements:
    """Every metric of one device of a run."""
    keys = dict(device) | {"run": run}
    measurements = {}
    for key, metric in METRICS.items():
        value = _follow(keys, metric.path)
        if metric.divided_by and value is not None:
            total = _follow(keys, metric.divided_by)
            value = value / total if total else None
        measurements[key] = value
    return measurements


def _follow(value: Any, path: str) -> Any:
    """The number or the words at a dotted key, or None."""
    for key in path.split("."):
        if not value:  # an empty section, whose defaults are no measurements
            return None
        value = value.get(key) if isinstance(value, dict) else getattr(value, key, None)
    if isinstance(value, list):
        return " + ".join(map(str, value)) or "nothing"
    return value if isinstance(value, int | float | str) else None


def shown_metrics(measured: list[Measurements], first: Iterable[str] = ()) -> list[str]:
    """Of the keys `first` and those marked `shown`, the ones that have a value."""
    keys = [*first, *(key for key, metric in METRICS.items() if metric.shown)]
    return [key for key in dict.fromkeys(keys) if any(each[key] is not None for each in measured)]


def number(value: float | None, unit: str = "", signed: bool = False) -> str:
    """A count in full, and anything else to three significant digits, with no exponent."""
    if value is None or value != value:
        return MISSING
    exponent = int(f"{value:.2e}".partition("e")[2] or 2)
    decimals = min(max(2 - exponent, 0), 6) if value and isinstance(value, float) else 0
    text = f"{value:{'+' if signed and value else ''},.{decimals}f}"
    return f"{text.replace('-', chr(0x2212))} {unit}".rstrip()


def percent(share: float | None, signed: bool = False) -> str:
    """A share to a tenth of a percent. Only the whole rounds to 100 %."""
    if share is None:
        return MISSING
    share = 0.999 if 0.999 < share < 1 else share
    return f"{100 * share:{'+' if signed and share else ''}.1f} %".replace("-", "\N{MINUS SIGN}")


def rate(rate_bps: float | None) -> str:
    """A rate in kbit/s or Mbit/s."""
    if rate_bps is None:
        return MISSING
    return number(rate_bps / 1e3, "kbit/s") if rate_bps < 1e6 else number(rate_bps / 1e6, "Mbit/s")


def number_range(values: Iterable[float], unit: str = "") -> str:
    """The least and the greatest value, or one number if they read the same."""
    ordered = sorted(values)
    ends = dict.fromkeys(map(number, ordered[:1] + ordered[-1:]))
    return f"{' to '.join(ends)} {unit}".rstrip() if ordered else MISSING
