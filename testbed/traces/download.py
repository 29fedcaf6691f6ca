"""The published traces, whose licences forbid shipping: fetched, checked by hash and cached."""

import hashlib
import http.client
import io
import os
import re
import sys
import time
import urllib.request
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from testbed.errors import InputError, RunError
from testbed.system.paths import give_to_user, make_folder
from testbed.text.files import writing

_MAX_BYTES = 4 << 20  # the largest has 1,005,225
_SILENCE_S, _DEADLINE_S = 20, 120


@dataclass(frozen=True)
class Download:
    """One file on the web, which is a trace or a zip archive of traces."""

    group: str  # what `trace fetch` calls it, with the others of its source
    title: str
    credit: str
    format: str
    file: str
    sha256: str
    file_of_name: Mapping[str, str]
    address: str  # "{}" stands for the file
    mirror_variable: str  # replaces the address up to "/{}"; the hash still has to match

    @property
    def url(self) -> str:
        mirror = os.environ.get(self.mirror_variable)
        if not mirror:
            return self.address.format(self.file)
        return f"{mirror.rstrip('/')}/{self.file}" if "{}" in self.address else mirror


_LOGS_OF_MODE = {"bicycle": 2, "bus": 11, "car": 8, "foot": 8, "train": 3, "tram": 8}
_GHENT = Download(
    group="ghent",
    title="the Ghent 4G traces",
    credit="van der Hooft et al., IEEE Communications Letters 20(11), 2016",
    format="ghent",
    file="logs_all.zip",
    sha256="1e5a6d0d2720341baaf5843a1e9962e5e5299746e71034255e2ecd2135d09732",
    file_of_name={
        f"{mode}{number}": f"report_{mode}_{number:04d}.log"
        for mode, count in _LOGS_OF_MODE.items()
        for number in range(1, count + 1)
    },
    address="https://users.ugent.be/~jvdrhoof/dataset-4g/logs/logs_all.zip",
    mirror_variable="ADAPTSLAM_GHENT_URL",
)

_MAHIMAHI_COMMIT = "ae477d437615b972217498ba52be07db17a15618"
_SHA256_OF_UPLINK = {
    "ATT-LTE-driving-2016": "ebb3d53674b77be4ed920ad91c4513a496e04e30da839e2ca8a627cb7269071e",
    "TMobile-LTE-short": "1c0d1bf5417b07597724fd64afe676af3c1f337a4ccdde90106bf96b1bcf18b2",
    "TMobile-UMTS-driving": "f2dc7c8e57f4cf525fefaff2d68c18a9118fd1382ce9c240b1d324a2a60f8a65",
    "Verizon-EVDO-driving": "6055d60d234030035f59475dc1d39d99e7c2817b9fa5d485f1f0710b1aae2075",
    "Verizon-LTE-short": "f6cd9049f58d70f12545772a3482ded085b6d50f06a2f4ff4afcfb6fe7976dcc",
}
_UPLINKS = [
    Download(
        group="uplinks",
        title=f"the uplink {name}",
        credit="Winstein, Sivaraman and Balakrishnan, NSDI 2013",
        format="mahimahi",
        file=f"{name}.up",
        sha256=sha256,
        file_of_name={name: f"{name}.up"},
        address=f"https://raw.githubusercontent.com/ravinet/mahimahi/{_MAHIMAHI_COMMIT}/traces/{{}}",
        mirror_variable="ADAPTSLAM_MAHIMAHI_URL",
    )
    for name, sha256 in _SHA256_OF_UPLINK.items()
]

DOWNLOADS = [_GHENT, *_UPLINKS]
FILE_OF_NAME = {name: file for each in DOWNLOADS for name, file in each.file_of_name.items()}


def download_of(name: str) -> Download | None:
    """The download that holds the trace of this name or file name."""
    for download in DOWNLOADS:
        if name in download.file_of_name or name in download.file_of_name.values():
            return download
    return None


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
    """Put the traces of a local copy into `folder`. It is recognised by its hash."""
    try:
        with open(copy, "rb") as file:
            data = file.read(_MAX_BYTES)
    except OSError as error:
        raise InputError(f"{copy}: cannot be read: {error.strerror}") from error
    found = hashlib.sha256(data).hexdigest()
    for download in DOWNLOADS:
        if download.sha256 == found:
            _unpack(download, data, folder)
            return download
    files = ", ".join(download.file for download in DOWNLOADS)
    raise RunError(
        f"{copy} was not used: its SHA-256, {found}, is that of none of {files}. "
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
