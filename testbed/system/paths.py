"""The cache folder and file ownership of the invoking user, also under sudo."""

import os
import pwd
from contextlib import suppress
from pathlib import Path

from slam_core.scratch import scratch_folder


def cache_dir() -> Path:
    """`adaptslam` in the invoking user's XDG cache, made if it is missing.

    For a user without a writable home, as in a container, it is the scratch folder.
    """
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if given.is_absolute():
        return make_folder(given / "adaptslam")
    user = sudo_user()
    with suppress(OSError, RuntimeError):  # RuntimeError: the user has no home at all
        folder = make_folder((Path(user.pw_dir) if user else Path.home()) / ".cache/adaptslam")
        if os.access(folder, os.W_OK) or any(folder.iterdir()):
            return folder
    return scratch_folder()


def make_folder(folder: Path) -> Path:
    """Make a folder and its missing parents. Those made here belong to the invoking user."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    if missing:
        give_to_user(missing[-1])
    return folder


def give_to_user(path: Path) -> None:
    """Under sudo, hand a file or a tree to the user who called sudo. Links are not followed."""
    if sudo_user() is None or not os.path.lexists(path):
        return
    owner = int(os.environ["SUDO_UID"]), int(os.environ.get("SUDO_GID", -1))
    entries = [str(path)]
    if not path.is_symlink():
        for parent, folders, files in os.walk(path):
            entries += [os.path.join(parent, name) for name in folders + files]
    for entry in entries:
        try:
            os.lchown(entry, *owner)
        except (FileNotFoundError, PermissionError):
            continue  # removed meanwhile, or on a file system without owners


def sudo_user() -> pwd.struct_passwd | None:
    uid = os.environ.get("SUDO_UID", "")
    if os.geteuid() != 0 or not uid.isdigit():
        return None
    try:
        return pwd.getpwuid(int(uid))
    except KeyError:  # a container may know the number alone
        return pwd.getpwuid(0)
