"""The policy of the selector `coverage`, which also spends bytes on closing loops."""

import math
from collections.abc import Iterator

from slam_device.uplink.policies.revisits import Revisits
from slam_device.uplink.policies.selecting import SelectorPolicy
from slam_device.uplink.policy import Send, WindowState

# Keyframes that the edge asks for take at most this share of all bytes, as many lead to no loop.
_REQUESTED_SHARE = 0.1
_REQUESTED_DETAIL = {"plain": 0.5, "compact": 0.99}
# Those that show a revisit take at most this share. What they leave is saved, but no more than
# a few windows carry: a larger outlay would keep the newest keyframes waiting.
_EVIDENCE_SHARE, _EVIDENCE_WINDOWS = 0.5, 8


class CoveragePolicy(SelectorPolicy):
    """Also sends the keyframes that show a revisit, and those that the edge asks for."""

    requested_keyframes = 0
    _request_credit_bytes = _evidence_credit_bytes = 0.0
    _revisits: Revisits | None = None

    def _before_all(self, state: WindowState) -> Iterator[Send]:
        self._revisits = self._revisits or Revisits(state.camera)
        is_wanted = self._evidence_credit_bytes > 0 and self._guidance.deferred_after == math.inf
        evidence = self._revisits.search(state, is_wanted)
        if len(evidence) <= state.budget_keyframes:
            for keyframe_id, landmarks in evidence.items():
                send = Send(keyframe_id, self._selector.least_detail, landmarks, queue=True)
                yield from self._send(state, send)
                self._evidence_credit_bytes -= self._sizes.pop()

    def _before_selection(self, state: WindowState) -> Iterator[Send]:
        yield from super()._before_selection(state)
        if self._request_credit_bytes > 0:
            for keyframe_id in self._guidance.requested(state):
                if state.budget_keyframes > 0:
                    send = Send(keyframe_id, _REQUESTED_DETAIL[state.encoding], queue=True)
                    yield from self._send(state, send)
                    self._request_credit_bytes -= self._sizes.pop()
                    self.requested_keyframes += 1

    def _send(self, state: WindowState, send: Send) -> Iterator[Send]:
        yield from super()._send(state, send)
        self._request_credit_bytes += _REQUESTED_SHARE * self._sizes[-1]
        earned_bytes = self._evidence_credit_bytes + _EVIDENCE_SHARE * self._sizes[-1]
        self._evidence_credit_bytes = min(earned_bytes, _EVIDENCE_WINDOWS * self._mean_load()[0])
