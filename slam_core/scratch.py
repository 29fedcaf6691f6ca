"""The folder for caches when neither the installation nor the user's home can be written."""

import os
import stat
import tempfile
from pathlib import Path


def scratch_folder() -> Path:
    """This user's folder under TMPDIR, made if it is missing.

    Compiled code is loaded from it, so one that another user could write to is an OSError.
    """
    folder = Path(tempfile.gettempdir(), f"adaptslam-{os.geteuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o022:
        raise PermissionError(f"{folder} is not this user's alone; remove it, or set TMPDIR")
    return folder
