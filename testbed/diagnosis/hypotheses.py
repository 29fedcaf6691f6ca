"""The rule by which every sensor is checked against the camera's own motion.

A comparison yields hypotheses: first that the sensor is as its calibration says, then that it has
some fault, such as another clock, sign, factor or place. Each comes with the misfit that it leaves.
A fault is reported if it fits well, and far better than no fault does.
"""

from collections.abc import Iterable
from typing import NamedTuple

GAIN = 2.0  # by which a fault must divide the misfit, unless its comparison knows better


class Hypothesis(NamedTuple):
    """A sentence on what is wrong, and its misfit, which is under 1 if it fits well."""

    misfit: float
    fault: str = ""
    gain: float = GAIN


def best_fault(hypotheses: Iterable[Hypothesis]) -> str | None:
    """The fault that explains a disagreement, if one does. Of equal ones, the earlier."""
    given, *others = [*hypotheses] or [Hypothesis(0.0)]
    best = given
    for other in others:
        if other.misfit < 0.9 * best.misfit:
            best = other
    return best.fault if best.misfit < min(1.0, given.misfit / best.gain) else None
