"""Fetches published traces into the cache, and checks them by their hashes."""

import hashlib
import http.client
import io
import os
import re
import sys
import time
import urllib.request
import zipfile
from pathlib import Path

from testbed.errors import InputError, RunError
from testbed.system.paths import give_to_user, make_folder
from testbed.text.files import writing
from testbed.traces import published
from testbed.traces.published import Download

_MAX_BYTES = 4 << 20  # the largest has 1,005,225
_SILENCE_S, _DEADLINE_S = 20, 120


def fetch(download: Download, folder: Path) -> None:
    """Put the traces of one download into `folder`, from the web."""
    url = download.url
    try:
        data = _receive(download, url)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise RunError(
            f"cannot fetch {download.title} from {url}: {getattr(error, 'reason', error)}. "
            f"With a copy of {download.file}, run `adaptslam trace fetch --archive FILE`"
        ) from error
    if (found := hashlib.sha256(data).hexdigest()) != download.sha256:
        raise RunError(
            f"{url} is not the expected file, and was not used: "
            f"its SHA-256 is {found}, not {download.sha256}"
        )
    _unpack(download, data, folder)


def take_copy(copy: Path, folder: Path) -> Download:
    """The same from a local copy, which is known by its hash whatever its name."""
    try:
        with open(copy, "rb") as file:
            data = file.read(_MAX_BYTES)
    except OSError as error:
        raise InputError(f"{copy}: cannot be read: {error.strerror}") from error
    found = hashlib.sha256(data).hexdigest()
    for download in published.DOWNLOADS:
        if download.sha256 == found:
            _unpack(download, data, folder)
            return download
    files = ", ".join(download.file for download in published.DOWNLOADS)
    raise RunError(
        f"{copy} was not used: its SHA-256, {found}, is that of none of {files}. "
        "`adaptslam trace add` takes any other trace"
    )


def write_atomically(path: Path, data: bytes) -> Path:
    """Other runs see the whole file or none of it."""
    partial = make_folder(path.parent) / f".{path.name}.{os.getpid()}"
    try:
        with writing(path):
            with open(partial, "xb") as file:
                file.write(data)
            give_to_user(partial)
            return partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _unpack(download: Download, data: bytes, folder: Path) -> None:
    if not download.file.endswith(".zip"):
        write_atomically(folder / download.file, data)
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in sorted(set(archive.namelist()) & set(download.file_of_name.values())):
            write_atomically(folder / name, archive.read(name))


def _receive(download: Download, url: str) -> bytes:
    if not re.match("https?://", url):
        raise ValueError("it is not an http or https address")
    print(f"Downloading {download.title} ({download.credit}) from {url}", file=sys.stderr)
    data, deadline_s = b"", time.monotonic() + _DEADLINE_S
    with urllib.request.urlopen(url, timeout=_SILENCE_S) as response:
        while piece := response.read1(1 << 16):
            data += piece
            if len(data) > _MAX_BYTES:
                raise ValueError(f"it is larger than the limit of {_MAX_BYTES >> 20} MiB")
            if time.monotonic() > deadline_s:
                raise TimeoutError(f"it took over {_DEADLINE_S} s")
    return data
