"""Makes the policy that uploads by a selector."""

from typing import TYPE_CHECKING

from slam_device.uplink.backlog import FRACTION_BATCH_KEYFRAMES
from slam_device.uplink.policies.coverage import CoveragePolicy
from slam_device.uplink.policies.selecting import SelectorPolicy
from slam_device.uplink.policies.slots import Slots

if TYPE_CHECKING:
    from slam_core.selection import Selector


def policy_of(
    selector: "Selector",
    keyframe_bytes: int = 0,
    upload_fraction: float = 1.0,
    reading: str = "newest",
    slot_s: float = 1.0,
) -> SelectorPolicy:
    """`full`, `coverage` and their subclasses have attributes that ask for more than the default.

    With `whole_backlog`, every unsent keyframe is offered in every window, whatever the reading
    and slot. The newest `unripe_keyframes` are offered only if no older one waits.
    """
    if getattr(selector, "whole_backlog", False):
        reading, slot_s = "backlog", 0.0
    slots = Slots(
        selector,
        reading=reading,
        slot_s=slot_s,
        least_keyframes=FRACTION_BATCH_KEYFRAMES if upload_fraction < 1 else 1,
        unripe_keyframes=getattr(selector, "unripe_keyframes", 0),
    )
    kind = CoveragePolicy if getattr(selector, "takes_requests", False) else SelectorPolicy
    return kind(selector, slots, is_padded=keyframe_bytes > 0)
