"""Uploads in batches, and leaves the radio idle between them.

An LTE radio stays awake for 11.6 s after its last packet, so only longer pauses save energy there.

adaptslam run --policy examples/let_radio_sleep.py --policy-arg pause_s=5 --radio wifi
"""

from adaptslam import Policy, Send, Sleep


class LetRadioSleep(Policy):
    def __init__(self, pause_s=20.0):
        self.pause_s = pause_s
        self.wakes_s = pause_s

    def decide(self, state):
        if state.now_s < self.wakes_s and not state.ended:
            return [Sleep()]
        if sum(each.bytes for each in state.waiting) < state.budget_bytes:  # the last of the batch
            self.wakes_s = state.now_s + self.pause_s
        return [Send(each.id) for each in state.waiting]
