"""Writes traces: into the user's folder under a name, or to a file in another format."""

import gzip
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from netem.trace import DelayTrace, Steps, Trace
from testbed.errors import InputError
from testbed.text.files import read_text
from testbed.traces import download, generated, store
from testbed.traces.download import write_atomically
from testbed.traces.formats import MAX_TRACE_BYTES, ReadOptions, mahimahi, parse_trace, read_trace
from testbed.traces.formats.intervals import Floats

FORMATS = ("mahimahi", "csv")


def add(
    file: Path, name: str | None, options: ReadOptions, *, force: bool
) -> tuple[str, Path, Trace | DelayTrace]:
    """Store a trace so that its name alone reads it. Gives the name, the new file and the trace."""
    trace = read_trace(file, options)
    name = name or store.short_name(file)
    if not re.fullmatch(r"\w[\w.+ -]{0,99}", name) or store.is_other_file(name):
        raise InputError(
            f"{name!r} cannot name a trace; pass --name with letters, digits, . _ or -"
        )
    namesake = download.download_of(name)
    taken = namesake and trace.format != namesake.format
    if name in generated.GENERATED or taken or store.parse_constant(name):
        raise InputError(f"{name!r} already means a built-in trace or a rate; pass another --name")
    target = store.own_folder().absolute() / f"{name}.trace"
    existing = store.find(name)
    if existing and not (force and existing == target):
        way_out = " or --force" if existing == target else ""
        raise InputError(f"the trace {name!r} is already {existing}; pass another --name{way_out}")
    # The original's bytes if they need no options, as they keep its format and its notes.
    as_it_is = options == ReadOptions() and _reads_the_same(trace, file, target)
    write_atomically(target, file.read_bytes() if as_it_is else _encode(trace, "csv"))
    return name, target, trace


def convert(
    trace: Trace | DelayTrace, target: Path, format: str | None, *, force: bool
) -> tuple[str, Trace | DelayTrace]:
    """Write a trace in the format asked for, or as CSV for .csv and else in Mahimahi's.

    Gives the format, and the trace with a note on anything that the format cannot hold.
    """
    format = format or ("csv" if ".csv" in map(str.lower, target.suffixes[-2:]) else "mahimahi")
    if format not in FORMATS:
        raise InputError(f"cannot write {format!r}; the formats are {' and '.join(FORMATS)}")
    if target.exists() and not (force and target.is_file()):
        raise InputError(f"{target} exists; name another file, or pass --force to replace a file")
    data = _encode(trace, format)
    write_atomically(target, gzip.compress(data, mtime=0) if target.suffix == ".gz" else data)
    if format == "mahimahi" and isinstance(trace, Trace) and (trace.delay_trace or trace.downlink):
        note = "Mahimahi's format holds one rate; its delay, loss or downlink need --to csv."
        trace = replace(trace, notes=(*trace.notes, note))
    return format, trace


def _reads_the_same(trace: Trace | DelayTrace, file: Path, target: Path) -> bool:
    """Whether a copy of the file at `target` would give this trace."""
    try:
        copy = parse_trace(read_text(file, code_page=True), str(target), ReadOptions(stored=True))
    except InputError:
        return False
    (edges_s, columns), (copy_edges_s, copy_columns) = _columns(trace), _columns(copy)
    same_values = np.array_equal([*columns.values()], [*copy_columns.values()])
    return np.array_equal(edges_s, copy_edges_s) and same_values


def _encode(trace: Trace | DelayTrace, format: str) -> bytes:
    if format == "csv":
        return "".join(csv_lines(trace)).encode()
    if isinstance(trace, DelayTrace):
        raise InputError(f"{trace.name}: has no rate for Mahimahi's format; pass --to csv")
    if (size_bytes := mahimahi.size_bytes(trace)) > MAX_TRACE_BYTES:
        raise InputError(
            f"{trace.name} would take {size_bytes >> 20} MiB in Mahimahi's format, above the "
            f"limit of {MAX_TRACE_BYTES >> 20} MiB for a trace; lower it with --trace-scale"
        )
    return "".join(mahimahi.write(trace)).encode()


def csv_lines(trace: Trace | DelayTrace) -> Iterator[str]:
    """The trace as a table that states its own intervals and units, and loses nothing."""
    edges_s, columns = _columns(trace)
    yield ",".join(["start_s", "end_s", *columns]) + "\n"
    for row in np.column_stack([edges_s[:-1], edges_s[1:], *columns.values()]).tolist():
        yield ",".join(map(repr, row)) + "\n"


def _columns(trace: Trace | DelayTrace) -> tuple[Floats, dict[str, Floats]]:
    """The edges of all that a trace holds, and each column's value between them."""
    series = dict[str, Steps]()
    if isinstance(trace, Trace):
        for name, each in (("rate_bps", trace), ("downlink_bps", trace.downlink)):
            series |= {name: Steps(each.edges_s, each.rates_bps)} if each else {}
    path = trace.delay_trace if isinstance(trace, Trace) else trace
    if path and path.delay_ms:
        series |= {"up_delay_ms": path.delay_ms.up, "down_delay_ms": path.delay_ms.down}
    if path and path.loss:
        series |= {"up_loss": path.loss.up, "down_loss": path.loss.down}
    edges_s, *others = (steps.edges_s for steps in series.values())
    for other_s in others:
        if not np.array_equal(other_s, edges_s):
            edges_s = np.unique(np.round([*edges_s, *other_s[other_s < edges_s[-1]]], 9))
    middles_s = (edges_s[1:] + edges_s[:-1]) / 2
    columns = {name: steps.at_each(middles_s) for name, steps in series.items()}
    if path and path.loss_of_round_trips:
        columns["round_trip_loss"] = 1 - (1 - columns["up_loss"]) * (1 - columns["down_loss"])
    return edges_s, columns
