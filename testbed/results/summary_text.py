"""A run's summary in a few lines, for the terminal."""

from typing import Any


def summary_text(summary: dict[str, Any]) -> str:
    """ATE, latencies and link use of each device, and how the run ended."""
    lines = [line for device in summary["devices"] for line in _device_lines(device)]
    cause = f": {summary['error']}" if summary["error"] else ""
    return "\n".join([*lines, f"Run {summary['status']} ({summary['network']}){cause}"])


def _number(value: float | None, digits: int, factor: float = 1.0) -> str:
    return "-" if value is None else f"{value * factor:.{digits}f}"


def _device_lines(device: dict[str, Any]) -> list[str]:
    rendered = " (rendered)" if device["rendered"] else ""
    title = f"{device['name']}: {device['sequence']}{rendered}, {device['sensor']}"
    if not device["frames"]:
        return [f"{title}: no results"]
    keyframes, link = device["keyframes"], device["link"]
    errors = ", ".join(f"{name} {_number(value, 4)}" for name, value in device["ate_m"].items())
    alignment = "SE(3), body" if device["alignment"] == "se3" else "Sim(3), camera"
    limited = f"limited {link['limited_windows']} of {link['windows']} windows"
    lines = [
        title,
        f"  ATE, m          {errors} ({alignment})",
        f"  Frames          {device['tracked_frames']} of {device['frames']} tracked "
        f"({device['tracked_frames'] / device['frames']:.1%}), {device['dropped_frames']} dropped; "
        f"{device['slam']['frames_before_map']} got their position only once a map began",
        f"  Keyframes       {keyframes['uploaded']} of {keyframes['created']} uploaded, "
        f"loops closed: {_number(device['loops_closed'], 0)}",
        f"  Link, Mbit/s    offered {_number(link['offered_bps'], 2, 1e-6)}, "
        f"capacity {_number(link['capacity_bps'], 2, 1e-6)}; "
        f"{limited if link['limited_windows'] else 'it never limited anything'}",
        f"  Latency, ms   {'count':>8}{'mean':>9}{'p50':>9}{'p95':>9}{'p99':>9}",
    ]
    for name, latency in device["latency_ms"].items():
        figures = "".join(f"{_number(latency[key], 1):>9}" for key in ("mean", "p50", "p95", "p99"))
        row = figures if latency["count"] else "  never ran"
        lines.append(f"    {name.replace('_', ' '):<14}{latency['count']:>6}{row}")
    return lines
