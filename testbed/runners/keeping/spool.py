"""A nameless file for what a run must keep but need not hold in memory."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO


class Spool:
    """It lies on the disk of the results, since /tmp is often memory, and goes with its process.

    What cannot be written stays in memory: a full disk is reported by the results themselves.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._size = folder, 0
        self._file: IO[bytes] | None = None

    def store(self, data: bytes) -> Callable[[], bytes]:
        """Put bytes away; returns what fetches them."""
        offset, size = self._size, len(data)
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            is_written = os.pwrite(self._file.fileno(), data, offset) == size
        except OSError:
            is_written = False
        if self._file is None or not is_written:
            return lambda: data
        self._size, file = offset + size, self._file
        return lambda: os.pread(file.fileno(), size, offset)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
