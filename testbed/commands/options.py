"""The options that `run`, `device` and `edge` share. None means: not given on the command line."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

EXIT_STATUS = {"complete": 0, "failed": 1, "interrupted": 130}


def option(metavar: str, text: str) -> Any:
    """An option named after its parameter."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


Config = Annotated[Path | None, option("FILE", "TOML file of settings; options override it.")]
Sequence = Annotated[
    str | None, option("DIR", "Dataset folder, folder of images or video. Default: demo.")
]
Calibration = Annotated[
    str | None, option("FILE", "Kalibr or OpenCV calibration, in place of the sequence's own.")
]
Sensor = Annotated[str | None, option("NAME", "mono (default) or mono-inertial.")]
Frames = Annotated[int | None, option("N", "Stop after this many frames.")]
Selector = Annotated[
    str | None,
    option(
        "NAME",
        "adaptslam (default), random, drop-oldest, orbbuf, brute-force, uniform, full, "
        "coverage, or an installed one.",
    ),
]
LocalSelector = Annotated[str | None, option("NAME", "Selector of the local map alone.")]
GlobalSelector = Annotated[str | None, option("NAME", "Selector of the uploads alone.")]
LocalKeyframes = Annotated[int | None, option("N", "Default: 10, or 25 with an IMU.")]
FixedKeyframes = Annotated[int | None, option("N", "Default: 9, or 10 with an IMU.")]
Estimator = Annotated[
    str | None,
    option("NAME", "burst (default), harmonic, oracle (reads the trace), or an installed one."),
]
Window = Annotated[float | None, option("S", "Length of an upload window. Default: 0.25.")]
KeyframeBytes = Annotated[int | None, option("N", "Pad every keyframe to N bytes on the wire.")]
UploadFraction = Annotated[
    float | None, option("X", "Upload at most this share of the keyframes. Default: 1.")
]
TraceScale = Annotated[float | None, option("X", "Multiply the uplink's rates.")]
TraceOffset = Annotated[float | None, option("S", "Start this far into the uplink's trace.")]
EdgeInterval = Annotated[
    float | None, option("S", "Least time between the edge's optimisations. Default: 1.")
]
Seed = Annotated[int | None, option("N", "Seed of everything random. Default: 0.")]
Out = Annotated[
    str | None, option("DIR", "Results folder, new or empty. Default: results/DATE_TIME.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the summary on standard output.")]
Keys = Annotated[Path | None, option("DIR", "Folder of CURVE keys, from `edge --make-keys`.")]


def settings_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's arguments that are settings of a run."""
    from testbed.settings.model import RunSettings

    return {key: value for key, value in arguments.items() if key in RunSettings.model_fields}


def finish(summary: Mapping[str, Any], as_json: bool) -> None:
    """Print the summary if asked to, and exit with the status that it calls for."""
    from testbed.results.folder import to_json

    if as_json:
        print(to_json(summary))
    raise typer.Exit(EXIT_STATUS[summary["status"]])
