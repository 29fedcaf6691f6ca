"""Slow work that a runner schedules: in a thread of its own, or in turn on a virtual clock."""

from typing import Protocol


class Job(Protocol):
    """Jobs talk to each other only through queues and flags."""

    finished: bool

    @property
    def due_s(self) -> float:
        """When `work` next has something to do."""

    def work(self, now_s: float) -> None:
        """Do what is due."""
