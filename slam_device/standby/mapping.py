"""The edge's global mapping as a job of the device, fed from its store of places."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol import payloads
from slam_core.protocol.wire import RecordKind
from slam_core.work import when_done
from slam_device.offloading.none import GlobalMapping, Result
from slam_device.standby.store import PlaceStore

if TYPE_CHECKING:
    from slam_device.mapping.export import MapExport

# Handed over at a time. A loop is then closed before the keyframes after it are placed and fused.
_BATCH_KEYFRAMES = 15
_INTERVAL_S = 3.0  # between optimisations, once it has caught up


class StandbyMapping:
    """Exists only between `start` and `stop`, and works only while it `may_work`.

    The mapping thread calls everything but `work`. `make` takes the calibration's terms so far.
    """

    finished = False

    def __init__(
        self, export: "MapExport", make: Callable[[Array], GlobalMapping], most_evicted: int
    ) -> None:
        self.store = PlaceStore(export, most_evicted)
        self.worker: GlobalMapping | None = None
        self.may_work = True
        self._export, self._make = export, make

    @property
    def due_s(self) -> float:
        worker = self.worker
        return worker.due_s if worker is not None and self.may_work else math.inf

    def work(self, now_s: float) -> None:
        if (worker := self.worker) is not None:
            worker.work(now_s)

    def start(self, terms: Array) -> None:
        """Begin a new global map from the whole store."""
        self.worker = self._make(terms)
        self._given: list[int] = []
        self._imu_given_s = -math.inf
        self._thinnings = self.store.thinnings
        self._is_busy, self._is_behind = False, True

    def stop(self) -> None:
        """Free the global map. The store stays."""
        self.worker = None

    @property
    def is_outdated(self) -> bool:
        """Whether its map has keyframes that the store has since dropped."""
        return self._thinnings != self.store.thinnings

    @property
    def backlog(self) -> list[int]:
        """The stored keyframes that it has yet to be given."""
        return [each for each in self.store.ids() if not self._given or each > self._given[-1]]

    def feed(self, is_last: bool) -> None:
        """Give it the next keyframes, once it has answered the last ones."""
        if (worker := self.worker) is None or not self.may_work or self._is_busy:
            return
        backlog = self.backlog if is_last else self.backlog[:-1]  # the newest has few landmarks yet
        while len(samples := self._export.imu_after(self._imu_given_s)):
            worker.put(RecordKind.IMU, payloads.encode_imu(samples))
            self._imu_given_s = samples[-1, 0]
        for keyframe_id in backlog[:_BATCH_KEYFRAMES]:
            message = self.store.message(keyframe_id, np.array(self._given, dtype=np.int64))
            worker.put(RecordKind.KEYFRAME, payloads.encode_keyframe(message))
            self._given.append(keyframe_id)
        # The batch that ends a backlog is answered at once too, as the device takes over with it.
        is_catching_up = self._is_behind and bool(backlog) and not is_last
        self._is_behind = len(backlog) > _BATCH_KEYFRAMES
        self._is_busy = self._is_behind or is_catching_up
        worker.interval_s = 0.0 if self._is_busy else _INTERVAL_S
        if is_last and not self._is_busy:
            when_done(lambda: setattr(worker, "ended", True))

    def results(self) -> Iterator[Result]:
        for result in self.worker.take_results() if self.worker else ():
            self._is_busy = False
            yield result
