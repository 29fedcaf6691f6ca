"""`adaptslam clean`: remove what a killed run left."""

import json
import sys
from typing import Annotated

import typer


def command(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list what was left.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Remove the cgroups of killed runs, and any process in them. Live runs are left alone."""
    from netem import cgroups, preflight
    from testbed.errors import RunError

    found = [str(group) for group in cgroups.find_leftovers()]
    if found and not dry_run and not preflight.check_root().ok:
        raise RunError(f"{len(found)} cgroup(s) of killed runs remain; use sudo to remove them")
    removed = [] if dry_run else cgroups.remove_leftovers()
    lines = [f"Would remove {g}" for g in found] if dry_run else [f"Removed {g}" for g in removed]
    print("\n".join(lines) or "Nothing was left.", file=sys.stderr)
    if as_json:
        print(json.dumps({"found": found, "removed": removed}))
