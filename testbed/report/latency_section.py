"""The part of the page about how long things took, and how old the newest pose was."""

import numpy as np
from matplotlib.figure import Figure

from slam_core.arrays import Array
from testbed.report.markup import element, number, picture, table
from testbed.report.plotting import BLUE, new_figure, say
from testbed.results.run_files import DeviceFiles, lookup
from testbed.results.summary_terms import latencies_of


def latency_section(device: DeviceFiles, network: str) -> list[str]:
    """Pieces of HTML."""
    rows, samples_ms = [], {}
    for name, meaning in latencies_of(device.summary).items():
        latency = lookup(device.summary, "latency_ms", name) or {}
        figures = [number(latency.get(key), 1) for key in ("mean", "p50", "p95", "p99")]
        count = number(latency["count"]) if latency.get("count") else "never ran"
        rows.append((f"{name.replace('_', ' ')}: {meaning}", count, *figures))
        if name != "pose_age" and (
            len(values := _samples_ms(device, name)) or count == "never ran"
        ):
            samples_ms[name.replace("_", " ")] = values
    parts = [element("h3", "Latency")]
    if samples_ms:
        parts.append(picture(_distributions(samples_ms), "Distributions of the latencies"))
    if np.isfinite(device.frames["pose_age_ms"]).any():
        parts.append(picture(_pose_age(device), "The age of the newest pose over time"))
    parts.append(table(("Latency, ms", "Count", "Mean", "p50", "p95", "p99"), rows))
    if network == "sim":
        remark = (
            "Under sim the link's time is virtual and no frame waits for another's computing. "
            "Compute times are this machine's, without a CPU limit, and the pose age leaves them "
            "out."
        )
        parts.append(element("p", remark, "fine"))
    return parts


def _samples_ms(device: DeviceFiles, name: str) -> Array:
    column = "latency_ms" if name == "tracking" else f"{name}_ms"
    values = np.concatenate([device.frames[column], device.keyframes[column]])
    return values[np.isfinite(values)]


def _distributions(samples_ms: dict[str, Array]) -> Figure:
    figure = new_figure(2.3, top_in=0.1)
    panels = figure.subplots(1, len(samples_ms), squeeze=False)[0]
    for axes, (name, values) in zip(panels, samples_ms.items(), strict=True):
        axes.set_xlabel(f"{name}, ms")
        if len(values):
            axes.ecdf(values, color=BLUE)
            axes.set(xlim=(0, None), ylim=(0, 1.03), yticks=(0, 0.5, 1))
            axes.locator_params("x", nbins=4)
        else:
            say(axes, "Never ran")
            axes.set_xticks([])
    panels[0].set_ylabel("share at or below")
    return figure


def _pose_age(device: DeviceFiles) -> Figure:
    figure = new_figure(1.8, top_in=0.1)
    axes, ages_ms = figure.subplots(), device.frames["pose_age_ms"]
    axes.plot(device.frames["time_s"] - device.start_s, ages_ms, color=BLUE)
    axes.set(xlabel="time, s", ylabel="pose age, ms", ylim=(0, 1.2 * np.nanmax(ages_ms) or None))
    axes.margins(x=0.005)
    return figure
