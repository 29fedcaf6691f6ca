"""Unpacks zip and tar archives into the cache, once, so that a dataset opens as downloaded."""

import hashlib
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from testbed.errors import InputError, RunError
from testbed.sequences.unknown import what_it_is
from testbed.system.paths import cache_dir, give_to_user, make_folder
from testbed.system.progress import say

_SUFFIX = re.compile(r"\.(zip|tar|tgz|tbz2?|txz|tar\.(gz|bz2|xz))$", re.IGNORECASE)
# Datasets that come in several archives: those that are unpacked with one, if they lie beside it.
_COMPANIONS = {
    r"(.*)_drive_\d+_(sync|extract)": (r"\1_calib",),  # raw KITTI
    r"(.*_drive_\d+)_sync": (r"\1_extract",),
    r"(data_odometry)_(gray|color)": (r"\1_calib", r"\1_poses"),
    r"(.*)_mono": (r"\1_rgbd", r"\1_stereo", r"\1_imu"),  # ETH3D
    r"(.*)image_left": (r"\1image_right", r"\1depth_left"),  # TartanAir
    r"(.*)image_lcam_front": (r"\1image_rcam_front", r"\1depth_lcam_front"),
}
_SPARE_BYTES = 256 << 20  # left free on the disk, for the run's results
_MAX_FILES = 2_000_000


def is_archive(path: Path) -> bool:
    """Whether a path is a file that is named as a zip or tar archive."""
    return bool(_SUFFIX.search(path.name)) and path.is_file()


def unpacked(archive: Path) -> Path:
    """The folder with an archive's files, which is named after it."""
    stem = _SUFFIX.sub("", archive.name) or "archive"
    others = (
        archive.with_name(found.expand(name) + ".zip")
        for pattern, names in _COMPANIONS.items()
        if (found := re.fullmatch(pattern, stem))
        for name in names
    )
    parts = [archive, *filter(Path.is_file, others)]
    identity = [(str(x.resolve()), x.stat().st_size, x.stat().st_mtime_ns) for x in parts]
    store = make_folder(cache_dir() / "unpacked")
    folder = store / hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
    if not folder.is_dir():
        # Runs that start together each unpack their own copy, and the first to finish is kept.
        with tempfile.TemporaryDirectory(prefix="partial-", dir=store) as partial:
            for part in parts:
                say(f"Unpacking {part} into {folder}")
                _unpack(part, make_folder(Path(partial, "whole", stem)))
            try:
                Path(partial, "whole").rename(folder)
            except OSError:
                if not folder.is_dir():
                    raise
        give_to_user(folder)
    return folder / stem


def _unpack(archive: Path, folder: Path) -> None:
    try:
        for count, (name, size, content) in enumerate(_files(archive)):
            parts = PurePosixPath(name.replace("\\", "/").lstrip("/")).parts
            if ".." in parts or count >= _MAX_FILES:
                cause = (
                    f"{name[:80]!r} lies outside it" if ".." in parts else "it has too many files"
                )
                raise InputError(f"{archive}: is not unpacked, as {cause}")
            if "__MACOSX" in parts:
                continue
            if size > shutil.disk_usage(folder).free - _SPARE_BYTES:
                raise RunError(
                    f"{archive}: there is no room to unpack it in {cache_dir()}; "
                    "set XDG_CACHE_HOME to a folder that has some"
                )
            (path := folder.joinpath(*parts)).parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                shutil.copyfileobj(content, file)
    except RunError:
        raise
    except Exception as error:  # each codec has errors of its own
        what = what_it_is(archive) or "is cut short, damaged or encrypted; download it again"
        raise InputError(f"{archive}: cannot be unpacked: it {what}") from error


def _files(archive: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    """The name, size and content of each plain file. Links, which could lead outside, are left."""
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for info in (
                each for each in zipped.infolist() if not each.filename.endswith(("/", "\\"))
            ):
                with zipped.open(info) as content:
                    yield info.filename, info.file_size, content
        return
    with tarfile.open(archive) as tar:
        for member in tar:
            if (member.isfile() or member.islnk()) and (stored := tar.extractfile(member)):
                yield member.name, member.size, stored
        # `tarfile` takes a cut between two files for the end, which is a block of zeros.
        tar.fileobj.seek(tar.offset)
        if tar.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError
