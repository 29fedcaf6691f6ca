"""Finds each file's role in a user's recording by its name, and lists the unused ones."""

import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from testbed.errors import InputError
from testbed.sequences.bags.bag import BAG_SUFFIXES
from testbed.sequences.images import DEPTH_SUFFIXES, IMAGE_SUFFIXES, files_in
from testbed.sequences.layouts.own_frames import split_by_role
from testbed.sequences.recording import TABLE_SUFFIXES, looks_relevant, not_used
from testbed.sequences.video import VIDEO_SUFFIXES
from testbed.sequences.views import is_aligned, prefer_aligned
from testbed.text.files import read_table

# For each role, patterns of a table's name in order of preference. The video's name may stand
# before them, and for other roles than times any words may.
_TABLES = {
    "frame times": (
        "times",
        "(frame|image|img|cam0?|camera|video|rgb|color|left)s?_?(times|time_?stamps?|stamps|ts)",
        "time_?stamps?",
        "frames|images",
        "movie_metadata",
    ),
    "right times": ("right(_?(times|time_?stamps?))?",),
    "depth times": ("depth(_?(times|time_?stamps?))?",),
    "IMU": ("imu0?", "gyro_?accel|accel_?gyro|imu_?(data|raw|log)|inertial"),
    "gyroscope": ("gyro?(scope)?(_?data)?", "gyroscope_?uncalibrated"),
    "accelerometer": (
        "total_?acceleration",
        "(?<!linear_)acc(el?|eleration|elerometer)?(_?data)?",
        "accelerometer_?uncalibrated",
    ),
    "ground truth": ("groundtruth", "ground_truth|gt|truth|mocap"),
}
_NOT_ALSO = {  # the roles whose tables may seem to fit another
    "frame times": ("right times", "depth times"),
    "gyroscope": ("IMU",),
    "accelerometer": ("IMU",),
}
_HEADER_BYTES = 1000  # no larger table is a header alone
_FOLDERS = {
    "left": (".", "images", "frames", "rgb", "color", "left", "cam0", "camera", "data", "img"),
    "right": ("right", "cam1", "images/right"),
    "depth": ("depth", "depths", "images/depth"),
}


