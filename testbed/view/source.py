"""What one device's folder has to show, piece by piece as it is written, on the run's clock."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.results.journal import DAMAGE, FORMAT, RecordReader, rows_of
from testbed.results.run_files import JOURNAL, Columns, DeviceFiles
from testbed.results.scene import (
    DEVICE_SCENE,
    EDGE_SCENE,
    Clock,
    SceneFrame,
    SceneReader,
    Sketch,
)
from testbed.runners.inputs import device_name, open_device_sequence
from testbed.scoring.ate import SAME_FRAME_S, nearest
from testbed.sequences import Sequence
from testbed.settings.model import RunSettings
from testbed.system.progress import say

_BATCH = 20  # frames at a time, so that several devices advance together
_PLOTTED = (
    *("time_s", "capacity_bps", "estimate_bps"),
    *("sent_bits", "probe_bits", "backlog_keyframes", "sent_keyframes"),
)


class Frame(NamedTuple):
    """A row of frames.csv, with its image if the sequence is still there."""

    run_s: float
    state: str
    inliers: float
    image: Array | None


class MapSketch(NamedTuple):
    """A sketch whose time is on the run's clock. `holder` is `device` or `edge`."""

    holder: str
    sketch: Sketch


class Windows(NamedTuple):
    """New rows of windows.csv."""

    rows: dict[str, Array]


News = Frame | SceneFrame | MapSketch | Windows


class DeviceSource:
    """A damaged or missing part is named once and left out, and the rest is shown."""

    def __init__(self, folder: Path, settings: RunSettings, number: int) -> None:
        self.name, self.settings = device_name(number), settings.of_device(number)
        self.files = DeviceFiles(folder / self.name)
        self.notes: list[str] = []
        self.start_s: float | None = None  # the first frame's time on the dataset's clock
        self.sequence: Sequence | None = None
        with self.or_note(f"no images, as the sequence of {folder / 'config.toml'} does not open"):
            self.sequence = open_device_sequence(self.settings, playback_only=True)
        own = self.files.folder
        self._journal: RecordReader | None = RecordReader(own / JOURNAL, FORMAT)
        self._given = {"frames": 0, "windows": 0}  # rows of each table that is still to be read
        self._scenes = {"device": SceneReader(own / DEVICE_SCENE)}
        self._scenes["edge"] = SceneReader(own / EDGE_SCENE)
        has_one_clock = settings.network == "sim" or self.settings.offload == "none"
        self._edge_start_s = 0.0 if has_one_clock else None
        self._frames: deque[tuple[float, str, float]] = deque()

    @contextmanager
    def or_note(self, what: str = "left out") -> Iterator[None]:
        """Turn a file's fault into a note."""
        try:
            yield
        except InputError as error:
            if (note := f"{self.name}: {what}: {error}") not in self.notes:
                self.notes.append(note)
                say(f"warning: {note}")

    def news(self, over: bool) -> Iterator[News]:
        """Some of what has not been given yet; nothing, if all has."""
        if (journal := self._journal) is not None:
            with self.or_note():
                self._journal = None  # until it has been read without a fault
                yield from self._read_journal(journal)
                self._journal = journal
        # At its end a device makes its tables, and only then removes the journal.
        if not (self.files.folder / JOURNAL).exists() or (over and self._journal is None):
            for name in [n for n in self._given if (self.files.folder / f"{n}.csv").is_file()]:
                with self.or_note():
                    yield from self._read_table(name, self._given.pop(name))
        if self._frames and self.start_s is None:
            self.start_s = self._frames[0][0]
        for _ in range(min(len(self._frames), _BATCH)):
            time_s, state, inliers = self._frames.popleft()
            yield Frame(time_s - (self.start_s or 0.0), state, inliers, self._image_at(time_s))
        for holder, reader in list(self._scenes.items()):
            has_clock = holder == "device" or self._edge_start_s is not None
            if over or (has_clock and self.start_s is not None):
                with self.or_note():
                    del self._scenes[holder]
                    yield from self._read_scene(holder, reader)
                    self._scenes[holder] = reader

    def _read_journal(self, journal: RecordReader) -> Iterator[Windows]:
        try:
            for record in journal.read():
                if (name := record["kind"]) not in self._given:
                    continue
                rows = rows_of(record)[max(self._given[name] - record["first"], 0) :]
                self._given[name] += len(rows)
                if name == "frames":
                    for row in rows:
                        inliers = np.nan if row["inliers"] is None else float(row["inliers"])
                        self._frames.append((float(row["time_s"]), str(row["state"]), inliers))
                elif rows:
                    yield Windows(
                        {key: np.array([r[key] for r in rows], float) for key in _PLOTTED}
                    )
        except DAMAGE as error:
            raise journal.damaged(journal.count) from error

    def _read_table(self, name: str, first: int) -> Iterator[Windows]:
        table = Columns(self.files.folder / f"{name}.csv")
        if len(table) and "time_s" not in table.names:
            raise InputError(f"{self.files.folder / name}.csv, line 1: names no column time_s")
        if name == "windows":
            yield Windows({key: table[key][first:] for key in _PLOTTED})
        else:
            frames = zip(
                table["time_s"], table.words("state").tolist(), table["inliers"], strict=True
            )
            self._frames.extend(each for each in list(frames)[first:] if np.isfinite(each[0]))

    def _read_scene(self, holder: str, reader: SceneReader) -> Iterator[News]:
        for _, item in zip(range(_BATCH), reader.news(), strict=False):
            if isinstance(item, Clock):
                self._edge_start_s = item.edge_start_s
            elif isinstance(item, SceneFrame):
                self.start_s = item.time_s if self.start_s is None else self.start_s
                yield item._replace(time_s=item.time_s - self.start_s)
            elif holder == "device":
                yield MapSketch(holder, item)
            elif self._edge_start_s is not None:
                yield MapSketch(holder, item._replace(clock_s=item.clock_s - self._edge_start_s))

    def _image_at(self, time_s: float) -> Array | None:
        if self.sequence is None:
            return None
        times_s = self.sequence.times_s
        first = max(int(np.searchsorted(times_s, time_s)) - 1, 0)
        found = nearest(np.array([time_s]), times_s[first : first + 2], SAME_FRAME_S)[1]
        return self.sequence.image(first + int(found[0])) if len(found) else None
