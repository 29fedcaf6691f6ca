"""The write-ahead log of an edge's map: the records that it took in since its last checkpoint.

A device evicts keyframes that it has sent, so a killed edge cannot ask for them again.
"""

import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.protocol import payloads

if TYPE_CHECKING:
    from slam_edge.atlas import Atlas
    from slam_edge.mapping.global_map import Device

WRITE_AHEAD_LOG = "state.log"

_FRAME = struct.Struct("<II")  # the length and the CRC-32 of the header and the plain payload
_HEADER = struct.Struct("<I?")  # the device's index in the atlas; a keyframe, or else IMU samples


class WriteAheadLog:
    """Records in the order of their arrival, with no gap. The caller holds the atlas's lock."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / WRITE_AHEAD_LOG
        self._has_gap = False  # a write failed, so nothing may follow before the next checkpoint

    def append(self, device: "Device", record: payloads.KeyframeMessage | Array) -> None:
        """Hand a record to the operating system, where it outlives this process."""
        if self._has_gap:
            return
        if isinstance(record, payloads.KeyframeMessage):
            body = _HEADER.pack(device.index, True) + payloads.encode_keyframe(record)
        else:
            body = _HEADER.pack(device.index, False) + payloads.encode_imu(record)
        try:
            with self._path.open("ab") as file:
                file.write(_FRAME.pack(len(body), zlib.crc32(body)) + body)
        except OSError:
            self._has_gap = True

    def replay(self, atlas: "Atlas") -> None:
        """Add the records to the atlas of the last checkpoint, and end the log at a torn one."""
        from slam_edge.persistence.state import replay

        end = 0
        with suppress(FileNotFoundError):
            data = self._path.read_bytes()
            with suppress(struct.error, IndexError, MessageError):
                while True:
                    length, checksum = _FRAME.unpack_from(data, end)
                    body = data[end + _FRAME.size : end + _FRAME.size + length]
                    if zlib.crc32(body) != checksum:
                        break
                    device, is_keyframe = _HEADER.unpack_from(body)
                    decode = payloads.decode_keyframe if is_keyframe else payloads.decode_imu
                    replay(atlas, atlas.devices[device], decode(body[_HEADER.size :]))
                    end += _FRAME.size + length
            os.truncate(self._path, end)

    def clear(self) -> None:
        """Call once a checkpoint holds all the records."""
        self._path.unlink(missing_ok=True)
        self._has_gap = False
