"""What `trace show` and `trace list` say about traces."""

from collections import Counter
from typing import Any

import numpy as np

from netem.trace import MAX_RATE_BPS, Trace, format_rate
from testbed.errors import InputError
from testbed.traces import download, store
from testbed.traces.generated import generated_walk

# Mahimahi's rate is zero or 12 Mbit/s and up in any one millisecond, so extremes and outages
# are of a coarser view. Traces with longer intervals are taken as they are.
_SMOOTHING_S = 1.0
_FINE_INTERVAL_S = 0.1
_MAX_BINS = 100_000
_CHART_COLUMNS, _CHART_ROWS = 64, 6


def smoothed(trace: Trace) -> Trace:
    """The trace itself, or its one-second means if its intervals are much shorter."""
    if np.median(np.diff(trace.edges_s)) >= _FINE_INTERVAL_S:
        return trace
    return _binned(trace, min(max(round(trace.duration_s / _SMOOTHING_S), 1), _MAX_BINS))


def summarise(trace: Trace) -> dict[str, Any]:
    """A trace's statistics, weighted by time."""
    view = smoothed(trace)
    lengths_s, mbps = np.diff(view.edges_s), view.rates_bps / 1e6
    low, median, high = np.quantile(
        mbps, [0.05, 0.5, 0.95], weights=lengths_s, method="inverted_cdf"
    )
    down = np.concatenate([[False], mbps == 0, [False]])
    outages_s = np.diff(view.edges_s[np.flatnonzero(np.diff(down))].reshape(-1, 2)).ravel()
    return {
        "name": trace.name,
        "format": trace.format,
        "reading": trace.reading,
        "duration_s": round(trace.duration_s, 6),
        "mean_mbps": trace.mean_bps / 1e6,
        "min_mbps": float(mbps.min()),
        "p5_mbps": float(low),
        "median_mbps": float(median),
        "p95_mbps": float(high),
        "max_mbps": float(mbps.max()),
        "outages": len(outages_s),
        "outage_s": round(float(outages_s.sum()), 6),
        "longest_outage_s": round(float(outages_s.max(initial=0)), 6),
        "notes": list(trace.notes),
    }


def describe(trace: Trace, *, blocks: bool) -> str:
    """The summary for a terminal, with a chart in block characters or plain ASCII."""
    summary = summarise(trace)
    rate = {key[:-5]: format_rate(1e6 * summary[key]) for key in summary if key.endswith("_mbps")}
    outages = "{outages}, {outage_s:g} s in all, {longest_outage_s:g} s at most".format(**summary)
    facts = [
        ("trace", trace.name),
        ("format", trace.format),
        ("read as", trace.reading),
        ("duration", f"{trace.duration_s:.6g} s, and then it loops"),
        ("mean", rate["mean"]),
        ("range", "{min} to {max}; median {median}; 5 % under {p5}, 5 % over {p95}".format(**rate)),
        ("outages", outages if summary["outages"] else "none"),
        *(("note", note) for note in trace.notes),
    ]
    lines = [f"{label:<9} {printable(text)}" for label, text in facts]
    return "\n".join([*lines, "", *_chart(trace, " ▁▂▃▄▅▆▇█" if blocks else " .#")])


def catalogue() -> list[dict[str, Any]]:
    """Every trace that has a name, with the shortest one that reaches it."""
    entries = [_entry(store.DEFAULT_TRACE, "built in", generated_walk())]
    taken = {store.DEFAULT_TRACE}
    for folder in store.folders():
        names = {file: store.names_of(file, folder) for file in store.trace_files(folder)}
        uses = Counter(name for own in names.values() for name in set(own))
        for file, own in names.items():
            name = next((n for n in own if uses[n] == 1 and n not in taken), str(file))
            try:
                entries.append(_entry(name, str(file), store.read(file)))
            except InputError as error:
                entries.append({"name": name, "source": str(file), "error": str(error)})
        taken.update(uses)
    return entries


def describe_catalogue(entries: list[dict[str, Any]]) -> str:
    width = max(len(printable(entry["name"])) for entry in entries)
    lines = [f"{'name':<{width}}  {'format':<10}  {'seconds':>8}  {'Mbit/s':>8}  source"]
    for entry in entries:
        figures = "{format:<10}  {duration_s:>8.1f}  {mean_mbps:>8.2f}  {source}"
        rest = ("unreadable: {error}" if "error" in entry else figures).format(**entry)
        lines.append(f"{printable(entry['name']):<{width}}  {printable(rest)}")
    if missing := not_fetched(entries):
        lines.append(
            f"\n{len(missing)} more traces are downloaded on first use, or by `trace fetch`: "
            + " ".join(missing)
        )
    return "\n".join(lines)


def not_fetched(entries: list[dict[str, Any]]) -> list[str]:
    present = {entry["name"] for entry in entries}
    return [name for name, file in download.FILE_OF_NAME.items() if not present & {name, file}]


def printable(text: str) -> str:
    """Without the control characters that a file's name or header could send to a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _entry(name: str, source: str, trace: Trace) -> dict[str, Any]:
    figures = {"duration_s": round(trace.duration_s, 6), "mean_mbps": trace.mean_bps / 1e6}
    return {"name": name, "source": source, "format": trace.format, **figures}


def _binned(trace: Trace, bins: int) -> Trace:
    edges_s = np.linspace(0, trace.duration_s, bins + 1)
    bits = np.interp(edges_s, trace.edges_s, trace.bits_at_edges)
    return Trace(trace.name, edges_s, np.clip(np.diff(bits) / np.diff(edges_s), 0, MAX_RATE_BPS))


def _chart(trace: Trace, shades: str) -> list[str]:
    rates_bps = _binned(trace, _CHART_COLUMNS).rates_bps
    heights = _CHART_ROWS * rates_bps / rates_bps.max()
    lines = []
    for row in reversed(range(_CHART_ROWS)):
        fills = np.rint(np.clip(heights - row, 0, 1) * (len(shades) - 1)).astype(int)
        label = {_CHART_ROWS - 1: format_rate(rates_bps.max()), 0: "0"}.get(row, "")
        lines.append(f"{label:>13} |" + "".join(shades[fill] for fill in fills))
    return [*lines, f"{'':>15}0 s" + f"{trace.duration_s:.6g} s".rjust(_CHART_COLUMNS - 3)]
