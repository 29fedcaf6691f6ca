"""The block of a global map's inverse Laplacian that selection needs, cached between windows."""

import numpy as np
from scipy import sparse

from slam_core.arrays import Array
from slam_core.selection.graph import Adjacency, positions, weight_sums
from slam_core.selection.search.laplacian import (
    WEAK_PRIOR,
    invert_along_band,
    reduce_onto,
    reduced_laplacian,
)

# The newest keyframes stay in the block even when no candidate touches them: their weights move.
RECENT = 128
# The block may hold this many keyframes beyond those wanted before the others are dropped.
SPARE = 256
# A change to more keyframes than this costs more as an update than as a new factorisation.
LARGEST_UPDATE = 512
# Rounding errors add up, fastest far along a weak chain from the anchor. The block is computed
# afresh once its product with the Laplacian is this far from the identity.
LARGEST_RESIDUAL = 1e-8
# Weak priors would put huge numbers in the block, and updates would lose every digit. So the cache
# uses strong ones, which changes the inverse only by a constant over each component.
STRONG_PRIOR = 100.0
_STRIP = 32  # rows, which fit the processor's cache


class CachedInverse:
    """A principal block of the inverse, which Woodbury's identity keeps exact on its own.

    That holds while the keyframes that join, leave or change their weights are all in the block.
    When others are needed, as on a revisit, the map is factorised again.
    """

    def __init__(self) -> None:
        self.factorisations = 0
        self._laplacian = sparse.csr_array((0, 0))
        self._members = self._grounded = self._cached = np.empty(0, np.int64)
        self._inverse = np.empty((0, 0))

    def block(self, rows: Adjacency, members: Array, needed: Array) -> Array:
        """The inverse on the `needed` vertices, for the map of `members`, oldest first."""
        laplacian, roots = reduced_laplacian(rows, members, STRONG_PRIOR)
        grounded = np.setdiff1d(roots, members[:1])
        wanted = np.union1d(needed, members[-RECENT:])
        updatable = len(self._cached) > 0 and np.array_equal(grounded, self._grounded)
        if not (updatable and self._update(laplacian, needed, members)):
            self._factorise(rows, laplacian, members, wanted)
        self._laplacian, self._members, self._grounded = laplacian, members, grounded
        if len(self._cached) > len(wanted) + 2 * SPARE:
            stay = np.flatnonzero(np.isin(self._cached, wanted))
            self._cached, self._inverse = self._cached[stay], self._inverse[np.ix_(stay, stay)]

        places = self._places(needed)
        block = np.empty((len(places), len(places)))
        for first in range(0, len(places), _STRIP):  # np.ix_ takes several times as long
            strip = slice(first, first + _STRIP)
            self._inverse[places[strip]].take(places, axis=1, out=block[strip], mode="clip")
        anchor = needed == members[0]
        block[anchor, anchor] = 0.0
        if len(grounded):
            root = roots[positions(rows, members)[needed]]
            block[(root[:, None] == root) & (root != members[0])] += (
                1 / WEAK_PRIOR - 1 / STRONG_PRIOR
            )
        return block

    def _places(self, vertices: Array) -> Array:
        order = np.argsort(self._cached)
        return np.asarray(order[np.searchsorted(self._cached, vertices, sorter=order)])

    def _factorise(
        self, rows: Adjacency, laplacian: sparse.csr_array, members: Array, wanted: Array
    ) -> None:
        self.factorisations += 1
        if len(wanted) > max(len(members) // 2, LARGEST_UPDATE):
            order, self._inverse = invert_along_band(laplacian[members][:, members])
            self._cached = members[order]
            return
        # A revisit moves on to the neighbours of what it touches now, so take those along.
        others = np.setdiff1d(members, wanted)
        closeness = weight_sums(rows, wanted, others)
        closest = np.argsort(-closeness)[: min(SPARE, int(np.count_nonzero(closeness)))]
        self._cached = np.concatenate([wanted, others[closest]])
        inverse = np.linalg.inv(reduce_onto(laplacian, self._cached))
        self._inverse = (inverse + inverse.T) / 2

    def _update(self, laplacian: sparse.csr_array, needed: Array, members: Array) -> bool:
        """Bring the block up to date, or return False if that takes a factorisation."""
        old = self._laplacian
        size, grown = laplacian.shape[0], laplacian.shape[0] - old.shape[0]
        data = np.concatenate([old.data, np.ones(grown)])
        indices = np.concatenate([old.indices, np.arange(size - grown, size)])
        starts = np.concatenate([old.indptr, old.indptr[-1] + np.arange(1, grown + 1)])
        change = laplacian - sparse.csr_array((data, indices, starts), shape=(size, size))
        changed = np.flatnonzero(np.diff(change.indptr))

        joining = np.setdiff1d(members, self._members)
        new = np.setdiff1d(np.concatenate([changed, needed, joining]), self._cached)
        if len(changed) > LARGEST_UPDATE or np.isin(new, self._members[1:]).any():
            return False
        if len(new):
            # Outside the old map the matrix was the identity, and so was its inverse.
            inverse = np.eye(len(self._cached) + len(new))
            inverse[: len(self._cached), : len(self._cached)] = self._inverse
            self._cached, self._inverse = np.concatenate([self._cached, new]), inverse
        if len(changed):
            places = self._places(changed)
            delta, touched = change[changed][:, changed].toarray(), self._inverse[places]
            middle = np.linalg.solve(np.eye(len(places)) + delta @ touched[:, places], delta)
            scaled = (middle + middle.T) / 2 @ touched
            for first in range(0, len(self._inverse), 4 * _STRIP):  # as the block can be large
                strip = slice(first, first + 4 * _STRIP)
                self._inverse[strip] -= touched[:, strip].T @ scaled
        return self._residual(laplacian) <= LARGEST_RESIDUAL

    def _residual(self, laplacian: sparse.csr_array) -> float:
        """The error of the block's mean column, on the rows whose neighbours are all in it."""
        mean = np.full(laplacian.shape[0], np.nan)
        mean[self._cached] = self._inverse.mean(axis=1)
        errors = np.abs((laplacian @ mean)[self._cached] - 1 / len(self._cached))
        return float(np.nanmax(errors, initial=0.0))
