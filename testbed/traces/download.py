"""Fetches the Ghent 4G logs, which have no known licence and so are not shipped."""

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

from testbed.errors import RunError
from testbed.system.paths import give_to_user, make_folder

URL = "https://users.ugent.be/~jvdrhoof/dataset-4g/logs/logs_all.zip"
SHA256 = "1e5a6d0d2720341baaf5843a1e9962e5e5299746e71034255e2ecd2135d09732"
URL_VARIABLE = "ADAPTSLAM_GHENT_URL"  # a mirror; the hash still has to match
CREDIT = "van der Hooft et al., IEEE Communications Letters 20(11), 2016"

_LOGS_OF_MODE = {"bicycle": 2, "bus": 11, "car": 8, "foot": 8, "train": 3, "tram": 8}
FILE_OF_NAME = {
    f"{mode}{number}": f"report_{mode}_{number:04d}.log"
    for mode, count in _LOGS_OF_MODE.items()
    for number in range(1, count + 1)
}
_MAX_BYTES = 4 << 20  # the archive has 392,823
_SILENCE_S, _DEADLINE_S = 20, 120


def fetch(folder: Path, archive: Path | None = None) -> list[Path]:
    """Unpack every log into `folder`, from the web or from a copy of the archive."""
    source = str(archive or os.environ.get(URL_VARIABLE) or URL)
    try:
        data = _read(archive) if archive else _download(source)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise RunError(
            f"cannot fetch the Ghent traces from {source}: {getattr(error, 'reason', error)}. "
            "With a copy of logs_all.zip, run `adaptslam trace fetch --archive FILE`"
        ) from error
    if (found := hashlib.sha256(data).hexdigest()) != SHA256:
        raise RunError(
            f"{source} is not the expected archive, and was not used: "
            f"its SHA-256 is {found}, not {SHA256}"
        )
    with zipfile.ZipFile(io.BytesIO(data)) as logs:
        names = sorted(set(logs.namelist()) & set(FILE_OF_NAME.values()))
        return [write_atomically(folder / name, logs.read(name)) for name in names]


def write_atomically(path: Path, data: bytes) -> Path:
    """Other runs see the whole file or none of it."""
    partial = make_folder(path.parent) / f".{path.name}.{os.getpid()}"
    try:
        with open(partial, "xb") as file:
            file.write(data)
        give_to_user(partial)
        return partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _read(archive: Path) -> bytes:
    with open(archive, "rb") as file:
        return file.read(_MAX_BYTES)


def _download(url: str) -> bytes:
    if not re.match("https?://", url):
        raise ValueError("it is not an http or https address")
    print(f"Downloading the Ghent 4G traces ({CREDIT}) from {url}", file=sys.stderr)
    data, deadline_s = b"", time.monotonic() + _DEADLINE_S
    with urllib.request.urlopen(url, timeout=_SILENCE_S) as response:
        while piece := response.read1(1 << 16):
            data += piece
            if len(data) > _MAX_BYTES:
                raise ValueError(f"it is larger than the limit of {_MAX_BYTES >> 20} MiB")
            if time.monotonic() > deadline_s:
                raise TimeoutError(f"it took over {_DEADLINE_S} s")
    return data