class OwnFiles:
    """A recording's folder, or the folder of its video. Remembers which files were asked for."""

    def __init__(self, path: Path) -> None:
        self.folder = path.parent if path.is_file() else path
        self.given = path if path.is_file() else None
        self.used: set[Path] = set()
        self._all_videos = files_in(self.folder, VIDEO_SUFFIXES)
        folders = (p for p in self.folder.iterdir() if p.is_dir() and not p.name.startswith("."))
        self._folders = {folder.name.lower(): folder for folder in sorted(folders)}

    def images(self, role: str) -> list[Path]:
        """The `left`, `right` or `depth` images: in a folder for them, or so named among others."""
        if role == "left" and self.given:
            return []
        suffixes = DEPTH_SUFFIXES if role == "depth" else IMAGE_SUFFIXES
        names = (*_FOLDERS[role], "images/left") if role == "left" else _FOLDERS[role]
        if role == "depth":
            aligned = [name for name in self._folders if "depth" in name and is_aligned(name)]
            names = (*(x for x in aligned if files_in(self._folder(x), suffixes)),) or names
        paths = max((files_in(self._folder(name), suffixes) for name in names), key=len)
        if role == "left":
            return split_by_role(paths)["left"]
        if not paths and (left := self.images("left")):
            paths = split_by_role(files_in(left[0].parent, suffixes))[role]
        return prefer_aligned(paths) if role == "depth" else paths

    def times_of(self, role: str, images: list[Path]) -> Path | None:
        """The table of the `right` or `depth` images' times. Aligned depth may have its own."""
        folder = images[0].parent
        if is_aligned(folder):
            own = self.named(_plain_name(folder))
            if own or any(name in self._folders for name in _FOLDERS[role]):
                return own
        return self.table(f"{role} times")

    def videos(self, role: str) -> list[Path]:
        """The `left` or `right` videos, in the folder or in the one for the camera."""
        videos = self._all_videos or files_in(self._folder("camera"), VIDEO_SUFFIXES)
        if role == "left" and self.given:
            return [self.given]
        return split_by_role(videos)[role]

    def table(self, role: str) -> Path | None:
        """The table whose name fits a role best. Refuses a tie."""
        found = self._candidates(role)
        if len(found) > 1:
            raise InputError(
                f"{self.folder}: both {found[0].name} and {found[1].name} may hold the {role}; "
                "keep one"
            )
        return found[0] if found else None

    def has_imu(self) -> bool:
        """Whether there is a table of the IMU or of one of its sensors."""
        return any(map(self._candidates, ("IMU", "gyroscope", "accelerometer")))

    def named(self, *names: str) -> Path | None:
        """The first table of one of the names, in lower case and without a suffix."""
        found = (path for name in names for path in self._tables if _plain_name(path) == name)
        if path := next(found, None):
            self.used.add(path)
        return path

    def unused(self, frames: Path) -> list[str]:
        """A warning that names the files that look relevant and are not used."""
        for role in _TABLES:
            self._candidates(role)
        self.named("accelerometeruncalibrated")  # stands in for one that lacks gravity
        unused = set(filter(_has_rows, filter(looks_relevant, self._tables)))
        if not self.given:
            roles = [self.images(role) for role in ("right", "depth")]
            self.used |= {frames, frames.parent, *(paths[0].parent for paths in roles if paths)}
            unused |= {*self.videos("left"), *files_in(self.folder, BAG_SUFFIXES)}
            unused |= set(filter(_holds_images, self._folders.values()))
        advice = ". Files are known by names such as times.txt, imu.csv and groundtruth.txt"
        return not_used(self.folder, unused - self.used, advice)

    def _folder(self, name: str) -> Path:
        return self._folders.get(name, self.folder / name)

    def _candidates(self, role: str) -> list[Path]:
        others = {path for other in _NOT_ALSO.get(role, ()) for path in self._candidates(other)}
        if (self.folder / "cameras.txt").is_file():  # COLMAP's, of poses
            others |= {self.folder / "images.txt", self.folder / "frames.txt"}
        ranks = {
            path: x for path in self._tables if path not in others and (x := self._rank(path, role))
        }
        if len(ranks) > 1:  # loggers leave an empty table for each sensor that was off
            ranks = {path: x for path, x in ranks.items() if _has_rows(path)} or ranks
        best = [path for path, each in ranks.items() if each == min(ranks.values())]
        self.used.update(best)
        return best

    def _rank(self, path: Path, role: str) -> tuple[int, int, bool] | None:
        """How well a name fits a role, lower being better: the video's own, plain, any other."""
        name = _plain_name(path)
        for number, pattern in enumerate(_TABLES[role]):
            if found := re.fullmatch(rf"(.*_)??(?:{pattern})", name):
                place = 1 if not found[1] else 0 if name.startswith(tuple(self._stems)) else 2
                if place < 2 or not role.endswith("times"):
                    return place, number, ".txt" not in path.suffixes
        return None

    @cached_property
    def _stems(self) -> list[str]:
        return [_plain_name(video) for video in self.videos("left")]

    @cached_property
    def _tables(self) -> list[Path]:
        """The folder's tables and those in one named after the video, but for other videos'."""
        own = [x for name, x in self._folders.items() if any(s.endswith(name) for s in self._stems)]
        own = [folder for folder in own if folder.name.lower() not in _FOLDERS["left"]]
        paths = [path for each in (self.folder, *own) for path in files_in(each, TABLE_SUFFIXES)]
        stems = sorted(map(_plain_name, self._all_videos), key=len, reverse=True)

        def is_ours(path: Path) -> bool:
            owner = next((stem for stem in stems if _plain_name(path).startswith(f"{stem}_")), None)
            return not self.given or owner is None or owner in self._stems

        return [path for path in paths if path.is_file() and is_ours(path)]


def _plain_name(path: Path) -> str:
    return re.sub(r"[ .-]", "_", Path(path.name.removesuffix(".gz")).stem.lower())


def _has_rows(table: Path) -> bool:
    with suppress(InputError):
        return table.stat().st_size > _HEADER_BYTES or bool(read_table(table).rows)
    return False


def _holds_images(folder: Path) -> bool:
    try:
        return len(files_in(folder, IMAGE_SUFFIXES)) > 1
    except OSError:
        return False
