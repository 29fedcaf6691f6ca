"""Writes a trace as a table that states its own intervals and units, and loses nothing."""

from collections.abc import Iterator

from netem.trace import Trace


def write(trace: Trace) -> Iterator[str]:
    """The file's text, in pieces."""
    yield "start_s,end_s,rate_bps\n"
    edges_s = trace.edges_s.tolist()
    for start_s, end_s, rate_bps in zip(
        edges_s, edges_s[1:], trace.rates_bps.tolist(), strict=False
    ):
        yield f"{start_s!r},{end_s!r},{rate_bps!r}\n"
