"""Reads and decodes a device's recording in a process that is outside the device's limits.

A real camera delivers pixels, not files. The device is sent the rig, the frames' times and the
IMU's samples. It asks for frames by number, a few ahead, and copies each out of shared memory, as
it would out of a driver's buffer.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import TYPE_CHECKING, Any

from netem import processes
from testbed.errors import RunError
from testbed.system.failures import describe_failure

if TYPE_CHECKING:
    from slam_core.arrays import Array

_VARIABLE = "ADAPTSLAM_CAMERA_FDS"
_BUFFERS = 8  # more than the camera's queue holds, so that a drop seldom skips past them all
_IMAGE_STRIDE_BYTES = 2**32  # The shared file is sparse, so only the images take memory.


@contextmanager
def started_camera(config: Path, number: int) -> Iterator[dict[str, Any]]:
    """The camera of a run's device. Yields the `Popen` options that connect the device to it."""
    with ExitStack() as stack:
        ours, theirs = map(stack.enter_context, Pipe())
        stack.callback(os.close, memory := os.memfd_create("camera"))
        command = processes.python_module(__name__, config, number, ours.fileno(), memory)
        quiet = dict.fromkeys(("stdin", "stdout"), subprocess.DEVNULL)
        camera = processes.spawn(command, pass_fds=[ours.fileno(), memory], **quiet)
        stack.callback(processes.kill, camera)
        ours.close()  # so that the device notices if the camera dies
        yield {
            "pass_fds": [theirs.fileno(), memory],
            "env": os.environ | {_VARIABLE: f"{theirs.fileno()} {memory}"},
        }


def _offset(frame: int, side: int) -> int:
    return (2 * (frame % _BUFFERS) + side) * _IMAGE_STRIDE_BYTES


class CameraClient:
    """The device's end. It plays like a `Sequence` whose frames are asked for in rising order."""

    def __init__(self, connection: Connection, memory: int) -> None:
        self._connection, self._memory = connection, memory
        self._asked, self._answered, self._layouts = 0, -1, [None, None]
        self.rig, self.times_s, self.imu = self._receive()
        self._ask_from(0)
        connection.poll(None)  # The camera has started once its first frame is there.

    @classmethod
    def inherited(cls) -> "CameraClient | None":
        """The camera that this process was started with, if any."""
        if not (numbers := os.environ.pop(_VARIABLE, "").split()):
            return None
        return cls(Connection(int(numbers[0])), int(numbers[1]))

    def image(self, index: int) -> "Array | None":
        """The first camera's image."""
        return self._copy(index, 0)

    def second(self, index: int) -> "Array | None":
        """The right camera's image, or depth."""
        return self._copy(index, 1)

    def _receive(self) -> Any:
        try:
            answer = self._connection.recv()
        except (EOFError, OSError):
            raise RunError("the process that reads the recording has ended") from None
        if isinstance(answer, str):
            raise RunError(f"the recording cannot be read: {answer}")
        return answer

    def _ask_from(self, frame: int) -> None:
        end = min(frame + _BUFFERS, len(self.times_s))
        with suppress(OSError):  # `_receive` reports a camera that has ended.
            self._connection.send((max(frame, self._asked), end))
        self._asked = end

    def _copy(self, frame: int, side: int) -> "Array | None":
        import numpy as np

        if self._answered != frame:
            self._ask_from(frame)
        while self._answered != frame:
            self._answered, self._layouts = self._receive()
        if (layout := self._layouts[side]) is None:
            return None
        image = np.empty(*layout)
        os.preadv(self._memory, [image.data], _offset(frame, side))
        return image


def main() -> None:
    """Serve one device. The arguments are those that `started_camera` gives."""
    from testbed.system.threads import use_one_thread

    use_one_thread()
    from testbed.runners.inputs import open_device_sequence
    from testbed.settings.file import load_settings

    number, socket, memory = map(int, sys.argv[2:])
    with Connection(socket) as connection, suppress(EOFError, ConnectionError):
        try:
            settings = load_settings(Path(sys.argv[1]), {}).of_device(number)
            sequence = open_device_sequence(settings, playback_only=True)
            connection.send((sequence.rig, sequence.times_s[: settings.frames], sequence.imu))
            while True:
                for frame in range(*connection.recv()):
                    images = sequence.image(frame), sequence.second(frame)
                    for side, image in enumerate(images):
                        if image is not None:
                            os.pwrite(memory, image.tobytes(), _offset(frame, side))
                    layouts = [None if x is None else (x.shape, x.dtype.str) for x in images]
                    connection.send((frame, layouts))
        except Exception as error:
            connection.send(describe_failure(error))
