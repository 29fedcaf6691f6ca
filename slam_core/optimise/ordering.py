"""The elimination order of a bundle's cameras, chosen to reduce fill-in.

Time order suits one pass. With two devices on a route, every row of the second reaches back to the
first, as do those after a loop. Reverse Cuthill-McKee interleaves the two passes instead.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from slam_core import work
from slam_core.arrays import Array
from slam_core.optimise.bundle import Bundle


def elimination_order(bundle: Bundle) -> Array:
    """The free cameras in time order or in reverse Cuthill-McKee order, whichever is cheaper."""
    free = np.flatnonzero(bundle.free_cameras)
    if len(free) < 3:
        return free
    work.count("ordered_observation", len(bundle.cameras))
    adjacency = _adjacency(bundle, free)
    orders = np.arange(len(free)), reverse_cuthill_mckee(adjacency, symmetric_mode=True)
    return free[min(orders, key=lambda order: _cholesky_cost(adjacency, order))]


def _adjacency(bundle: Bundle, free: Array) -> sparse.csr_array:
    """Which free cameras share a free landmark, or follow each other."""
    ones = np.ones(len(bundle.cameras), dtype=np.float32)
    shape = len(bundle.points), len(bundle.poses)
    visibility = sparse.csr_array((ones, bundle.cameras, bundle.starts), shape=shape)
    visibility = visibility[np.flatnonzero(bundle.free_points)][:, free]
    chain = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(len(free), len(free)))
    return sparse.csr_array(visibility.T @ visibility + chain)


def _cholesky_cost(adjacency: sparse.csr_array, order: Array) -> float:
    """The sum of the rows' squared lengths."""
    rank = np.argsort(order)
    first = np.minimum.reduceat(rank[adjacency.indices], adjacency.indptr[:-1])
    return float(np.square(rank - first).sum())
