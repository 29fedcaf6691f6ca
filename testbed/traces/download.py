"""Fetches the published traces, which are not shipped, checks their hashes and caches them."""

import gzip
import hashlib
import io
import os
import re
import sys
import time
import zipfile
import zlib
from pathlib import Path

from testbed.errors import InputError, RunError
from testbed.system.paths import give_to_user, make_folder
from testbed.text.files import writing
from testbed.traces.published import DOWNLOADS, Download

_MAX_BYTES = 4 << 20  # the largest has 2,965,847
_SILENCE_S, _DEADLINE_S = 20, 120


FILE_OF_NAME = {name: file for each in DOWNLOADS for name, file in each.file_of_name.items()}


def download_of(name: str) -> Download | None:
    """The download that holds the trace of this name or file name."""
    for download in DOWNLOADS:
        if name in download.file_of_name or name in download.file_of_name.values():
            return download
    return None


def fetch(download: Download, folder: Path) -> None:
    """Put the traces of one download into `folder`, from the web."""
    import http.client

    url = download.url
    try:
        data = _receive(download, url)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise RunError(
            f"cannot fetch {download.title} from {url}: {getattr(error, 'reason', error)}. "
            f"With a copy of {Path(download.file).name}, run `adaptslam trace fetch --archive FILE`"
        ) from error
    if (found := hashlib.sha256(data).hexdigest()) != download.sha256:
        raise RunError(
            f"{url} is not the expected file, and was not used: "
            f"its SHA-256 is {found}, not {download.sha256}"
        )
    _unpack(download, data, folder)


def take_copy(copy: Path, folder: Path) -> Download:
    """Put the traces of a local copy into `folder`. It is recognised by its hash."""
    try:
        with (gzip.open if copy.suffix == ".gz" else open)(copy, "rb") as file:
            data = file.read(_MAX_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{copy}: cannot be read: {cause}") from error
    found = hashlib.sha256(data).hexdigest()
    for download in DOWNLOADS:
        if found in (download.sha256, download.member_sha256):
            _unpack(download, data, folder)
            return download
    raise RunError(
        f"{copy} was not used: its SHA-256, {found}, is that of no published trace. "
        "`adaptslam trace add` takes any other trace"
    )


def write_atomically(path: Path, data: bytes) -> Path:
    """Write a file so that other processes see all of it or none."""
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
    files = download.file_of_name.values()
    if not data.startswith(b"PK"):
        write_atomically(folder / next(iter(files)), data)
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for file in files:
            if (member := download.member or file) in archive.namelist():
                write_atomically(folder / file, archive.read(member))


def _receive(download: Download, url: str) -> bytes:
    import urllib.request  # With TLS it takes memory that a device needs.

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
