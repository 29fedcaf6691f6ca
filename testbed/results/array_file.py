"""Reads and writes files of named arrays, as `numpy.savez` makes them."""

import os
import tokenize
import zipfile
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.results.folder import replacing

MOST_BYTES = 8 * 2**30  # of all arrays together, unpacked
_DAMAGE = (EOFError, ValueError, RuntimeError, SyntaxError, zipfile.BadZipFile, zlib.error)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write a file that is either whole or as it was, even after a power cut."""
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())


def read_arrays(path: Path, what: str, only: Collection[str] | None = None) -> dict[str, Array]:
    """A file's arrays by name. `what` says in an error what the file should have been."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            if (size := sum(each.file_size for each in members)) > MOST_BYTES:
                raise InputError(
                    f"{path}: holds {size / 2**30:.1f} GiB, and {what} may hold "
                    f"{MOST_BYTES / 2**30:g}"
                )
            names = {each.filename.removesuffix(".npy"): each for each in members}
            return {
                name: _read_array(archive, member)
                for name, member in names.items()
                if only is None or name in only
            }
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except MemoryError as error:
        raise InputError(f"{path}: does not fit into memory ({error})") from error
    except (*_DAMAGE, tokenize.TokenError) as error:
        raise InputError(f"{path}: not {what}, or one that is damaged ({error})") from error


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        file.read(1)  # The checksum is compared at the member's end.
    return array.astype(array.dtype.newbyteorder("="), copy=False)
