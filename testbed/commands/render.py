"""`adaptslam render`: images of a textured scene along a recorded or a generated motion."""

import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from testbed.errors import InputError


def _effect(metavar: str, most: float, meaning: str) -> Any:
    return typer.Option(metavar=metavar, min=0, max=most, help=meaning, show_default=False)


def command(
    motion: Annotated[
        list[str],
        typer.Option(
            metavar="DIR",
            help="IMU, ground truth, frame times and calibration, in the EuRoC or TUM-VI layout; "
            "or a generated motion: demo, building, building-2 to -4, or spin. If repeated, all "
            "are in one room, and each goes to OUT/NAME.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    room: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DIR",
            help="Make room for this motion too, without rendering it; may be repeated.",
        ),
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Render through this camera instead.")
    ] = None,
    frames: Annotated[int | None, typer.Option(min=1, help="Stop early.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the room and the noise.")] = 0,
    sensor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Render only what this sensor of `run` uses; may be repeated. "
            "Default: both cameras and depth.",
        ),
    ] = None,
    plain_walls: Annotated[
        float | None, _effect("SHARE", 1, "The share of the walls that is bare.")
    ] = None,
    repeated_patterns: Annotated[
        float | None, _effect("SHARE", 1, "The share of the walls that repeats a pattern.")
    ] = None,
    exposure_ms: Annotated[
        float | None, _effect("MS", 50, "The usual exposure, which sets the motion blur.")
    ] = None,
    rolling_shutter_ms: Annotated[
        float | None, _effect("MS", 100, "The time from the first row to the last.")
    ] = None,
    calibration_error: Annotated[
        float | None, _effect("PERCENT", 5, "How far the written calibration is from the true one.")
    ] = None,
    movers: Annotated[
        int | None, _effect("N", 10, "The number of people who walk through the view.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Render images along a motion, as a sequence in EuRoC layout.

    A recorded motion gets an exposure of 5 ms and none of the other effects, unless you ask for
    them. A generated motion brings its own amounts, which the options replace.
    """
    from slam_core.sensors.rig import SENSORS
    from testbed.render import streams_of
    from testbed.render.sources import in_one_scene, open_motion
    from testbed.render.writer import check_empty, write_sequence

    amounts: dict[str, Any] = {
        "plain_walls": plain_walls,
        "repeated_patterns": repeated_patterns,
        "exposure_ms": exposure_ms,
        "rolling_shutter_ms": rolling_shutter_ms,
        "calibration_error": calibration_error,
        "movers": movers,
    }
    given = {name: amount for name, amount in amounts.items() if amount is not None}
    for name, amount in given.items():
        if math.isnan(amount):  # older releases of Typer let it through any range
            raise InputError(f"--{name.replace('_', '-')} must be a number")
    for name in sensor or ():
        if name not in SENSORS:
            raise InputError(f"--sensor is {name!r}; choose from {', '.join(SENSORS)}")
    check_empty(out)
    folders = _folders(motion, out)
    scenarios, warnings = {}, {}
    for each in dict.fromkeys([*motion, *(room or ())]):
        scenario, warnings[each] = open_motion(each, calibration)
        scenarios[each] = replace(scenario, effects=replace(scenario.effects, **given))
    scenarios, manifests = in_one_scene(scenarios), []
    streams = streams_of(*(SENSORS[name] for name in sensor or SENSORS))
    for each, folder in folders.items():
        for warning in warnings[each]:
            print(f"warning: {warning}", file=sys.stderr)
        manifest = write_sequence(
            scenarios[each], folder, seed=seed, frames=frames, streams=streams
        )
        print(f"Wrote {manifest['frames']:,} rendered frames to {folder}", file=sys.stderr)
        manifests.append(
            {**manifest, "out": str(folder), "streams": streams, "warnings": warnings[each]}
        )
    if as_json:
        print(
            json.dumps(
                manifests[0] if len(manifests) == 1 else {"out": str(out), "sequences": manifests}
            )
        )


def _folders(motions: list[str], out: Path) -> dict[str, Path]:
    """Where each motion goes."""
    from testbed.render.sources import name_of

    names = [name_of(motion) for motion in motions]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two motions are called {name}, and would both go to {out / name}")
    return {motion: out / name_of(motion) if len(names) > 1 else out for motion in motions}
