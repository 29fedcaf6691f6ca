"""SLAM on a program's own frames."""

import os
import threading
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from adaptslam._running import plain_setting
from testbed.errors import InputError

if TYPE_CHECKING:
    from slam_core.arrays import Array
    from testbed.live.session import LiveSession, Pose
    from testbed.scoring.trajectory import Trajectory


class Session:
    """Takes frames and gives poses. Mapping and the uplink run in threads of their own.

    `calibration` is a file, a dictionary with a file's keys, (fx, fy, cx, cy) or a camera matrix.
    `edge` is HOST:PORT, or None to do everything here. `settings` are the options of
    `adaptslam device`, such as `sensor`; with `out`, a run folder is written.
    """

    def __init__(
        self,
        calibration: Any,
        sensor: str = "mono",
        edge: str | None = None,
        *,
        name: str = "device-1",
        keys: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        from testbed.live.inputs import load_calibration
        from testbed.live.session import LiveSession
        from testbed.settings.file import load_settings

        if edge is None:
            if settings.get("offload") not in (None, "none"):
                raise InputError(f"offload={settings['offload']!r} needs an edge: edge='HOST:PORT'")
            settings["offload"] = "none"
        if isinstance(calibration, str | os.PathLike):
            settings["calibration"] = calibration
        checked = load_settings(None, plain_setting(settings | {"sensor": sensor}))
        self._live = LiveSession(
            checked,
            load_calibration(calibration, checked.sensor),
            str(name),
            str(edge),
            None if keys is None else Path(keys).expanduser(),
            recording=checked.out is not None,
        )
        weakref.finalize(self, _abandon, self._live)

    def track(
        self,
        time_s: float,
        image: "Array",
        *,
        imu: Any = None,
        right: Any = None,
        depth: Any = None,
    ) -> "Pose":
        """The pose at a frame. It waits neither for the network nor for mapping.

        Images are uint8, grey or BGR, and are copied. `imu` holds the samples since the last frame,
        as rows of time, angular velocity and acceleration. `depth` is floats in metres, or integers
        of `depth_scale` to the metre. Wrong input raises InputError, and changes nothing.
        """
        return self._live.track(time_s, image, imu, right, depth)

    def trajectory(self) -> "Trajectory":
        """The corrected poses so far, and after `close` the final ones."""
        return self._live.trajectory()

    def points(self) -> "Array":
        """The landmarks (n, 3) that the device holds, in the world of its poses."""
        return self._live.points()

    def close(self) -> None:
        """Wait for the last correction, and write the run folder if there is one."""
        self._live.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._live.close(at_once=kind is not None)


def _abandon(live: "LiveSession") -> None:
    """Save a session that was never closed. The collector may call this in one of its threads."""
    if threading.current_thread() is threading.main_thread():
        live.close(at_once=True)
    else:
        threading.Thread(target=live.close, args=[True], daemon=False).start()
