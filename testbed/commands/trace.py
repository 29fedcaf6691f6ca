"""`adaptslam trace`: list, show, fetch, add, convert and verify network traces."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from netem.trace import DelayTrace, Trace
    from testbed.traces.formats import ReadOptions

app = typer.Typer(
    help="Manage traces of rate, delay and loss.", no_args_is_help=True, rich_markup_mode=None
)


class Marks(StrEnum):
    START = "start"
    END = "end"


class Direction(StrEnum):
    UP = "up"
    DOWN = "down"


Name = Annotated[str, typer.Argument(metavar="TRACE", help="A name, a file, or a rate: 40mbit.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Force = Annotated[bool, typer.Option("--force", help="Replace what is there.")]
Scale = Annotated[float, typer.Option(metavar="X", help="Multiply the rates.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw to a .png, .svg or .pdf.")]
Column = Annotated[str | None, typer.Option(metavar="NAME", help="Its name, or number from 1.")]
TimeUnit = Annotated[str | None, typer.Option(metavar="UNIT", help="s, ms, us, ns, min or h.")]
RateUnit = Annotated[str | None, typer.Option(metavar="UNIT", help="Such as kbit/s or MB/s.")]
TimeMarks = Annotated[Marks | None, typer.Option(help="Which end of its interval a time marks.")]
Step = Annotated[float | None, typer.Option(metavar="S", help="Seconds a row, if it has no time.")]
Run = Annotated[str | None, typer.Option(metavar="N", help="Which of the file's runs to take.")]
WhichWay = Annotated[Direction | None, typer.Option(help="Which one, if the file has both.")]


@app.command("list")
def list_traces(as_json: Json = False) -> None:
    """List the traces that --trace finds by name."""
    from testbed.traces.summary import catalogue, describe_catalogue, not_fetched

    entries = catalogue()
    result = {"traces": entries, "not_fetched": not_fetched(entries)}
    print(json.dumps(result) if as_json else describe_catalogue(entries))


@app.command()
def show(
    trace: Name,
    plot: Plot = None,
    trace_scale: Scale = 1.0,
    time_column: Column = None,
    rate_column: Column = None,
    time_unit: TimeUnit = None,
    rate_unit: RateUnit = None,
    time_marks: TimeMarks = None,
    step: Step = None,
    run: Run = None,
    direction: WhichWay = None,
    delay_column: Column = None,
    delay_unit: TimeUnit = None,
    loss_column: Column = None,
    as_json: Json = False,
) -> None:
    """Summarise and plot a trace, as it was read."""
    from testbed.traces.summary import describe, summarise

    options = _read_options(locals())
    found = _resolve(trace, options, trace_scale)
    if plot:
        from testbed.traces.plot import check_plot_path, plot_trace

        check_plot_path(plot)
        plot_trace(found, plot)
    blocks = (sys.stdout.encoding or "").lower().startswith("utf")
    print(json.dumps(summarise(found)) if as_json else describe(found, blocks=blocks))


@app.command()
def fetch(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="ghent (default), uplinks, paths or a name."),
    ] = None,
    archive: Annotated[
        list[Path] | None,
        typer.Option(exists=True, dir_okay=False, help="A copy of a published file."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Download published traces into the cache: Ghent's 4G, real uplinks, or whole paths."""
    from testbed.traces import download, store

    fetched, folder = store.fetch(names or [], archive or []), store.cached_folder()
    present = [name for name, file in download.FILE_OF_NAME.items() if (folder / file).exists()]
    credit = "; ".join(dict.fromkeys(download.credit for download in fetched))
    result = {"folder": str(folder), "traces": present, "credit": credit}
    _report(result, f"{len(present)} traces are in {folder}. Please cite {credit}.", as_json)


