"""The figures that a sweep takes from each device's summary."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Metric(NamedTuple):
    title: str
    keys: tuple[str, ...]
    divided_by: tuple[str, ...] | None = None
    scored: str | None = None  # the file of a device whose rows are the frames that it covers


SCORE = "all_frames_score"
LATENCIES = ("local_mapping", "tracking", "upload", "correction")

METRICS = {
    **{
        f"ate_{name}_m": Metric(f"RMS ATE ({name}), m", ("ate_m", name), scored=f"{name}.tum")
        for name in ("final", "live", "edge")
    },
    "tracked_share": Metric("Share of frames tracked", ("tracked_frames",), ("frames",)),
    "dropped_share": Metric("Share of frames dropped", ("dropped_frames",), ("frames",)),
    "uploaded_share": Metric(
        "Share of keyframes uploaded", ("keyframes", "uploaded"), ("keyframes", "created")
    ),
    "limited_share": Metric(
        "Share of windows limited", ("link", "limited_windows"), ("link", "windows")
    ),
    "frames": Metric("Frames", ("frames",)),
    "keyframes_created": Metric("Keyframes created", ("keyframes", "created")),
    "keyframes_uploaded": Metric("Keyframes uploaded", ("keyframes", "uploaded")),
    "loops_closed": Metric("Loops closed", ("loops_closed",)),
    **{
        f"{name}_{figure}_ms": Metric(
            f"{name.replace('_', ' ').capitalize()} latency ({figure}), ms",
            ("latency_ms", name, figure),
        )
        for name in LATENCIES
        for figure in ("mean", "p50", "p95", "p99")
    },
    "offered_bps": Metric("Offered load, bit/s", ("link", "offered_bps")),
    "capacity_bps": Metric("Capacity, bit/s", ("link", "capacity_bps")),
    "estimate_error": Metric("Median relative error of the estimate", ("link", "estimate_error")),
    "cpu_s": Metric("CPU time, s", ("cpu_s",)),
    "peak_rss_mb": Metric("Peak memory, MiB", ("peak_rss_mb",)),
    "narrowed_selections": Metric("Narrowed selections", ("narrowed_selections",)),
    SCORE: Metric("All-frames score (1 is best)", (SCORE,), scored="frames.csv"),
    **{
        f"rpe_{name}_m": Metric(f"RPE over 1 s ({name}), m", ("rpe_m", name), scored=f"{name}.tum")
        for name in ("final", "shown")
    },
    "scale_error": Metric("Scale error", ("scale_error",), scored="final.tum"),
    "jump_mean_m": Metric("Mean jump at a correction, m", ("jumps_m", "mean")),
    "jump_max_m": Metric("Largest jump at a correction, m", ("jumps_m", "max")),
    **{
        f"pose_age_{figure}_ms": Metric(
            f"Pose age ({figure}), ms", ("latency_ms", "pose_age", figure)
        )
        for figure in ("mean", "p50", "p95", "p99")
    },
    "sent_bps": Metric("Uplink load, filler included, bit/s", ("link", "sent_bps")),
    "received_bps": Metric("Downlink load, bit/s", ("link", "received_bps")),
    "skipped_share": Metric("Share of frames skipped", ("skipped_frames",), ("frames",)),
    "keyframe_mean_bytes": Metric("Mean size of a keyframe, bytes", ("keyframes", "mean_bytes")),
    "probe_bps": Metric("Filler, bit/s", ("link", "probe_bps")),
    **{
        f"keyframes_{fate}": Metric(f"Keyframes {fate}", ("keyframes", fate))
        for fate in ("dropped", "spared", "requested")
    },
    # Of the whole run, so all its devices have the same.
    "joint_ate_m": Metric("Joint RMS ATE, m", ("joint", "ate_m"), scored="final.tum"),
    "joint_maps": Metric("Maps left", ("joint", "maps")),
    "first_merge_s": Metric("Time to the first merge, s", ("joint", "first_merge_s")),
    "relative_error_m": Metric(
        "Error of one device as another sees it (live, p50), m",
        ("joint", "relative_error_m", "live", "p50"),
    ),
}


def measure(device: Mapping[str, Any]) -> dict[str, float | None]:
    """Every metric of one entry of a summary's `devices`; None where it has none."""
    figures = {}
    for name, metric in METRICS.items():
        value = _number(device, metric.keys)
        if metric.divided_by and value is not None:
            total = _number(device, metric.divided_by)
            value = value / total if total else None
        figures[name] = value
    return figures


def _number(entry: Any, keys: tuple[str, ...]) -> float | None:
    for key in keys:
        entry = entry.get(key) if isinstance(entry, Mapping) else None
    return entry if isinstance(entry, int | float) else None
