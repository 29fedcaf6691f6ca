"""Writes traces: into the user's folder under a name, or to a file in another format."""

import gzip
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from netem.trace import Trace
from testbed.errors import InputError
from testbed.traces import download, store
from testbed.traces.download import write_atomically
from testbed.traces.formats import MAX_TRACE_BYTES, ReadOptions, mahimahi, read_trace

FORMATS = ("mahimahi", "csv")


def add(
    file: Path, name: str | None, options: ReadOptions, *, force: bool
) -> tuple[str, Path, Trace]:
    """Store a trace so that its name alone reads it. Gives the name, the new file and the trace."""
    trace = read_trace(file, options)
    name = name or store.short_name(file)
    if not re.fullmatch(r"\w[\w.+ -]{0,99}", name) or store.is_other_file(name):
        raise InputError(
            f"{name!r} cannot name a trace; pass --name with letters, digits, . _ or -"
        )
    namesake = download.download_of(name)
    taken = namesake and trace.format != namesake.format
    if name == store.DEFAULT_TRACE or taken or store.parse_constant(name):
        raise InputError(f"{name!r} already means a built-in trace or a rate; pass another --name")
    target = store.own_folder().absolute() / f"{name}.trace"
    existing = store.find(name)
    if existing and not (force and existing == target):
        way_out = " or --force" if existing == target else ""
        raise InputError(f"the trace {name!r} is already {existing}; pass another --name{way_out}")
    # The original's bytes if they need no options, as they keep its format and its notes.
    as_it_is = options == ReadOptions() and _same(trace, read_trace(file, ReadOptions(stored=True)))
    write_atomically(target, file.read_bytes() if as_it_is else _encode(trace, "csv"))
    return name, target, trace


def convert(trace: Trace, target: Path, format: str | None, *, force: bool) -> str:
    """Write a trace, and give the format: that asked for, or CSV for .csv and else Mahimahi's."""
    format = format or ("csv" if ".csv" in map(str.lower, target.suffixes[-2:]) else "mahimahi")
    if format not in FORMATS:
        raise InputError(f"cannot write {format!r}; the formats are {' and '.join(FORMATS)}")
    if target.exists() and not (force and target.is_file()):
        raise InputError(f"{target} exists; name another file, or pass --force to replace a file")
    data = _encode(trace, format)
    write_atomically(target, gzip.compress(data, mtime=0) if target.suffix == ".gz" else data)
    return format


def _same(one: Trace, other: Trace) -> bool:
    same_edges = np.array_equal(one.edges_s, other.edges_s)
    return same_edges and np.array_equal(one.rates_bps, other.rates_bps)


def _encode(trace: Trace, format: str) -> bytes:
    if format == "csv":
        return "".join(csv_lines(trace)).encode()
    if (size_bytes := mahimahi.size_bytes(trace)) > MAX_TRACE_BYTES:
        raise InputError(
            f"{trace.name} would take {size_bytes >> 20} MiB in Mahimahi's format, above the "
            f"limit of {MAX_TRACE_BYTES >> 20} MiB for a trace; lower it with --trace-scale"
        )
    return "".join(mahimahi.write(trace)).encode()


def csv_lines(trace: Trace) -> Iterator[str]:
    """The trace as a table that states its own intervals and units, and loses nothing."""
    yield "start_s,end_s,rate_bps\n"
    for (start_s, end_s), rate_bps in zip(
        pairwise(trace.edges_s.tolist()), trace.rates_bps.tolist(), strict=True
    ):
        yield f"{start_s!r},{end_s!r},{rate_bps!r}\n"
