"""`adaptslam sequence`: how a recording is read, without running it."""

import json
from typing import Annotated

import typer

from testbed.commands import options

app = typer.Typer(help="Look at recordings.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def show(
    sequence: Annotated[
        str, typer.Argument(metavar="PATH", help="A folder, a video, a bag, an archive, or demo.")
    ],
    calibration: options.Calibration = None,
    sensor: options.Sensor = None,
    start_frame: options.StartFrame = None,
    depth_scale: options.DepthScale = None,
    rotation_tag: options.RotationTag = None,
    image_topic: options.ImageTopic = None,
    right_topic: options.RightTopic = None,
    depth_topic: options.DepthTopic = None,
    imu_topic: options.ImuTopic = None,
    truth_topic: options.TruthTopic = None,
    truth_offset: options.TruthOffset = None,
    truth_scale: options.TruthScale = None,
    truth_mirror: options.TruthMirror = None,
    truth_invert: options.TruthInvert = None,
    truth_lever: options.TruthLever = None,
    truth_rotation: options.TruthRotation = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show a recording's frames, calibration, IMU and ground truth, as a run would read them."""
    given = options.settings_among(locals())
    from testbed.render.built_in import locate
    from testbed.runners.inputs import reading_of
    from testbed.sequences.description import describe, summarise
    from testbed.settings.model import make_settings

    settings = make_settings({key: value for key, value in given.items() if value is not None})
    summary = summarise(locate(settings.sequence, settings.sensor), **reading_of(settings))
    print(json.dumps(summary) if as_json else describe(summary))
