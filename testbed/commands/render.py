"""`adaptslam render`: images of a textured room along a recorded motion."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    motion: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="IMU, ground truth, frame times and calibration, in the EuRoC or TUM-VI layout.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Render through this camera instead.")
    ] = None,
    frames: Annotated[int | None, typer.Option(min=1, help="Stop early.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the room and the noise.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Render images along a recorded motion, as a sequence in EuRoC layout."""
    from testbed.render.recorded import read_motion
    from testbed.render.writer import check_empty, write_sequence

    check_empty(out)
    print("Fitting a path to the IMU and the ground truth", file=sys.stderr)
    script, warnings = read_motion(motion, calibration)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    mark = write_sequence(script, out, seed=seed, frames=frames)
    print(f"Wrote {mark['frames']:,} rendered frames to {out}", file=sys.stderr)
    if as_json:
        print(json.dumps({**mark, "out": str(out), "warnings": warnings}))
