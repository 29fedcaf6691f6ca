"""A run's summary in a few lines, for the terminal."""

from collections.abc import Iterable

from testbed.results.limits import advice_on
from testbed.results.schema import (
    ALIGNMENT_NAMES,
    CalibrationChange,
    DeviceSummary,
    JointSummary,
    RunSummary,
)


def format_summary(summary: RunSummary) -> str:
    """Accuracy, latencies and link use of each device, and how the run ended."""
    lines = [line for device in summary.devices for line in _device_lines(device)]
    lines += _section("Together", _joint(summary.joint)) if summary.joint else []
    if summary.fairness or summary.fairness_on_time:
        rate, on_time = _number(summary.fairness, 3), _number(summary.fairness_on_time, 3)
        lines.append(f"Fairness (Jain's index): {rate} of uplink rates, {on_time} of poses on time")
    lines += dict.fromkeys(text for each in summary.devices for text in advice_on(each.limited_by))
    cause = f": {summary.error}" if summary.error else ""
    return "\n".join([*lines, f"Run {summary.status} ({summary.network}){cause}"])


def _section(title: str, rows: dict[str, str]) -> list[str]:
    return [title, *(f"  {name:<16}{text}" for name, text in rows.items())]


def _number(value: float | None, digits: int = 0, factor: float = 1.0) -> str:
    return "-" if value is None else f"{value * factor:.{digits}f}"


def _lengths(lengths_m: Iterable[tuple[str, float | None]]) -> str:
    return ", ".join(f"{name} {_number(value, 4)}" for name, value in lengths_m)


def _joint(joint: JointSummary) -> dict[str, str]:
    first_s, undone = joint.first_merge_s, sum(each.undone for each in joint.merges)
    maps = f"{joint.maps} left"
    maps += "" if first_s is None else f", first merge after {first_s:.1f} s"
    maps += f", merges undone: {undone}" if undone else ""
    alignment = ALIGNMENT_NAMES[joint.alignment or "sim3"]
    rows = {"ATE, m": f"{_number(joint.ate_m, 4)} (one {alignment} for all)", "Maps": maps}
    if joint.relative_error_m.live.count:
        medians_m = _lengths((name, each.p50) for name, each in joint.relative_error_m)
        rows["Each other, m"] = f"{medians_m} (median error of one as seen from another)"
    return rows


def _device_lines(device: DeviceSummary) -> list[str]:
    title = f"{device.name}: {device.sequence_title}, {device.sensor}"
    if device.command:
        return _section(f"{device.name}: {device.command}", _of_program(device))
    title += "" if device.offload == "keyframes" else f", offload {device.offload}"
    if not device.frames:
        return [f"{title}: no results"]
    rows = _accuracy(device) | {"Frames": _frames(device), "Keyframes": _keyframes(device)}
    if device.calibration:
        rows["Calibration"] = _calibration(device.calibration)
    if device.uses_edge and device.link:
        rows["Link, Mbit/s"] = _link(device)
    return _section(title, rows | _timing(device)) + _latencies(device)


def _of_program(device: DeviceSummary) -> dict[str, str]:
    rows = {"Scores": "none, as it left no final.tum or live.tum"}
    if device.frames:
        rows = _accuracy(device) | {
            "Frames": f"{device.tracked_frames} of {device.frames} have a pose"
        }
    rates_bps = device.link.delivered_bps, device.link.capacity_bps
    delivered, capacity = (_number(each, 2, 1e-6) for each in rates_bps)
    return rows | {
        "Link, Mbit/s": f"delivered {delivered}, capacity {capacity}",
        "CPU time, s": _number(device.cpu_s, 2),
    }


def _timing(device: DeviceSummary) -> dict[str, str]:
    rows, energy = {}, device.energy_j
    if device.on_time is not None:
        median_ms = _number(device.latency_ms.tracking.p50, 1)
        rows["Capture to pose"] = (
            f"median {median_ms} ms; {device.on_time:.1%} of all frames had their pose within "
            f"{device.deadline_ms:g} ms"
        )
    for title, stages in (
        ("Pose", device.stages_ms.pose),
        ("Correction", device.stages_ms.correction),
    ):
        notable = [(name, ms) for name, ms in (stages or {}).items() if ms >= 0.05]
        if notable:
            means = (f"{name.replace('_', ' ')} {ms:.1f}" for name, ms in notable)
            rows[f"{title}, ms"] = " + ".join(means)
    if device.limits_title:
        rows["Limited by"] = device.limits_title
    if energy:
        total, cpu, radio = (_number(each, 1) for each in (energy.total, energy.cpu, energy.radio))
        rows["Energy, J"] = f"{total} (modelled): CPU {cpu}, radio {radio}"
        rows["Energy, J"] += "; the profile gives no watts" * (energy.cpu is None)
    return rows


