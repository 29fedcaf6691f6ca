"""A run as one Rerun recording."""

import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path

import rerun as rr

from testbed.results.device import make_files
from testbed.results.run_files import JOURNAL, DeviceFiles
from testbed.results.schema import DeviceSummary, RunSummary
from testbed.view import fallback
from testbed.view.drawing import DeviceDrawing
from testbed.view.layout import layout
from testbed.view.source import DeviceSource, MapSketch


class Recording:
    """Goes to a file, or piece by piece to a function. It is whole once it has been left.

    Rerun's own writer is no use for a pipe: it waits for ever once the reader has gone.
    """

    def __init__(
        self,
        folder: Path,
        target: Path | Callable[[bytes], None],
        sources: list[DeviceSource],
    ) -> None:
        self._stream = rr.RecordingStream("adaptslam", recording_id=uuid.uuid4())
        self._stream.set_log_time_enabled(False)
        self._pass_on: Callable[[], None]
        if isinstance(target, Path):
            self._stream.save(target)
            self._pass_on = self._stream.flush
        else:
            pieces = rr.binary_stream(self._stream)
            self._pass_on = lambda: target(pieces.read() or b"")
        self._stream.send_recording_name(folder.absolute().name)
        self._stream.send_blueprint(layout([each.name for each in sources]))
        self._devices = [(source, DeviceDrawing(self._stream, source)) for source in sources]

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self._pass_on()
            self._stream.disconnect()

    def add_news(self, over: bool) -> bool:
        """Draw some of what is new in the files; False if nothing was."""
        found = False
        for source, drawing in self._devices:
            for news in source.news(over):
                found = True
                with source.or_note():
                    drawing.draw(news)
        self._pass_on()
        return found

    def add_results(self, summary: RunSummary) -> None:
        """Draw what a run writes only at its end. `summary` is empty if it was killed."""
        entries = summary.devices or [DeviceSummary()] * len(self._devices)
        for (source, drawing), entry in zip(self._devices, entries, strict=False):
            files = DeviceFiles(source.files.folder, entry)
            if (files.folder / JOURNAL).is_file() and not (files.folder / "final.tum").exists():
                with source.or_note():
                    _read_from_journal(files)
            with source.or_note():
                drawing.draw_link(files.link)
            with source.or_note():
                drawing.draw_uploads(files.keyframes)
            with source.or_note():
                _stand_in_for_scenes(files, drawing, source.start_s or 0.0)
            with source.or_note():
                drawing.draw_trajectories(files)
            with source.or_note():
                drawing.draw_final_map(fallback.final_sketch(files))
            for pair in entry.edge_slam.loops:
                first_s, last_s = sorted(each - (source.start_s or 0.0) for each in pair)
                drawing.note(last_s, f"the edge closed a loop from here to {first_s:.1f} s")
            for warning in [*source.notes, *summary.warnings]:
                if _concerns(warning, source.name):
                    drawing.note(drawing.end_s, warning, "WARN")


def _read_from_journal(files: DeviceFiles) -> None:
    """Give a killed device the results that it never wrote, without writing in its folder."""
    with tempfile.TemporaryDirectory(prefix="adaptslam-") as scratch:
        make_files(files.folder / JOURNAL, Path(scratch))
        made = DeviceFiles(Path(scratch))
        files.keyframes, files.trajectories["final"] = made.keyframes, made.trajectory("final")


def _stand_in_for_scenes(files: DeviceFiles, drawing: DeviceDrawing, start_s: float) -> None:
    missing = {"frames", "device", "edge"} - drawing.drawn
    if "frames" in missing and files.trajectory("final"):
        drawing.note(0.0, "no corners were kept, and positions are those of the run's end")
        for frame in fallback.frames_of(files, start_s):
            drawing.draw(frame)
    sketchers = {"device": fallback.device_sketches, "edge": fallback.edge_sketches}
    for holder, sketches in sketchers.items():
        for sketch in sketches(files) if holder in missing else ():
            drawing.draw(MapSketch(holder, sketch))


def _concerns(warning: str, name: str) -> bool:
    return warning.startswith(f"{name}: ") or not warning.startswith("device-")
