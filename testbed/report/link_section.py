"""The part of the page about a device's link: load, estimators and keyframes."""

import numpy as np

from slam_core.arrays import Array
from testbed.report.link_figures import keyframe_fates, keyframe_figure, link_figure
from testbed.report.markup import MISSING, element, number, picture, rate, table
from testbed.results.run_files import DeviceFiles, lookup
from testbed.results.summary_terms import link_was_ample, offload_of, uploads_nothing


def link_section(device: DeviceFiles) -> list[str]:
    """Pieces of HTML; none for a device that left no tables."""
    parts = []
    offload = offload_of(device.summary)
    if len(device.windows) and offload != "none":
        parts += [
            element("h3", "Link"),
            element("p", _load(device)),
            picture(link_figure(device), "Capacity, estimate, budget and bits sent over time"),
            _estimators(device),
        ]
    if len(device.keyframes) and offload == "keyframes":
        counts = [f"{met.sum():,} {fate}" for fate, met in keyframe_fates(device).items()]
        size = number(lookup(device.summary, "keyframes", "mean_bytes"), 1, 1e-3, "kB")
        parts += [
            element("h3", "Which keyframes went"),
            element(
                "p",
                f"Of {len(device.keyframes):,} keyframes, at the end: {', '.join(counts)}."
                + (f" Mean size as sent, without padding: {size}." if size != MISSING else ""),
            ),
            picture(keyframe_figure(device), "Each keyframe's fate, its upload time, the backlog"),
        ]
    return parts


def _load(device: DeviceFiles) -> str:
    link = device.summary.get("link") or {}
    offered_bps, capacity_bps = link.get("offered_bps"), link.get("capacity_bps")
    text = f"The device offered {rate(offered_bps)}"
    if capacity_bps and offered_bps is not None:
        text += f" to a link of {rate(capacity_bps)}: a load of {offered_bps / capacity_bps:.1%}"
    text += f". It sent {rate(link.get('sent_bps'))}"
    if link.get("probe_bps"):
        text += f", of which {rate(link['probe_bps'])} was filler"
    if link.get("received_bps") is not None:
        text += f". The downlink carried {rate(link['received_bps'])}"
    if uploads_nothing(device.summary):
        return f"{text}. No keyframe was to go, as the upload fraction is 0."
    if link_was_ample(device.summary):
        return f"{text}. The link never limited anything."
    held = f"{number(link.get('limited_windows'))} of {number(link.get('windows'))}"
    return f"{text}. The budget D held data back in {held} windows."


def _estimators(device: DeviceFiles) -> str:
    capacity_bps = device.windows["capacity_bps"]
    if not np.any(capacity_bps > 0):
        return element(
            "p", "The link's capacity is unknown or zero: no estimator is scored.", "fine"
        )
    rows = [
        (name, "looked on" if order else "set D", *estimator_score(estimate_bps, capacity_bps))
        for order, (name, estimate_bps) in enumerate(device.rate_estimates_bps.items())
    ]
    header = ("Estimator", "Role", "Windows", "Median error", "95th percentile", "Median bias")
    return table(header, rows) + element(
        "p",
        "Error is |estimate \N{MINUS SIGN} capacity| / capacity, against the trace's mean over "
        "each window; windows in an outage are left out. Bias keeps the sign."
        + (" Those that looked on saw the same traffic but did not steer it." if rows[1:] else ""),
        "fine",
    )


def estimator_score(estimate_bps: Array, capacity_bps: Array) -> tuple[str, ...]:
    """Scored windows, median error, 95th percentile and median bias, as text."""
    scored = (capacity_bps > 0) & np.isfinite(estimate_bps)
    errors = estimate_bps[scored] / capacity_bps[scored] - 1
    if not len(errors):
        return "0", MISSING, MISSING, MISSING
    median, high = np.percentile(np.abs(errors), (50, 95))
    return f"{len(errors):,}", f"{median:.1%}", f"{high:.1%}", f"{np.median(errors):+.1%}"
