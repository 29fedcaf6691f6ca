"""The one rule for timestamps that are out of order, in bags and tables alike."""

from collections.abc import Callable

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError

MAX_LATE_S = 1.0  # samples overtake each other on their way to a recorder, but not by this much


def time_order(times_s: Array, where: Callable[[int], str]) -> tuple[Array, list[str]]:
    """The indices that sort slightly disordered times, and a note if they were disordered.

    Refuses a clock that was set back or that runs backwards. `where` names a sample's place.
    """
    late_s = np.maximum.accumulate(times_s) - times_s
    steps_s = np.diff(times_s)
    backwards = np.count_nonzero(steps_s < 0) > np.count_nonzero(steps_s > 0)
    for index in np.flatnonzero(late_s > (0 if backwards else MAX_LATE_S))[:1]:
        raise InputError(
            f"{where(index)}: time goes backwards by {late_s[index]:.4g} s, as when a clock is "
            "set or recordings are joined; cut the recording there"
        )
    notes = [
        f"{where(index)}: is out of order; {np.count_nonzero(late_s):,} such times, up to "
        f"{1e3 * late_s.max():.3g} ms late, are sorted"
        for index in np.flatnonzero(late_s)[:1]
    ]
    return np.argsort(times_s, kind="stable"), notes
