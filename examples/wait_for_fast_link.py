"""Uploads only while the link is fast, unless a keyframe has waited for too long.

adaptslam run --policy examples/wait_for_fast_link.py --policy-arg mbps=5
"""

from adaptslam import Policy, Send


class WaitForFastLink(Policy):
    def __init__(self, mbps=2.0, patience_s=10.0):
        self.least_bps = mbps * 1e6
        self.patience_s = patience_s

    def decide(self, state):
        is_fast = state.rate_bps >= self.least_bps
        return [
            Send(each.id)
            for each in state.waiting
            if is_fast or state.ended or state.now_s - each.time_s > self.patience_s
        ]
