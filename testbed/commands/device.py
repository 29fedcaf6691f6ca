"""`adaptslam device`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.commands import options
from testbed.commands.edge import DEFAULT_ADDRESS
from testbed.commands.options import option
from testbed.errors import InputError
from testbed.system.progress import say

Edge = Annotated[str, option("HOST:PORT", f"Where the edge listens. Default: {DEFAULT_ADDRESS}.")]
Name = Annotated[str, typer.Option("--name", metavar="NAME", help="Its map's folder on the edge.")]


@options.with_device_options
def command(
    camera: Annotated[
        str | None,
        option("SOURCE", "Track a live camera: an index, a device or a stream's address."),
    ] = None,
    poses: Annotated[
        Path | None, option("FILE", "Append the poses of --camera here, not to standard output.")
    ] = None,
    edge: Edge = DEFAULT_ADDRESS,
    keys: options.Keys = None,
    name: Name = "device-1",
    config: options.Config = None,
    trace: Annotated[
        str | None,
        option("NAME_OR_FILE", "What the link follows, for the report and oracle. Shapes nothing."),
    ] = None,
    as_json: options.Json = False,
    supervised: Annotated[int | None, typer.Option("--supervised", hidden=True)] = None,
    **shared: Any,
) -> None:
    """Track a sequence or a camera in real time, with the help of an edge whenever one answers."""
    given = options.settings_among(locals()) | shared
    from testbed.settings.file import load_settings

    settings = load_settings(config, given)
    if camera is not None:
        from testbed.live.camera import track_camera

        if shared["sequence"] is not None:
            raise InputError("give either --camera or --sequence")
        finish_live(track_camera(settings, camera, poses, name, edge, keys), as_json)
    elif poses is not None:
        raise InputError("--poses goes with --camera; a sequence's poses are in its run folder")
    elif supervised is not None:
        from testbed.runners.real_time.device_process import run_supervised

        run_supervised(settings, supervised, edge)
    else:
        from testbed.experiment.standalone import play_sequence

        options.finish(play_sequence(settings, name, edge, keys), as_json)


def finish_live(summary: dict[str, Any] | None, as_json: bool) -> None:
    """End a command whose source may have given no frame before it was stopped."""
    if summary is None:
        say("No frame came, so there are no results.")
        raise typer.Exit(options.EXIT_STATUS["interrupted"])
    options.finish(summary, as_json)
