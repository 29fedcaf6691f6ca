"""The Git commit of the code that is running."""

import functools
import os
import subprocess
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).resolve().parents[2]
_TIMEOUT_S = 10.0


@functools.cache
def running_commit() -> str | None:
    """This package's commit at the first call. Call it early, as the clone may change later."""
    return source_commit(_ROOT)


def source_commit(root: Path) -> str | None:
    """The commit that is checked out in `root`, with "-dirty" if a tracked file differs from it.

    None unless `root` is the top of a clone that tracks the code. An installed copy has no
    commit, whatever repository it lies in.
    """
    # A clone has the packaging beside the code; a copy in someone's project has not.
    ours = ["testbed/__init__.py", "scripts/run_experiment.sh"]
    if not (root / ".git").exists() or _git(root, "ls-files", "--error-unmatch", *ours) is None:
        return None
    commit = _git(root, "rev-parse", "--verify", "HEAD")
    changes = _git(root, "status", "--porcelain", "--untracked-files=no")
    if commit is None or changes is None:
        return None
    return f"{commit}-dirty" if changes else commit


def _git(root: Path, *arguments: str) -> str | None:
    """Git's output, or None if it fails. Nothing is written to the clone."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    identity: dict[str, Any] = {}
    try:
        # Git refuses another user's clone, whose settings can name commands to run.
        if os.geteuid() == 0 and (owner := root.stat()).st_uid != 0:
            identity = {"user": owner.st_uid, "group": owner.st_gid, "extra_groups": []}
            environment = {"PATH": os.environ.get("PATH", os.defpath)}
        return subprocess.run(
            ["git", "--no-optional-locks", *arguments],
            cwd=root,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
            check=True,
            **identity,
        ).stdout.strip()
    except (OSError, subprocess.SubprocessError):
        return None
