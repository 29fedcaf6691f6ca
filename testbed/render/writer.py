"""Renders a script into a folder in the EuRoC layout."""

import json
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cv2
from rich.console import Console
from rich.progress import track

from slam_core.arrays import Array
from testbed.errors import InputError, RunError
from testbed.render.layout import DEPTH, LEFT, RIGHT
from testbed.render.script import Script
from testbed.render.streams import render_stream
from testbed.render.tables import describe_stream, write_imu, write_lines, write_truth
from testbed.sequences.sequence import RENDERED_MARK
from testbed.system.paths import give_to_user, make_folder
from testbed.text.files import writing

_CONTENTS = {LEFT: "frames", RIGHT: "frames of the right camera", DEPTH: "depth images"}
_ENCODING = {".png": [], ".jpg": [cv2.IMWRITE_JPEG_QUALITY, 90]}


def write_sequence(
    script: Script,
    folder: Path,
    *,
    seed: int,
    frames: int | None = None,
    streams: Sequence[str] = (LEFT,),
) -> dict[str, Any]:
    """Render into an empty folder, which is left empty on failure. Returns `rendered.json`."""
    check_empty(folder)
    make_folder(folder)
    count = len(script.stamps_ns[:frames])
    mark = {"format": 1, "images": "rendered", "seed": seed, "frames": count, **script.origin}
    mark["frames_with_ground_truth"] = int(script.scored[:count].sum())
    mark["effects"] = asdict(script.effects)
    sensors = folder / "mav0"
    try:
        write_lines(folder / RENDERED_MARK, json.dumps(mark, indent=2))
        sensors.mkdir()
        write_imu(script, sensors / "imu0")
        write_truth(script, count, sensors / "state_groundtruth_estimate0")
        add_streams(script, folder, streams, seed=seed, frames=frames)
    except BaseException:
        shutil.rmtree(sensors, ignore_errors=True)
        (folder / RENDERED_MARK).unlink(missing_ok=True)
        raise
    give_to_user(folder)
    return mark


def add_streams(
    script: Script, folder: Path, streams: Sequence[str], *, seed: int, frames: int | None
) -> None:
    """Render streams into a sequence's folder. Each appears whole or not at all."""
    room = script.build_scene(seed)
    for stream in streams:
        suffix = ".png" if stream == DEPTH else script.image_suffix
        names = [f"{stamp}{suffix}" for stamp in script.stamps_ns[:frames]]
        unfinished = folder / "mav0" / f".{stream}"
        shutil.rmtree(unfinished, ignore_errors=True)  # what a killed process left
        try:
            (unfinished / "data").mkdir(parents=True)
            paths = [unfinished / "data" / name for name in names]
            _write_images(render_stream(script, room, stream, seed), paths, _CONTENTS[stream])
            describe_stream(script, stream, names, unfinished)
            give_to_user(unfinished)
            unfinished.rename(folder / "mav0" / stream)
        finally:
            shutil.rmtree(unfinished, ignore_errors=True)


def check_empty(folder: Path) -> None:
    """Refuse to render over anything."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; choose another --out")


def _write_images(images: Iterator[Array], paths: list[Path], contents: str) -> None:
    console = Console(stderr=True)
    console.print(f"Rendering {len(paths):,} {contents}", highlight=False)
    for path in track(paths, "", console=console, transient=True, disable=not console.is_terminal):
        encoded, data = cv2.imencode(path.suffix, next(images), _ENCODING[path.suffix])
        if not encoded:
            raise RunError(f"OpenCV could not encode a {path.suffix} image")
        with writing(path):
            path.write_bytes(data.tobytes())
