"""Starts the simulated edge, and for `--edge-crash` kills it and starts it again."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from slam_edge.serving.server import EdgeServer
from testbed.results.summary import ENDED_BEFORE_CRASH, ENDED_BEFORE_RESTART
from testbed.runners.recording.edge import CHECKPOINT_INTERVAL_S, EdgeRecorder
from testbed.runners.recording.maps import Checkpoints
from testbed.runners.recording.saved import remove_states
from testbed.runners.sim.event_loop import Simulation
from testbed.settings.model import RunSettings


class _DeadServer(EdgeServer):
    def receive(self, *_: Any, **__: Any) -> None:
        """Messages to an edge that is down are lost."""


class EdgeLifecycle:
    """All that passes from a killed edge to the next is what it had written to `folder`."""

    def __init__(self, folder: Path, settings: RunSettings) -> None:
        self.warnings: list[str] = []
        self._folder, self._settings = folder, settings
        self._restarts = 0
        self._downtime_s = 0.0
        self._refused_earlier: Counter[str] = Counter()
        self._start()

    def run(self, simulation: Simulation, goes_on: Callable[[], bool]) -> None:
        """Run the simulation to its end, with the crash if the settings have one."""
        if self._settings.edge_downtime_s is not None:
            crash_s, restart_s = self._settings.edge_downtime_s
            if simulation.run(goes_on, crash_s):
                self._refused_earlier = self.server.refused_messages
                simulation.edge.restart(_DeadServer(1, self.recorder.make))
                if not simulation.run(goes_on, restart_s):
                    self.warnings.append(ENDED_BEFORE_RESTART)
                self._restarts, self._downtime_s = 1, max(simulation.now_s - crash_s, 0.0)
                self._start()
                simulation.edge.restart(self.server, self.recorder.keep_up)
            else:
                self.warnings.append(ENDED_BEFORE_CRASH)
        simulation.run(goes_on)

    def close(self) -> str | None:
        """Write the maps. Returns why the common map could not be saved, if so."""
        error = self.recorder.close()
        if error is None:
            remove_states(self._folder)
        return error

    def figures(self) -> dict[str, Any]:
        """Its part of the summary's `edge`."""
        return {
            "refused_messages": dict(self._refused_earlier + self.server.refused_messages),
            "restarts": self._restarts,
            "downtime_s": self._downtime_s,
        }

    def _start(self) -> None:
        checkpoints = Checkpoints(CHECKPOINT_INTERVAL_S) if self._settings.edge_crash else None
        self.recorder = EdgeRecorder(self._folder, self._settings, checkpoints, in_a_run=True)
        self.server = EdgeServer(1 + self._restarts, self.recorder.make)
