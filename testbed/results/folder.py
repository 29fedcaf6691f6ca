"""Makes a run's folder, and writes its CSV and JSON files."""

import csv
import errno
import fcntl
import itertools
import json
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from testbed.errors import InputError, RunError
from testbed.system.paths import give_to_user, make_folder

DEFAULT_PARENT = Path("results")


def check_folder_is_writable(folder: Path) -> None:
    """Refuse a results folder that could not be made or written in."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"cannot put results in {folder}: {nearest} is not a folder")
    if not os.access(nearest, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"cannot put results in {folder}: no permission to write in {nearest}")


def check_folder_is_free(out: str | None) -> None:
    """Refuse a results folder that holds anything, or that could not be made."""
    folder = Path(out) if out else DEFAULT_PARENT
    check_folder_is_writable(folder)
    if out and folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty; remove it, or name another folder with --out")


@contextmanager
def claimed_folder(out: str | None) -> Iterator[Path]:
    """The results folder, which no other run can take, and which is the user's afterwards."""
    check_folder_is_free(out)
    parent = Path(out) if out else DEFAULT_PARENT
    make_folder(parent)
    folder = parent if out else _new_dated_folder(parent)
    try:
        (folder / "config.toml").touch(exist_ok=False)
    except FileExistsError:
        raise InputError(f"another run has just taken {folder}") from None
    try:
        give_to_user(folder)
        with locked(folder):
            yield folder
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):  # which rarely name their file
            raise _cannot_write(error.filename or folder, error) from error
        raise
    finally:
        give_to_user(folder)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a results folder, until the process ends at most. Refuses one that is held."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: a run is still going on there") from None
        except OSError:
            pass  # Some network file systems cannot lock a folder.
        yield
    finally:
        os.close(descriptor)


def _new_dated_folder(parent: Path) -> Path:
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for number in itertools.count(1):
        folder = parent / (stamp if number == 1 else f"{stamp}_{number}")
        try:
            folder.mkdir()
            break
        except FileExistsError:
            continue
    return folder


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` atomically at the end of the block."""
    partial = path.with_stem(f"{path.stem}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise _cannot_write(path, error) from error


@contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    """A text file to write, which takes the place of `path` only once it is whole."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield file


def write_text(path: Path, text: str) -> None:
    """Write a file atomically."""
    with writing(path) as file:
        file.write(text)


def append_bytes(path: Path, data: bytes) -> None:
    """Add all of the data to a file, or none of it."""
    size = None
    try:
        path.parent.mkdir(exist_ok=True)
        with path.open("ab") as file:
            size = file.tell()
            file.write(data)
    except OSError as error:
        if size is not None:
            with suppress(OSError):
                os.truncate(path, size)
        raise _cannot_write(path, error) from error


def _cannot_write(path: Path, error: OSError) -> RunError:
    return RunError(f"cannot write {path}: {error.strerror or error}")


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write the given columns atomically. None is an empty cell, and floats keep six decimals."""
    with writing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row[column]) for column in columns] for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return int(value)
    return f"{value:.6f}".rstrip("0").removesuffix(".") if isinstance(value, float) else value


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    return json.dumps(plain(value), indent=indent, allow_nan=False)


def plain(value: Any) -> Any:
    """The value in JSON's types."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, value: Any) -> None:
    """Write strict JSON atomically."""
    write_text(path, to_json(value, indent=2) + "\n")
