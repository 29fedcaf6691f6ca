"""The part of the page about one device."""

from typing import Any

from slam_core.arrays import Array
from testbed.report.link_section import link_section
from testbed.report.markup import MISSING, cards, element, notes, number, picture, rate, table
from testbed.report.slam_figures import latency_figure, trajectory_figure
from testbed.results.run_files import DeviceFiles, lookup

_ESTIMATES = {
    "final": "each frame, moved with its keyframe's last pose",
    "live": "each pose as the tracker gave it",
    "edge": "the edge's keyframes",
}
_LATENCIES = {
    "tracking": "a frame's due time to its pose",
    "local_mapping": "selection and local optimisation",
    "upload": "a keyframe's creation to its arrival",
    "correction": "its creation to its corrected pose",
}
_WELL_TRACKED = 0.9  # below this share of the frames, the ATE gets a caution


def device_section(device: DeviceFiles, network: str) -> list[str]:
    """Pieces of HTML."""
    summary = device.summary
    parts = [
        element("h2", f"{device.folder.name}: {sequence_title(summary)}, {summary.get('sensor')}"),
        element("p", _set_up(summary), "fine"),
        notes(_cautions(summary)),
    ]
    if not summary.get("frames"):
        return [*parts, element("p", "This device left no results.")]
    return [
        *parts,
        _headline(device),
        element("h3", "Trajectory"),
        picture(trajectory_figure(device), "Trajectory against ground truth, and error over time"),
        _accuracy(device),
        *link_section(device),
        element("h3", "Latency"),
        picture(latency_figure(device), "Distributions of the four latencies"),
        _latencies(summary, network),
        element("h3", "Device and maps"),
        _resources(summary),
    ]


def sequence_title(summary: dict[str, Any]) -> str:
    """The sequence's name, marked if its images are not real."""
    return str(summary.get("sequence")) + (" (rendered)" if summary.get("rendered") else "")


def tracked_share(summary: dict[str, Any]) -> str:
    """The share of frames that have a pose. Only all of them make 100 %."""
    frames, tracked = summary.get("frames"), summary.get("tracked_frames")
    return f"{1000 * tracked // frames / 10:.1f}%" if frames and tracked is not None else MISSING


def _is_generated(trace: object) -> bool:
    return str(trace).startswith("generated")


def _set_up(summary: dict[str, Any]) -> str:
    trace = lookup(summary, "link", "trace")
    return (
        f"Local selector {summary.get('local_selector')}, global selector "
        f"{summary.get('global_selector')}, estimator {summary.get('estimator')}"
        + (f", trace {trace}" if trace else "")
        + (" (generated)." if _is_generated(trace) else ".")
    )


def _cautions(summary: dict[str, Any]) -> list[str]:
    frames, tracked = summary.get("frames") or 0, summary.get("tracked_frames") or 0
    status = summary.get("status")
    cautions = {
        f"Status: {status}. {summary.get('error') or ''}": status not in (None, "complete"),
        "The images are rendered, not recorded.": summary.get("rendered"),
        "The trace is generated, not measured.": _is_generated(lookup(summary, "link", "trace")),
        "The link never limited anything, so it had no part in which keyframes went. "
        "--trace-scale and --keyframe-bytes make it bind.": lookup(
            summary, "link", "limited_windows"
        )
        == 0,
        f"Only {tracked_share(summary)} of the frames have a pose, and the ATE covers no others.": (
            0 < tracked < _WELL_TRACKED * frames
        ),
    }
    return [caution for caution, applies in cautions.items() if applies]


def _alignment(device: DeviceFiles) -> str:
    return "SE(3), body frame" if device.in_metres else "Sim(3), camera frame"


