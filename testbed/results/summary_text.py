"""A run's summary in a few lines, for the terminal."""

from typing import Any

from testbed.results.run_files import lookup
from testbed.results.summary_terms import alignment_of, latencies_of, offload_of, uploads_nothing


def summary_text(summary: dict[str, Any]) -> str:
    """Accuracy, latencies and link use of each device, and how the run ended."""
    lines = [line for device in summary["devices"] for line in _device_lines(device)]
    lines += _joint_lines(summary["joint"]) if summary.get("joint") else []
    cause = f": {summary['error']}" if summary["error"] else ""
    return "\n".join([*lines, f"Run {summary['status']} ({summary['network']}){cause}"])


def _number(value: float | None, digits: int = 0, factor: float = 1.0) -> str:
    return "-" if value is None else f"{value * factor:.{digits}f}"


def _joint_lines(joint: dict[str, Any]) -> list[str]:
    kind = "SE(3)" if joint["alignment"] == "se3" else "Sim(3)"
    first_s, undone = joint["first_merge_s"], sum(each["undone"] for each in joint["merges"])
    maps = f"{joint['maps']} left"
    maps += "" if first_s is None else f", first merge after {first_s:.1f} s"
    maps += f", merges undone: {undone}" if undone else ""
    rows = {"ATE, m": f"{_number(joint['ate_m'], 4)} (one {kind} for all)", "Maps": maps}
    if (errors_m := joint["relative_error_m"])["live"]["count"]:
        medians_m = _lengths({name: each["p50"] for name, each in errors_m.items()})
        rows["Each other, m"] = f"{medians_m} (median error of one as seen from another)"
    return ["Together", *(f"  {name:<16}{text}" for name, text in rows.items())]


def _device_lines(device: dict[str, Any]) -> list[str]:
    rendered = " (rendered)" if device["rendered"] else ""
    title = f"{device['name']}: {device['sequence']}{rendered}, {device['sensor']}"
    if offload_of(device) != "keyframes":
        title += f", offload {offload_of(device)}"
    if not device["frames"]:
        return [f"{title}: no results"]
    rows = _accuracy(device) | {"Frames": _frames(device)} | _traffic(device)
    return [title, *(f"  {name:<16}{text}" for name, text in rows.items()), *_latencies(device)]


def _lengths(lengths_m: dict[str, float | None]) -> str:
    return ", ".join(f"{name} {_number(value, 4)}" for name, value in lengths_m.items())


def _accuracy(device: dict[str, Any]) -> dict[str, str]:
    rows = {"ATE, m": f"{_lengths(device['ate_m'])} ({alignment_of(device)} frame)"}
    if counts := device["all_frames"]:
        rows["All frames"] = (
            f"score {device['all_frames_score']:.3f} of 1; {counts['with_pose']} of the "
            f"{counts['frames']} frames with ground truth have a pose"
        )
        rows["RPE over 1 s, m"] = _lengths(device["rpe_m"])
    if device["scale_error"] is not None:
        rows["Scale error"] = f"{device['scale_error']:+.2%}"
    if largest_m := lookup(device, "jumps_m", "max"):
        rows["Jumps"] = f"{device['jumps_m']['count']} at corrections, up to {largest_m:.4f} m"
    return rows


def _frames(device: dict[str, Any]) -> str:
    tracked, frames = device["tracked_frames"] or 0, device["frames"]
    text = f"{tracked} of {frames} tracked ({tracked / frames:.1%})"
    text += f", {_number(device['dropped_frames'])} dropped"
    if device["skipped_frames"]:
        text += f", {device['skipped_frames']} skipped"
    if early := lookup(device, "slam", "frames_before_map"):
        text += f"; {early} got their position only once a map began"
    return text


def _traffic(device: dict[str, Any]) -> dict[str, str]:
    keyframes, link, offload = device["keyframes"], device["link"] or {}, offload_of(device)
    created = _number(keyframes["created"])
    kept = {
        "keyframes": f"{_number(keyframes['uploaded'])} of {created} uploaded",
        "frames": f"{_number(keyframes['on_edge'])} made on the edge",
        "none": f"{created} kept on the device",
    }[offload]
    for fate in ("requested", "spared", "dropped"):
        kept += f", {keyframes[fate]} {fate}" if keyframes.get(fate) else ""
    rows = {"Keyframes": f"{kept}, loops closed: {_number(device['loops_closed'])}"}
    if offload == "none" or not link:
        return rows

    def mbps(key: str) -> str:
        return _number(link.get(key), 2, 1e-6)

    limited = "it never limited anything"
    if uploads_nothing(device):
        limited = "no keyframe was to go"
    elif link["limited_windows"]:
        limited = f"limited {link['limited_windows']} of {link['windows']} windows"
    rows["Link, Mbit/s"] = (
        f"offered {mbps('offered_bps')}, capacity {mbps('capacity_bps')}, downlink "
        f"{mbps('received_bps')}; {limited}"
    )
    return rows


def _latencies(device: dict[str, Any]) -> list[str]:
    lines = [f"  Latency, ms   {'count':>8}{'mean':>9}{'p50':>9}{'p95':>9}{'p99':>9}"]
    for name in latencies_of(device):
        latency = device["latency_ms"][name]
        figures = "".join(f"{_number(latency[key], 1):>9}" for key in ("mean", "p50", "p95", "p99"))
        row = figures if latency["count"] else "  never ran"
        lines.append(f"    {name.replace('_', ' '):<14}{latency['count']:>6}{row}")
    return lines
