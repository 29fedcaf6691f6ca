"""How closely `sim` agrees with `mininet`, over recorded paths, queues and congestion controls.

    sudo python -m benchmarks.agreement FOLDER_OF_PATHS --cache mininet.json

One connection sends 20 messages a second at 30 % of the path's mean rate for 10 s, and then all
that it can for 15 s. A figure agrees if the median of `sim`'s trials is within 10 % of that of
`mininet`'s, or within their range. Cells run side by side, on paths scaled to 4 Mbit/s. Both
networks get the same seeds.
"""

import argparse
import json
import statistics
from itertools import product
from pathlib import Path

import numpy as np

from netem.errors import SettingError
from netem.link import LinkSettings
from netem.sim import check_modelled
from netem.trace import Trace
from testbed.traces.store import resolve_delay_trace, resolve_trace
from tests.netem import transfer

RATE_BPS = 4e6
BULK_FROM_S, UNTIL_S = 10, 25
MESSAGE_BYTES = round(0.3 * RATE_BPS / 8 / 20)
PACED_S = [index / 20 for index in range(20 * BULK_FROM_S)]
TIMES_S = PACED_S + [BULK_FROM_S] * 1600  # more than any path carries
SIDE_BY_SIDE = 14
STAGGER_S = 0.05 / SIDE_BY_SIDE  # or the cells' messages would wait for each other's CPU time
FIGURES = "throughput_mbps", "bulk_rtt_ms", "message_delay_ms"

# The file of the rate, that of the delay, and the round trip of a path that records none.
PATHS = {
    "leocc": ("leocc-bw_example.txt.gz", "leocc-delay_example.txt", None),
    "lagos": ("starlink-lagos-first600s.csv", None, None),
    "autobahn": ("starlink-autobahn-throughput.csv.gz", None, 50),
    "hairpin": ("hairpin-cell-trace4.log", None, None),
    "cicv5g": (None, "cicv5g-south_n8_v10_04.txt", None),
    "wifi": ("multipath-13_2_wifi.csv", None, 10),
    "cellular": ("multipath-13_2_cellular.csv", None, 60),
}
CONDITIONS: dict[str, dict] = {
    "recorded": {},
    "loss-1%": {"loss": 0.01},
    "short-queue": {"queue_bytes": 20_000},
    "codel": {"queue": "codel"},
    "bursts-2%": {"loss": 0.02, "loss_burst": 3},
    "cross-codel": {"queue": "codel", "cross_traffic": 1},
    "cross": {"cross_traffic": 1, "queue_bytes": 60_000},
}


def cells(folder: Path) -> dict[str, LinkSettings]:
    """Each congestion control meets every path and every condition twice."""
    found = {}
    for number, (path, (rate, delay, rtt_ms)) in enumerate(PATHS.items()):
        trace = resolve_trace(str(folder / rate)) if rate else Trace.constant(RATE_BPS)
        trace = trace.scaled(RATE_BPS / trace.mean_between(0, UNTIL_S))
        delays = resolve_delay_trace(str(folder / delay)) if delay else None
        for (turn, congestion), again in product(enumerate(("cubic", "reno", "bbr")), (0, 3)):
            condition = list(CONDITIONS)[(number + 2 * turn + again) % len(CONDITIONS)]
            options = {"loss": None, "congestion": congestion} | CONDITIONS[condition]
            link = LinkSettings(trace, rtt_ms=rtt_ms, delay_trace=delays, **options)
            found[f"{path} {congestion} {condition}"] = link
    return found


def figures(result: transfer.Transfer, start_s: float) -> list[float]:
    """As in FIGURES. The two delays are medians; a message that never came counts to the end."""
    arrivals_s = np.array(result.arrivals_s + [UNTIL_S] * len(PACED_S))
    messages = sum(each > BULK_FROM_S for each in result.arrivals_s)
    states = result.states[round(BULK_FROM_S / transfer.SAMPLE_S) :]
    return [
        8e-6 * messages * MESSAGE_BYTES / (UNTIL_S - BULK_FROM_S),
        1e3 * statistics.median(rtt_s for rtt_s, _ in states),
        1e3 * float(np.median(arrivals_s[: len(PACED_S)] - PACED_S - start_s)),
    ]


def emulate(links: dict[str, LinkSettings], trials: int, cache: Path) -> dict[str, list]:
    """Each trial's seed, start and transfer under Mininet. `cache` keeps those made before."""
    known = json.loads(cache.read_text()) if cache.exists() else {}
    while lacking := [name for name in links if len(known.setdefault(name, [])) < trials]:
        names = sorted(lacking, key=lambda name: len(known[name]))[:SIDE_BY_SIDE]
        seed = sum(map(len, known.values()))
        batch = [links[name] for name in names]
        results = transfer.emulated(batch, TIMES_S, MESSAGE_BYTES, UNTIL_S, None, seed, STAGGER_S)
        for index, (name, result) in enumerate(zip(names, results, strict=True)):
            known[name].append((seed + index, index * STAGGER_S, result))
        cache.write_text(json.dumps(known))
    return known


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="keeps Mininet's transfers")
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--only", default="", help="the cells whose names hold this")
    options = parser.parse_args()
    links = {name: link for name, link in cells(options.folder).items() if options.only in name}
    for name, link in list(links.items()):
        try:
            check_modelled(link)
        except SettingError as error:
            print(f"{name}: {error}")
            del links[name]
    known = emulate(links, options.trials, options.cache)
    errors, agreements = [], []
    print(f"{'sim, mininet (its range)':28}", *(f"{name:33}" for name in FIGURES))
    for name, link in links.items():
        real, modelled = [], []
        for seed, start_s, result in known[name]:
            times_s = [start_s + time_s for time_s in TIMES_S]
            model = transfer.simulated(link, times_s, MESSAGE_BYTES, UNTIL_S, seed)
            modelled.append(figures(model, start_s))
            real.append(figures(transfer.Transfer(*result), start_s))
        simulated = np.median(modelled, axis=0)
        low, middle, high = np.percentile(real, [0, 50, 100], axis=0)
        errors.append(abs(simulated - middle) / np.maximum(middle, 1e-9))
        agreements.append((errors[-1] <= 0.1) | ((low <= simulated) & (simulated <= high)))
        columns = zip(simulated, middle, low, high, agreements[-1], strict=True)
        texts = (
            f"{a:.4g}, {b:.4g} ({c:.4g}-{d:.4g}){' MISS' * (not e)}" for a, b, c, d, e in columns
        )
        print(f"{name:28}", *(f"{text:33}" for text in texts))
    for name, error, agrees in zip(
        FIGURES, np.array(errors).T, np.array(agreements).T, strict=True
    ):
        print(
            f"{name}: {agrees.sum()} of {len(agrees)} agree, {(error <= 0.1).sum()} within 10 %;"
            f" median error {np.median(error):.1%}"
        )


if __name__ == "__main__":
    main()