@app.command()
def add(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A trace in any known format.")],
    name: Annotated[str | None, typer.Option(help="Default: that of the file.")] = None,
    time_column: Column = None,
    rate_column: Column = None,
    time_unit: TimeUnit = None,
    rate_unit: RateUnit = None,
    time_marks: TimeMarks = None,
    step: Step = None,
    run: Run = None,
    direction: WhichWay = None,
    delay_column: Column = None,
    delay_unit: TimeUnit = None,
    loss_column: Column = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Check a file, and keep it under a name together with how to read it."""
    from testbed.traces import files
    from testbed.traces.summary import in_brief, summarise

    options = _read_options(locals())
    name, stored, trace = files.add(file, name, options, force=force)
    said = f"Added {name!r} as {stored}: {in_brief(trace)}"
    _report({**summarise(trace), "name": name, "file": str(stored)}, said, as_json)


@app.command()
def convert(
    trace: Name,
    out: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write.")],
    to: Annotated[
        str | None, typer.Option(metavar="FORMAT", help="mahimahi, or csv (default for .csv).")
    ] = None,
    trace_scale: Scale = 1.0,
    time_column: Column = None,
    rate_column: Column = None,
    time_unit: TimeUnit = None,
    rate_unit: RateUnit = None,
    time_marks: TimeMarks = None,
    step: Step = None,
    run: Run = None,
    direction: WhichWay = None,
    delay_column: Column = None,
    delay_unit: TimeUnit = None,
    loss_column: Column = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a trace in Mahimahi's format, or as CSV."""
    from testbed.traces import files
    from testbed.traces.summary import in_brief

    options = _read_options(locals())
    found = _resolve(trace, options, trace_scale)
    format, found = files.convert(found, out, to, force=force)
    result = {"file": str(out), "format": format, "notes": found.notes}
    _report(result, f"Wrote {out} as {format}, from {in_brief(found)}", as_json)


@app.command()
def verify(
    trace: Name,
    seconds: Annotated[float, typer.Option(metavar="S", help="How long to measure.")] = 30.0,
    trace_offset: Annotated[float, typer.Option(metavar="S", help="Start S seconds in.")] = 0.0,
    trace_scale: Scale = 1.0,
    delay_trace: Annotated[
        str | None, typer.Option(metavar="FILE", help="Delay and loss from a file of their own.")
    ] = None,
    rtt_ms: Annotated[
        float | None, typer.Option(metavar="X", help="Round-trip time, in place of the trace's.")
    ] = None,
    jitter_ms: Annotated[float, typer.Option(metavar="X", help="Deviation of each delay.")] = 0.0,
    loss: Annotated[
        float | None, typer.Option(metavar="P", help="Fraction lost, in place of the trace's.")
    ] = None,
    loss_burst: Annotated[
        float | None, typer.Option(metavar="N", help="Mean number of packets lost in a row.")
    ] = None,
    queue: Annotated[str, typer.Option(metavar="NAME", help="drop-tail or codel.")] = "drop-tail",
    queue_bytes: Annotated[int | None, typer.Option(metavar="N", help="The queue's size.")] = None,
    congestion: Annotated[str, typer.Option(metavar="NAME", help="cubic, reno or bbr.")] = "cubic",
    cross_traffic: Annotated[int, typer.Option(metavar="N", help="Bulk TCP flows.")] = 0,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fill the emulated link, and compare its rate, delay and loss with the trace. Needs root.

    With --queue, --queue-bytes, --congestion or --cross-traffic, it then times the queue under TCP.
    """
    from netem.link import LinkSettings
    from testbed.traces import verify
    from testbed.traces.store import resolve_delay_trace, resolve_trace

    if plot:
        from testbed.traces.plot import check_plot_path, plot_verification

        check_plot_path(plot)
    found = resolve_trace(trace).scaled(trace_scale).shifted(trace_offset)
    delays = resolve_delay_trace(delay_trace).shifted(trace_offset) if delay_trace else None
    names: dict[str, Any] = {"queue": queue, "congestion": congestion}  # LinkSettings checks them
    link = LinkSettings(
        found,
        rtt_ms=rtt_ms,
        jitter_ms=jitter_ms,
        loss=loss,
        queue_bytes=queue_bytes,
        delay_trace=delays,
        loss_burst=loss_burst,
        cross_traffic=cross_traffic,
        **names,
    )
    result, record = verify.verify(link, seconds)
    print(json.dumps(result) if as_json else verify.describe(result), flush=True)
    if plot:
        plot_verification(found.name, record, plot)


def _read_options(given: dict[str, Any]) -> "ReadOptions":
    """The options for reading a file, from the arguments of `show`, `add` or `convert`."""
    from testbed.traces.formats import ReadOptions

    names = ("time_column", "rate_column", "time_unit", "rate_unit", "time_marks", "step", "run")
    values = (
        given[name] for name in (*names, "direction", "delay_column", "delay_unit", "loss_column")
    )
    plain: list[Any] = [each.value if isinstance(each, StrEnum) else each for each in values]
    return ReadOptions(*plain)


def _resolve(name: str, options: "ReadOptions", scale: float) -> "Trace | DelayTrace":
    from netem.trace import Trace
    from testbed.errors import InputError
    from testbed.traces.store import resolve

    if isinstance(found := resolve(name, options), Trace):
        return found.scaled(scale)
    if scale != 1:
        raise InputError(f"{name}: has no rate for --trace-scale to multiply")
    return found


def _report(result: object, sentence: str, as_json: bool) -> None:
    from testbed.traces.summary import printable

    print(printable(sentence), file=sys.stderr)
    if as_json:
        print(json.dumps(result))
