"""`adaptslam device`."""

from typing import Annotated

import typer

from testbed.commands import options
from testbed.commands.edge import DEFAULT_ADDRESS
from testbed.commands.options import option
from testbed.errors import InputError


def command(
    edge: Annotated[
        str, option("HOST:PORT", f"Where the edge listens. Default: {DEFAULT_ADDRESS}.")
    ] = DEFAULT_ADDRESS,
    keys: options.Keys = None,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="Its map's folder on the edge.")
    ] = "device-1",
    config: options.Config = None,
    sequence: options.Sequence = None,
    calibration: options.Calibration = None,
    sensor: options.Sensor = None,
    frames: options.Frames = None,
    selector: options.Selector = None,
    local_selector: options.LocalSelector = None,
    global_selector: options.GlobalSelector = None,
    local_keyframes: options.LocalKeyframes = None,
    fixed_keyframes: options.FixedKeyframes = None,
    estimator: options.Estimator = None,
    window: options.Window = None,
    keyframe_bytes: options.KeyframeBytes = None,
    upload_fraction: options.UploadFraction = None,
    trace: Annotated[
        str | None,
        option("NAME_OR_FILE", "What the link follows, for the report and oracle. Shapes nothing."),
    ] = None,
    seed: options.Seed = None,
    out: options.Out = None,
    as_json: options.Json = False,
    supervised: Annotated[int | None, typer.Option("--supervised", hidden=True)] = None,
) -> None:
    """Track a sequence in real time, with the help of an edge whenever one answers."""
    given = options.settings_among(locals())
    from slam_core.protocol.wire import DEVICE_NAME
    from testbed.settings.file import load_settings

    settings = load_settings(config, given)
    if not DEVICE_NAME.fullmatch(name):
        raise InputError(f"--name is {name!r}, but should be up to 64 letters, digits, - and _")
    from testbed.experiment.alone import run_alone
    from testbed.runners.real_time.device_process import run_supervised

    if supervised is not None:
        run_supervised(settings, supervised, edge)
    else:
        options.finish(run_alone(settings, name, edge, keys), as_json)
