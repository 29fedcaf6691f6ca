"""`adaptslam device`."""

from typing import Annotated, Any

import typer

from testbed.commands import options
from testbed.commands.edge import DEFAULT_ADDRESS
from testbed.commands.options import option


@options.with_device_options
def command(
    edge: Annotated[
        str, option("HOST:PORT", f"Where the edge listens. Default: {DEFAULT_ADDRESS}.")
    ] = DEFAULT_ADDRESS,
    keys: options.Keys = None,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="Its map's folder on the edge.")
    ] = "device-1",
    config: options.Config = None,
    trace: Annotated[
        str | None,
        option("NAME_OR_FILE", "What the link follows, for the report and oracle. Shapes nothing."),
    ] = None,
    as_json: options.Json = False,
    supervised: Annotated[int | None, typer.Option("--supervised", hidden=True)] = None,
    **shared: Any,
) -> None:
    """Track a sequence in real time, with the help of an edge whenever one answers."""
    given = options.settings_among(locals()) | shared
    from testbed.settings.file import load_settings

    settings = load_settings(config, given)
    from testbed.experiment.standalone import play_sequence
    from testbed.runners.real_time.device_process import run_supervised

    if supervised is not None:
        run_supervised(settings, supervised, edge)
    else:
        options.finish(play_sequence(settings, name, edge, keys), as_json)
