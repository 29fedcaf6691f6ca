"""What `trace show` and `trace list` say about traces."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from netem.trace import DelayTrace, Steps, Trace, format_rate
from testbed.errors import InputError
from testbed.traces import download, store
from testbed.traces.formats.intervals import stretches
from testbed.traces.generated import GENERATED

# Mahimahi's rate is zero or 12 Mbit/s and up in any one millisecond, so extremes and outages
# are of a coarser view. Traces with longer intervals are taken as they are.
_SMOOTHING_S = 1.0
_FINE_INTERVAL_S = 0.1
_MAX_BINS = 100_000
_CHART_COLUMNS, _CHART_ROWS = 64, 6
_RATE_KEYS = ("mean_mbps", "min_mbps", "p5_mbps", "median_mbps", "p95_mbps", "max_mbps")
_OUTAGE_KEYS = ("outages", "outage_s", "longest_outage_s")


def smoothed(steps: Steps) -> Steps:
    """The steps themselves, or their one-second means if they are much shorter."""
    if np.median(np.diff(steps.edges_s)) >= _FINE_INTERVAL_S:
        return steps
    return _binned(steps, min(max(round(steps.duration_s / _SMOOTHING_S), 1), _MAX_BINS))


def rate_of(trace: Trace) -> Steps:
    return Steps(trace.edges_s, trace.rates_bps)


def parts_of(trace: Trace | DelayTrace) -> tuple[Trace | None, DelayTrace | None]:
    """What has the rate, and what has the delay and loss."""
    return (trace, trace.delay_trace) if isinstance(trace, Trace) else (None, trace)


def summarise(trace: Trace | DelayTrace) -> dict[str, Any]:
    """A trace's statistics, weighted by time. What it does not hold is None."""
    rated, path = parts_of(trace)
    rtt_ms = path.delay_ms.summed() if path and path.delay_ms else None
    return {
        "name": trace.name,
        "format": trace.format,
        "reading": trace.reading,
        "duration_s": round(trace.duration_s, 6),
        **(_rate_figures(rated) if rated else dict.fromkeys(_RATE_KEYS + _OUTAGE_KEYS)),
        "mean_downlink_mbps": rated.downlink.mean_bps / 1e6 if rated and rated.downlink else None,
        "mean_rtt_ms": path.mean_rtt_ms if path else None,
        "min_rtt_ms": float(rtt_ms.values.min()) if rtt_ms else None,
        "median_rtt_ms": _quantiles(rtt_ms, 0.5)[0] if rtt_ms else None,
        "max_rtt_ms": float(rtt_ms.values.max()) if rtt_ms else None,
        "mean_loss": path.mean_loss if path else None,
        "notes": list(trace.notes),
    }


def describe(trace: Trace | DelayTrace, *, blocks: bool) -> str:
    """The summary for a terminal, with charts in block characters or plain ASCII."""
    summary, (rated, path) = summarise(trace), parts_of(trace)
    shades, charts = " ▁▂▃▄▅▆▇█" if blocks else " .#", []
    facts = [
        ("trace", trace.name),
        ("format", trace.format),
        ("read as", trace.reading),
        ("duration", f"{trace.duration_s:.6g} s, and then it loops"),
    ]
    if rated:
        rate = {key[:-5]: format_rate(1e6 * summary[key]) for key in _RATE_KEYS}
        spread = "{min} to {max}; median {median}; 5 % under {p5}, 5 % over {p95}".format(**rate)
        outages = "{outages}, {outage_s:g} s in all, {longest_outage_s:g} s at most"
        facts += [("mean", rate["mean"]), ("range", spread)]
        facts.append(("outages", outages.format(**summary) if summary["outages"] else "none"))
        facts += [("downlink", format_rate(rated.downlink.mean_bps))] if rated.downlink else []
        charts += _chart("rate", rate_of(rated), format_rate, shades)
    else:
        facts.append(("rate", "none: this is a delay trace, for --delay-trace"))
    if path and path.delay_ms:
        spread = "{min_rtt_ms:.4g} to {max_rtt_ms:.4g} ms; median {median_rtt_ms:.4g} ms"
        facts.append(("delay", ("round trip {mean_rtt_ms:.4g} ms; " + spread).format(**summary)))
        charts += _chart("round trip", path.delay_ms.summed(), "{:.4g} ms".format, shades)
    if path and path.loss:
        each_way = f"{_percent(path.loss.up.mean)} up and {_percent(path.loss.down.mean)} down"
        echoes = f"{_percent(summary['mean_loss'])} of round trips: " * path.loss_of_round_trips
        facts.append(("loss", echoes + each_way))
        charts += _chart("loss up", path.loss.up, _percent, shades)
    facts += [("note", note) for note in trace.notes]
    return "\n".join([*(f"{label:<9} {printable(text)}" for label, text in facts), *charts])


