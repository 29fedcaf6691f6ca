"""Calls a policy, and turns each of its mistakes into a message that names it."""

import operator
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from numbers import Real
from typing import TYPE_CHECKING

from slam_core.plugins import PluginError, blaming
from slam_device.uplink.policy import Action, Drop, Policy, Send, Sleep, WindowState

if TYPE_CHECKING:
    from slam_core.selection import Graph


class CheckedPolicy:
    """Its answers are well formed, and hold plain numbers."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._name = f"the policy {type(policy).__name__}"

    def fault(self, what: str) -> PluginError:
        return PluginError(f"{self._name} {what}")

    def decide(self, state: WindowState) -> Iterator[Action]:
        with self._blamed():
            answer = self._policy.decide(state)
            if not isinstance(answer, Iterable):
                raise self.fault(f"returned {answer!r}; return a list of Send, or [] for nothing")
            for action in answer:
                yield self._well_formed(action)

    def keep(self, graph: "Graph", keyframes: list[int], count: int) -> list[int]:
        with self._blamed():
            kept = set(self._policy.keep(graph, list(keyframes), count))
        if len(kept) > count or not kept <= set(keyframes):
            raise self.fault(f"kept {kept}, but may keep {count} of {keyframes}")
        return sorted(kept)

    def _blamed(self) -> AbstractContextManager[None]:
        return blaming(f"{self._name} failed")

    def _well_formed(self, action: object) -> Action:
        if isinstance(action, Sleep):
            return action
        if isinstance(action, Drop):
            return Drop(self._id(action.id))
        if not isinstance(action, Send):
            raise self.fault(f"answered {action!r}, which is not Send(id), Drop(id) or Sleep()")
        if not (isinstance(action.detail, Real) and 0 < float(action.detail) <= 1):
            raise self.fault(
                f"asked for the detail {action.detail!r}; it is above 0, and at most 1"
            )
        landmarks = [self._id(each) for each in action.landmarks]
        flags = bool(action.queue), bool(action.plain)
        return Send(self._id(action.id), float(action.detail), landmarks, *flags)

    def _id(self, value: int) -> int:
        try:
            return operator.index(value)
        except TypeError:
            raise self.fault(f"gave {value!r} as an id, which is a whole number") from None
