"""An order of a bundle's cameras in which the skyline solver has little to fill in.

Time order serves one camera. Two that went the same way, one after the other in the matrix, would
tie every row of the second to the first. Reverse Cuthill-McKee takes them side by side instead.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from slam_core.arrays import Array
from slam_core.optimise.bundle import Bundle


def narrow_order(bundle: Bundle) -> Array:
    """The free cameras, as they stand or reordered, whichever is less work to factorise."""
    free = np.flatnonzero(bundle.free_cameras)
    if len(free) < 3:
        return free
    ties = _ties(bundle, free)
    orders = np.arange(len(free)), reverse_cuthill_mckee(ties, symmetric_mode=True)
    return free[min(orders, key=lambda order: _work(ties, order))]


def _ties(bundle: Bundle, free: Array) -> sparse.csr_array:
    """Which free cameras share a free landmark, or follow each other."""
    ones = np.ones(len(bundle.cameras), dtype=np.float32)
    shape = len(bundle.points), len(bundle.poses)
    seen = sparse.csr_array((ones, bundle.cameras, bundle.starts), shape=shape)
    seen = seen[np.flatnonzero(bundle.free_points)][:, free]
    chain = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(len(free), len(free)))
    return sparse.csr_array(seen.T @ seen + chain)


def _work(ties: sparse.csr_array, order: Array) -> float:
    """The sum of the rows' squared lengths."""
    place = np.argsort(order)
    first = np.minimum.reduceat(place[ties.indices], ties.indptr[:-1])
    return float(np.square(place - first).sum())
