"""The part of the page about one device."""

from typing import Any

from testbed.report.accuracy_section import accuracy_section
from testbed.report.latency_section import latency_section
from testbed.report.link_section import link_section
from testbed.report.map_section import map_section
from testbed.report.markup import MISSING, cards, element, notes, number, rate
from testbed.results.run_files import DeviceFiles, lookup
from testbed.results.summary_terms import alignment_of, link_was_ample, offload_of

_WELL_TRACKED = 0.9  # below this share of the frames, the ATE gets a caution


def device_section(device: DeviceFiles, network: str, has_common_map: bool) -> list[str]:
    """Pieces of HTML. A common map is drawn once, with all the devices."""
    summary = device.summary
    parts = [
        element("h2", f"{device.folder.name}: {sequence_title(summary)}, {summary.get('sensor')}"),
        element("p", _set_up(summary), "fine"),
        notes(_cautions(summary)),
    ]
    if not summary.get("frames"):
        return [*parts, element("p", "This device left no results.")]
    own_map = None if has_common_map and offload_of(summary) != "none" else device.map
    return [
        *parts,
        _headline(device),
        *accuracy_section(device),
        *map_section(own_map, device.comparisons.get("edge"), "The global map"),
        *link_section(device),
        *latency_section(device, network),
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
    local, trace = summary.get("local_selector"), lookup(summary, "link", "trace")
    link = (
        f"estimator {summary.get('estimator')}"
        + (f", trace {trace}" if trace else "")
        + (" (generated)" if _is_generated(trace) else "")
    )
    return {
        "keyframes": f"Keyframes go to the edge. Local selector {local}, global selector "
        f"{summary.get('global_selector')}, {link}.",
        "frames": f"Images go to the edge as {summary.get('codec')}, and poses come back. "
        f"Local selector {local}, {link}.",
        "none": f"Nothing is offloaded: the device also closes its loops. Local selector {local}.",
    }[offload_of(summary)]


def _cautions(summary: dict[str, Any]) -> list[str]:
    frames, tracked = summary.get("frames") or 0, summary.get("tracked_frames") or 0
    status, offload, link = summary.get("status"), offload_of(summary), summary.get("link") or {}
    cautions = {
        f"Status: {status}. {summary.get('error') or ''}": status not in (None, "complete"),
        "The images are rendered, not recorded.": summary.get("rendered"),
        "The trace is generated, not measured.": offload != "none"
        and _is_generated(link.get("trace")),
        "The link never limited anything, so it had no part in which keyframes went. "
        "A slower trace, --trace-scale or --keyframe-bytes makes it bind.": offload == "keyframes"
        and link_was_ample(summary),
        f"Only {tracked_share(summary)} of the frames have a pose, and the ATE covers no others.": (
            0 < tracked < _WELL_TRACKED * frames
        ),
    }
    return [caution for caution, applies in cautions.items() if applies]


def _headline(device: DeviceFiles) -> str:
    summary, offload = device.summary, offload_of(device.summary)

    def count(*keys: str) -> str:
        return number(lookup(summary, *keys))

    def latency(name: str, figure: str) -> str:
        return number(lookup(summary, "latency_ms", name, figure), 1, unit="ms")

    ate_m, score = lookup(summary, "ate_m", "final"), summary.get("all_frames_score")
    unscored = "no ground truth" if device.truth is None else "too few poses"
    alignment = unscored if ate_m is None else f"{alignment_of(summary)} frame"
    entries = [
        ("ATE, final", number(ate_m, 4, unit="m"), alignment),
        (
            "Frames tracked",
            tracked_share(summary),
            f"{count('tracked_frames')} of {count('frames')}",
        ),
        ("All-frames score", number(score, 3), unscored if score is None else "1 is best"),
    ]
    if offload == "keyframes":
        created = f"of {count('keyframes', 'created')} keyframes"
        entries.append(("Uploaded", count("keyframes", "uploaded"), created))
    if offload != "none":
        capacity = f"capacity {rate(lookup(summary, 'link', 'capacity_bps'))}"
        entries.append(("Offered load", rate(lookup(summary, "link", "offered_bps")), capacity))
    entries.append(
        ("Tracking, median", latency("tracking", "p50"), f"p99 {latency('tracking', 'p99')}")
    )
    if lookup(summary, "latency_ms", "pose_age"):
        entries.append(
            ("Pose age, p99", latency("pose_age", "p99"), f"median {latency('pose_age', 'p50')}")
        )
    return cards(entries)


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
        "Separate maps": number(lookup(summary, "slam", "maps")),
        "Relocalisations": number(lookup(summary, "slam", "relocalisations")),
        "Loops closed": number(summary.get("loops_closed")),
        "Maps merged": number(lookup(summary, "edge_slam", "maps_merged")),
        "Corrections applied": number(lookup(summary, "corrections", "applied")),
        "Edge restarts": number(summary.get("edge_restarts")),
    }
    if offload_of(summary) == "frames":
        rows["Frames skipped"] = number(summary.get("skipped_frames"))
        del rows["Corrections applied"]
    if offload_of(summary) == "none":
        del rows["Edge restarts"]
    return cards(((title, value, "") for title, value in rows.items()), "cards minor")
