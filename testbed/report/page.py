"""Puts report.html together from a run's folder alone."""

from pathlib import Path
from typing import Any

from testbed.report.device_section import device_section, sequence_title, tracked_share
from testbed.report.joint_section import joint_section
from testbed.report.markup import MISSING, element, notes, number, rate, table
from testbed.report.plotting import report_style
from testbed.results.run_files import lookup, read_run
from testbed.results.summary_scores import complete_scores
from testbed.results.summary_terms import offload_of
from testbed.system.paths import give_to_user
from testbed.text.files import read_text

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 1010px;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin: 1.6em 0 0; padding-top: .6em; border-top: 2px solid #222 }
h3 { margin: 1.8em 0 .4em } p { margin: .4em 0 } img { width: 100%; display: block; margin: .6em 0 }
.fine, small { color: #5c5c5c; font-size: 13px } .scroll { overflow-x: auto; margin-top: .8em }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(132px, 1fr)); gap: .6em;
         margin-top: 1em }
.cards div { background: #f2f5f8; border-radius: 6px; padding: .5em .6em }
.cards b, .cards small { display: block } .cards b { font-size: 20px } .minor b { font-size: 16px }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2em .8em; text-align: right; white-space: nowrap; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.notes, .failure { margin: .8em 0; padding: .5em 1em .5em 2em; font-size: 14px }
.notes { background: #fff6e0 } .failure { background: #fde7e0 }
pre { background: #f2f5f8; padding: .8em; white-space: pre-wrap; font-size: 13px }
"""
_NETWORKS = {
    "sim": "a simulated link on a virtual clock (sim)",
    "mininet": "an emulated link in real time (mininet)",
    "real": "a real network",
}


def write_run_report(folder: Path) -> Path:
    """Write the folder's report.html, and return its path."""
    folder = Path(folder)
    summary, devices = read_run(folder)
    for device in devices:
        complete_scores(device)
    title = f"AdaptSLAM run: {folder.resolve().name}"
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{element('title', title)}<style>{_CSS}</style></head><body>",
        element("h1", title),
        *_overview(summary),
    ]
    with report_style():
        if joint := summary.get("joint"):
            parts += joint_section(folder, joint, devices)
        for device in devices:
            parts += device_section(device, str(summary.get("network")), bool(joint))
    parts += [*_edge(summary), *_settings(folder / "config.toml"), "</body></html>\n"]
    path = folder / "report.html"
    # A name in a file system may hold bytes that are not text.
    path.write_bytes("\n".join(parts).encode(errors="replace"))
    give_to_user(path)
    return path


def _overview(summary: dict[str, Any]) -> list[str]:
    status, network = summary.get("status"), str(summary.get("network"))
    facts = [f"Status: {status}", f"Over {_NETWORKS.get(network, network)}"]
    if (delay := lookup(summary, "mechanisms", "delay")) in ("netem", "delay-line"):
        facts.append(f"Delay and loss by {delay}")
    if cgroup := lookup(summary, "mechanisms", "cgroup"):
        facts.append(f"Limits by cgroup v{str(cgroup).lstrip('v')}")
    if (duration_s := summary.get("duration_s")) is not None:
        facts.append(f"Took {number(duration_s, 1, unit='s')}")
    facts.append(f"Version {summary.get('version')}.")
    failure = [f"These results are partial. The run's status is {status}.", summary.get("error")]
    parts = [
        element("p", ". ".join(facts), "fine"),
        notes(filter(None, failure), "failure") if status != "complete" else "",
        notes(summary.get("warnings") or []),
    ]
    if len(summary["devices"]) > 1:
        header = (
            "Device",
            "Sequence",
            "Status",
            "ATE, m",
            "All-frames score",
            "Tracked",
            "Uploaded",
            "Offered",
            "Capacity",
        )
        rows = (_device_row(index, each) for index, each in enumerate(summary["devices"], 1))
        parts.append(table(header, rows))
    return parts


def _device_row(index: int, device: dict[str, Any]) -> tuple[object, ...]:
    uploaded, created = (
        number(lookup(device, "keyframes", key)) for key in ("uploaded", "created")
    )
    return (
        f"device-{index}",
        sequence_title(device),
        device.get("status"),
        number(lookup(device, "ate_m", "final"), 4),
        number(device.get("all_frames_score"), 3),
        tracked_share(device),
        f"{uploaded} of {created}" if offload_of(device) == "keyframes" else MISSING,
        rate(lookup(device, "link", "offered_bps")),
        rate(lookup(device, "link", "capacity_bps")),
    )


def _edge(summary: dict[str, Any]) -> list[str]:
    edge = summary.get("edge") or {}
    unused = all(offload_of(device) == "none" for device in summary["devices"])
    if unused or all(value is None for value in edge.values()):
        return []
    refused = [f"{cause}: {count}" for cause, count in (edge.get("refused_messages") or {}).items()]
    text = (
        f"CPU time {number(edge.get('cpu_s'), 1, unit='s')}, peak memory "
        f"{number(edge.get('peak_rss_mb'), unit='MiB')}"
        + (" (one process with the devices)" if summary.get("network") == "sim" else "")
        + f", restarts {number(edge.get('restarts'))}"
        + f", refused messages: {', '.join(refused) or 'none'}."
    )
    return [element("h2", "Edge"), element("p", text)]


def _settings(path: Path) -> list[str]:
    return [element("h2", "Settings"), element("pre", read_text(path))] if path.is_file() else []