def _accuracy(device: DeviceSummary) -> dict[str, str]:
    rows = {"ATE, m": f"{_lengths(device.ate_m)} ({device.alignment_title} frame)"}
    if curve := device.all_frames:
        rows["All frames"] = (
            f"score {_number(device.all_frames_score, 3)} of 1 at a radius of "
            f"{curve.radius_m:.2f} m; {curve.with_pose} of the {curve.frames} frames with ground "
            "truth have a pose"
        )
        rows["RPE over 1 s, m"] = _lengths(device.rpe_m)
    if device.scale_error is not None:
        rows["Scale error"] = f"{device.scale_error:+.2%}"
    if device.jumps_m.max:
        rows["Jumps"] = f"{device.jumps_m.count} at corrections, up to {device.jumps_m.max:.4f} m"
    return rows


def _calibration(change: CalibrationChange) -> str:
    radial = ", ".join(f"k{order} {term:+.3f}" for order, term in enumerate(change.radial or [], 1))
    parts = [
        (change.focal_share, "focal length {:+.1%}"),
        (any(change.radial or []), radial),
        (change.shift_px, "the image moves by {:.1f} px"),
        (change.right_rotation_deg, "right camera turned {:.2f} degrees"),
        (change.imu_rotation_deg, "IMU turned {:.2f} degrees"),
        (change.imu_offset_ms, "IMU clock {:+.1f} ms"),
    ]
    changed = "; ".join(text.format(value) for value, text in parts if value)
    return f"refined: {changed}" if changed else "as given; the data called for no change"


def _frames(device: DeviceSummary) -> str:
    text = f"{device.tracked_frames or 0} of {device.frames} tracked ({device.tracked_share:.1%})"
    text += f", {_number(device.dropped_frames)} dropped"
    if device.skipped_frames:
        text += f", {device.skipped_frames} skipped"
    if early := device.slam.frames_before_map:
        text += f"; {early} got their position only once a map began"
    return text


def _keyframes(device: DeviceSummary) -> str:
    counts = device.keyframes
    text = {
        "keyframes": f"{_number(counts.uploaded)} of {_number(counts.created)} uploaded",
        "frames": f"{_number(counts.on_edge)} made on the edge",
        "none": f"{_number(counts.created)} kept on the device",
    }["keyframes" if device.uploads_keyframes else device.offload]
    for fate in ("requested", "spared", "dropped"):
        text += f", {count} {fate}" if (count := getattr(counts, fate)) else ""
    text += f", loops closed: {_number(device.loops_closed)}"
    if takeovers := device.slam.takeovers:
        text += f" ({len(device.slam.own_loops or [])} by the device; takeovers: {takeovers})"
    return text


def _link(device: DeviceSummary) -> str:
    link, limited = device.link, "it never limited anything"
    if device.uploads_nothing:
        limited = "no keyframe was to go"
    elif link.limited_windows:
        limited = f"the budget held data back in {link.limited_windows} of {link.windows} windows"
        if device.limited_by and "uplink" not in device.limited_by:
            limited = "it was not the limit"
    rates_bps = link.offered_bps, link.capacity_bps, link.received_bps
    offered, capacity, downlink = (_number(each, 2, 1e-6) for each in rates_bps)
    return f"offered {offered}, capacity {capacity}, downlink {downlink}; {limited}"


def _latencies(device: DeviceSummary) -> list[str]:
    lines = [f"  Latency, ms   {'count':>8}{'mean':>9}{'p50':>9}{'p95':>9}{'p99':>9}"]
    for name, _, latency in device.latencies:
        if name == "pose_age":
            continue
        figures = latency.mean, latency.p50, latency.p95, latency.p99
        row = "".join(f"{_number(each, 1):>9}" for each in figures)
        row = row if latency.count else "  never ran"
        lines.append(f"    {name.replace('_', ' '):<14}{latency.count:>6}{row}")
    return lines
