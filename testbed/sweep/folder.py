"""A sweep's folder: the plan, and for each run its folder, its log and how it ended."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from testbed.errors import InputError
from testbed.results.folder import check_folder_is_writable, locked, write_json
from testbed.sweep.plan import Plan
from testbed.system.paths import give_to_user, make_folder

PLAN_FILE = "sweep.json"


class Outcome(BaseModel):
    """Written last, so a run without one has not ended and starts afresh."""

    format: Literal[1] = 1
    status: Literal["complete", "failed"]
    error: str | None = None
    wall_s: float = 0.0
    host: str = ""


class SweepFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.runs = path, path / "runs"

    def plan(self) -> Plan:
        path = self.path / PLAN_FILE
        try:
            return Plan.model_validate_json(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        except ValidationError as error:
            fault = error.errors()[0]
            if fault["loc"] == ("format",):
                raise InputError(
                    f"{path}: has format {fault['input']}; upgrade adaptslam"
                ) from None
            place = ".".join(map(str, fault["loc"]))
            raise InputError(f"{path}: is damaged: {place} {fault['msg']}") from None

    def earlier_plan(self) -> Plan | None:
        """The plan of the sweep that was begun here, if one was."""
        return self.plan() if os.path.isfile(self.path / PLAN_FILE) else None

    def outcome(self, name: str) -> Outcome | None:
        """None if the run has not ended, or if its results were removed since."""
        try:
            outcome = Outcome.model_validate_json((self.runs / f"{name}.json").read_bytes())
        except (OSError, ValidationError):
            return None
        has_results = (self.runs / name / "summary.json").is_file()
        return outcome if has_results or outcome.status == "failed" else None

    def record(self, name: str, outcome: Outcome) -> None:
        write_json(self.runs / f"{name}.json", outcome.model_dump())

    def clear(self, name: str) -> None:
        """Remove what an earlier attempt at a run left."""
        (self.runs / f"{name}.json").unlink(missing_ok=True)
        if (self.runs / name).exists():
            shutil.rmtree(self.runs / name)

    def check_usable(self) -> None:
        check_folder_is_writable(self.path)
        if (self.path / PLAN_FILE).exists():
            self.plan()
        elif self.path.is_dir() and any(self.path.iterdir()):
            raise InputError(f"{self.path} is not empty and holds no sweep; name another --out")

    @contextmanager
    def claimed(self, plan: Plan) -> Iterator[None]:
        """Hold the folder against other sweeps, with `plan` as its plan."""
        with locked(make_folder(self.path)):
            write_json(self.path / PLAN_FILE, plan.model_dump())
            self.runs.mkdir(exist_ok=True)
            try:
                yield
            finally:
                give_to_user(self.path)