def _headline(device: DeviceFiles) -> str:
    summary = device.summary

    def count(*keys: str) -> str:
        return number(lookup(summary, *keys))

    ate_m, tracking = lookup(summary, "ate_m", "final"), lookup(summary, "latency_ms", "tracking")
    unscored = "no ground truth" if device.truth is None else "too few poses"
    return cards(
        [
            (
                "ATE, final",
                number(ate_m, 4, unit="m"),
                unscored if ate_m is None else _alignment(device),
            ),
            (
                "Frames tracked",
                tracked_share(summary),
                f"{count('tracked_frames')} of {count('frames')}",
            ),
            (
                "Keyframes uploaded",
                count("keyframes", "uploaded"),
                f"of {count('keyframes', 'created')} created",
            ),
            (
                "Offered load",
                rate(lookup(summary, "link", "offered_bps")),
                f"capacity {rate(lookup(summary, 'link', 'capacity_bps'))}",
            ),
            (
                "Tracking, median",
                number(lookup(tracking, "p50"), 1, unit="ms"),
                f"p99 {number(lookup(tracking, 'p99'), 1, unit='ms')}",
            ),
        ]
    )


def _accuracy(device: DeviceFiles) -> str:
    rows = []
    for name, meaning in _ESTIMATES.items():
        estimate, scored = device.estimates.get(name), device.comparisons.get(name)
        rows.append(
            (
                f"{name}: {meaning}",
                number(lookup(device.summary, "ate_m", name), 4),
                number(scored.errors_m.max() if scored else None, 4),
                number(len(estimate.times_s) if estimate else 0),
                number(len(scored.times_s) if scored else 0),
                _span(estimate.times_s - device.start_s) if estimate else MISSING,
            )
        )
    header = ("Trajectory", "ATE, m", "Largest error, m", "Poses", "Scored", "Covers, s")
    return table(header, rows) + element(
        "p",
        f"ATE is the RMS position error after one alignment of each trajectory: "
        f"{_alignment(device)}. A pose is scored if there is ground truth within 10 ms of it.",
        "fine",
    )


def _span(times_s: Array) -> str:
    return f"{times_s[0]:.1f} to {times_s[-1]:.1f}"


def _latencies(summary: dict[str, Any], network: str) -> str:
    rows = []
    for name, meaning in _LATENCIES.items():
        latency = lookup(summary, "latency_ms", name) or {}
        figures = [number(latency.get(key), 1) for key in ("mean", "p50", "p95", "p99")]
        count = number(latency["count"]) if latency.get("count") else "never ran"
        rows.append((f"{name.replace('_', ' ')}: {meaning}", count, *figures))
    remark = (
        "Under sim the link's time is virtual and no frame waits for another: tracking and local "
        "mapping are this machine's compute times, without a CPU limit."
    )
    return table(("Latency, ms", "Count", "Mean", "p50", "p95", "p99"), rows) + (
        element("p", remark, "fine") if network == "sim" else ""
    )


def _resources(summary: dict[str, Any]) -> str:
    cores = summary.get("cpu_limit")
    rows = {
        "CPU time": number(summary.get("cpu_s"), 1, unit="s"),
        "CPU limit, cores": "none" if cores is None else f"{cores:g}",
        "Time throttled": number(summary.get("throttled_s"), 2, unit="s"),
        "Peak memory": number(summary.get("peak_rss_mb"), unit="MiB"),
        "Frames dropped": number(summary.get("dropped_frames")),
        "Images unreadable": number(summary.get("unreadable_frames")),
        "Frames before a map": number(lookup(summary, "slam", "frames_before_map")),
        "Maps on the device": number(lookup(summary, "slam", "maps")),
        "Relocalisations": number(lookup(summary, "slam", "relocalisations")),
        "Loops closed": number(summary.get("loops_closed")),
        "Maps merged": number(lookup(summary, "edge_slam", "maps_merged")),
        "Corrections applied": number(lookup(summary, "corrections", "applied")),
        "Edge restarts": number(summary.get("edge_restarts")),
    }
    return cards(((title, value, "") for title, value in rows.items()), "cards minor")