def in_brief(trace: Trace | DelayTrace) -> str:
    """The means, how the file was read, and the notes."""
    rated, path = parts_of(trace)
    means = [f"{rated.mean_bps / 1e6:.4g} Mbit/s"] if rated else []
    means += [f"{path.mean_rtt_ms:.4g} ms there and back"] if path and path.delay_ms else []
    means += [f"{_percent(path.mean_loss or 0)} loss"] if path and path.loss else []
    figures = f"{trace.duration_s:.6g} s at a mean of {', '.join(means)}."
    return " ".join([figures, trace.reading, *trace.notes])


def catalogue() -> list[dict[str, Any]]:
    """Every trace that has a name, with the shortest one that reaches it."""
    entries = [_entry(name, "built in", generate()) for name, generate in GENERATED.items()]
    taken = set(GENERATED)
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
    headings = "  ".join(f"{each:>8}" for each in ("seconds", "Mbit/s", "RTT, ms", "loss"))
    lines = [f"{'name':<{width}}  {'format':<10}  {headings}  source"]
    for entry in entries:
        digits = {"duration_s": ".1f", "mean_mbps": ".2f", "mean_rtt_ms": ".1f", "mean_loss": ".2%"}
        cells = ("-" if entry.get(k) is None else format(entry[k], d) for k, d in digits.items())
        figures = "  ".join(["{format:<10}", *(f"{cell:>8}" for cell in cells), "{source}"])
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


def _entry(name: str, source: str, trace: Trace | DelayTrace) -> dict[str, Any]:
    rated, path = parts_of(trace)
    return {
        "name": name,
        "source": source,
        "format": trace.format,
        "duration_s": round(trace.duration_s, 6),
        "mean_mbps": rated.mean_bps / 1e6 if rated else None,
        "mean_rtt_ms": path.mean_rtt_ms if path else None,
        "mean_loss": path.mean_loss if path else None,
    }


def _rate_figures(trace: Trace) -> dict[str, float]:
    view = smoothed(rate_of(trace))
    rates_bps = [trace.mean_bps, *_quantiles(view, 0, 0.05, 0.5, 0.95, 1)]
    outages_s = np.array([np.ptp(view.edges_s[ends]) for ends in stretches(view.values == 0)])
    lengths_s = (round(float(each), 6) for each in (outages_s.sum(), outages_s.max(initial=0)))
    figures = [*(rate_bps / 1e6 for rate_bps in rates_bps), len(outages_s), *lengths_s]
    return dict(zip(_RATE_KEYS + _OUTAGE_KEYS, figures, strict=True))


def _quantiles(steps: Steps, *shares: float) -> list[float]:
    lengths_s = np.diff(steps.edges_s)
    return np.quantile(steps.values, shares, weights=lengths_s, method="inverted_cdf").tolist()


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def _binned(steps: Steps, bins: int) -> Steps:
    edges_s = np.linspace(0, steps.duration_s, bins + 1)
    return Steps(edges_s, steps.means(edges_s))


def _chart(title: str, steps: Steps, label_of: Callable[[float], str], shades: str) -> list[str]:
    values = _binned(steps, _CHART_COLUMNS).values
    if not values.any():
        return []
    heights, lines = _CHART_ROWS * values / values.max(), [""]
    for row in reversed(range(_CHART_ROWS)):
        fills = np.rint(np.clip(heights - row, 0, 1) * (len(shades) - 1)).astype(int)
        labels = {_CHART_ROWS - 1: label_of(values.max()), _CHART_ROWS // 2 - 1: title, 0: "0"}
        lines.append(f"{labels.get(row, ''):>13} |" + "".join(shades[fill] for fill in fills))
    return [*lines, f"{'':>15}0 s" + f"{steps.duration_s:.6g} s".rjust(_CHART_COLUMNS - 3)]
