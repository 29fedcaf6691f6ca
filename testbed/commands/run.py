"""`adaptslam run`."""

import time
from typing import Annotated, Any

import typer

from testbed.commands import options
from testbed.commands.options import option


@options.with_device_options
def command(
    config: options.Config = None,
    network: Annotated[
        str | None, option("NAME", "mininet (default as root) or sim (default otherwise).")
    ] = None,
    trace: Annotated[
        str | None,
        option("NAME_OR_FILE", "Uplink: foot1, a file, or 40mbit. Default: generated-walk."),
    ] = None,
    trace_scale: options.TraceScale = None,
    trace_offset: options.TraceOffset = None,
    downlink_trace: Annotated[
        str | None, option("NAME_OR_FILE", "Downlink's trace. Default: not limited.")
    ] = None,
    delay_trace: Annotated[
        str | None, option("FILE", "Delay, and any loss, from a file such as ping's output.")
    ] = None,
    legacy_traces: Annotated[
        bool | None,
        typer.Option(
            "--legacy-traces/--no-legacy-traces",
            help="Read only a trace's rate, as release 0.1 did. Its saved settings imply this.",
            show_default=False,
        ),
    ] = None,
    rtt_ms: Annotated[
        float | None, option("X", "Round-trip delay of the path. Default: the trace's, or 0.")
    ] = None,
    jitter_ms: Annotated[
        float | None, option("X", "Standard deviation of each way's delay.")
    ] = None,
    loss: Annotated[
        float | None,
        option("P", "Packet loss each way, as a fraction. Default: the trace's, or 0."),
    ] = None,
    loss_burst: Annotated[
        float | None, option("N", "Mean number of packets lost in a row. Default: independent.")
    ] = None,
    queue: Annotated[
        str | None, option("NAME", "The bottleneck's discipline: drop-tail (default) or codel.")
    ] = None,
    queue_bytes: Annotated[
        int | None, option("N", "The bottleneck's queue. Default: sized from the trace.")
    ] = None,
    congestion: Annotated[
        str | None, option("NAME", "TCP's congestion control: cubic (default), reno or bbr.")
    ] = None,
    cross_traffic: Annotated[
        int | None, option("N", "Bulk TCP flows that share the uplink.")
    ] = None,
    edge_interval: options.EdgeInterval = None,
    edge_crash: Annotated[
        str | None,
        option("START:SECONDS", "Kill the edge at this time, and start it again that much later."),
    ] = None,
    device_command: Annotated[
        str | None, option("CMD", "Run this program in place of each device (mininet).")
    ] = None,
    edge_command: Annotated[
        str | None, option("CMD", "Run this program in place of the edge (mininet).")
    ] = None,
    device_profile: Annotated[
        str | None,
        option(
            "NAME_OR_FILE",
            "Each device's processor: reference (sim's default), phone, pi5, pi4, instant "
            "(sim only), or a file from `profile`.",
        ),
    ] = None,
    edge_profile: Annotated[
        str | None, option("NAME_OR_FILE", "The edge's processor, named in the same way.")
    ] = None,
    cpu: Annotated[
        float | None, option("CORES", "CPU limit of each device, in cores of its profile.")
    ] = None,
    edge_cpu: Annotated[
        float | None, option("CORES", "CPU limit of the edge, in cores of its profile.")
    ] = None,
    memory_mb: Annotated[
        float | None, option("MIB", "Memory limit of each device (mininet).")
    ] = None,
    devices: Annotated[int | None, option("N", "Devices that share the one edge.")] = None,
    shared_link: Annotated[
        bool | None,
        typer.Option(
            "--shared-link/--own-links",
            help="All devices behind one bottleneck, or (default) each on its own link.",
            show_default=False,
        ),
    ] = None,
    shared_map: options.SharedMap = None,
    map: options.Map = None,
    device_options: Annotated[
        list[str] | None,
        typer.Option(
            "--device",
            metavar="N.KEY=VALUE",
            help="A setting of device N alone, as in 2.cpu=0.5. May be repeated.",
        ),
    ] = None,
    as_json: options.Json = False,
    **shared: Any,
) -> None:
    """Run one experiment into one folder."""
    given = options.settings_among(locals()) | shared
    started_s = time.monotonic()
    from testbed.experiment.run import run_experiment
    from testbed.settings.file import load_settings

    settings = load_settings(config, given, device_options or ())
    options.finish(run_experiment(settings, started_s), as_json)
