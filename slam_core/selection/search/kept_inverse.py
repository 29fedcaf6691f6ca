"""The block of a global map's inverse Laplacian that selection needs, kept between windows."""

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm

from slam_core.arrays import Array
from slam_core.selection.rows import Rows, positions, touching
from slam_core.selection.search.laplacian import (
    LOOSE_TIE,
    invert_along_band,
    reduce_onto,
    slot_laplacian,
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
# Loose ties would put huge numbers in the block, and updates would lose every digit. So the pieces
# of a map are kept firmly tied, which differs only by a constant over each piece.
FIRM_TIE = 100.0
_STRIP = 32  # rows, which fit the processor's cache


class KeptInverse:
    """A principal block of the inverse, which Woodbury's identity keeps exact on its own.

    That holds while the keyframes that join, leave or change their weights are all in the block.
    When others are needed, as on a revisit, the map is factorised again.
    """

    def __init__(self) -> None:
        self.factorisations = 0
        self._laplacian = sparse.csr_array((0, 0))
        self._members = self._tied = self._held = np.empty(0, np.int64)
        self._inverse = np.empty((0, 0))

    def block(self, rows: Rows, members: Array, needed: Array) -> Array:
        """B on the `needed` slots, for the map of `members`, oldest first."""
        laplacian, roots = slot_laplacian(rows, members, FIRM_TIE)
        tied = np.setdiff1d(roots, members[:1])
        wanted = np.union1d(needed, members[-RECENT:])
        updatable = len(self._held) > 0 and np.array_equal(tied, self._tied)
        if not (updatable and self._update(laplacian, needed, members)):
            self._factorise(rows, laplacian, members, wanted)
        self._laplacian, self._members, self._tied = laplacian, members, tied
        if len(self._held) > len(wanted) + 2 * SPARE:
            stay = np.flatnonzero(np.isin(self._held, wanted))
            self._held, self._inverse = self._held[stay], self._inverse[np.ix_(stay, stay)]

        places = self._places(needed)
        block = np.empty((len(places), len(places)))
        for first in range(0, len(places), _STRIP):  # np.ix_ takes several times as long
            strip = slice(first, first + _STRIP)
            self._inverse[places[strip]].take(places, axis=1, out=block[strip], mode="clip")
        anchor = needed == members[0]
        block[anchor, anchor] = 0.0
        if len(tied):
            root = roots[positions(rows, members)[needed]]
            block[(root[:, None] == root) & (root != members[0])] += 1 / LOOSE_TIE - 1 / FIRM_TIE
        return block

    def _places(self, slots: Array) -> Array:
        order = np.argsort(self._held)
        return np.asarray(order[np.searchsorted(self._held, slots, sorter=order)])

    def _factorise(
        self, rows: Rows, laplacian: sparse.csr_array, members: Array, wanted: Array
    ) -> None:
        self.factorisations += 1
        if len(wanted) > max(len(members) // 2, LARGEST_UPDATE):
            order, self._inverse = invert_along_band(laplacian[members][:, members])
            self._held = members[order]
            return
        # A revisit moves on to the neighbours of what it touches now, so take those along.
        others = np.setdiff1d(members, wanted)
        closeness = touching(rows, wanted, others)
        closest = np.argsort(-closeness)[: min(SPARE, int(np.count_nonzero(closeness)))]
        self._held = np.concatenate([wanted, others[closest]])
        inverse = np.linalg.inv(reduce_onto(laplacian, self._held))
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
        new = np.setdiff1d(np.concatenate([changed, needed, joining]), self._held)
        if len(changed) > LARGEST_UPDATE or np.isin(new, self._members[1:]).any():
            return False
        if len(new):
            # Outside the old map the matrix was the identity, and so was its inverse.
            inverse = np.eye(len(self._held) + len(new))
            inverse[: len(self._held), : len(self._held)] = self._inverse
            self._held, self._inverse = np.concatenate([self._held, new]), inverse
        if len(changed):
            places = self._places(changed)
            delta, touched = change[changed][:, changed].toarray(), self._inverse[places]
            middle = np.linalg.solve(np.eye(len(places)) + delta @ touched[:, places], delta)
            # In place, as the block can be large; BLAS sees the same memory transposed.
            scaled = (middle + middle.T) / 2 @ touched
            self._inverse = dgemm(
                -1.0, scaled.T, touched.T, 1.0, self._inverse.T, trans_b=True, overwrite_c=True
            ).T
        return self._residual(laplacian) <= LARGEST_RESIDUAL

    def _residual(self, laplacian: sparse.csr_array) -> float:
        """The error of the block's mean column, on the rows whose neighbours are all in it."""
        mean = np.full(laplacian.shape[0], np.nan)
        mean[self._held] = self._inverse.mean(axis=1)
        errors = np.abs((laplacian @ mean)[self._held] - 1 / len(self._held))
        return float(np.nanmax(errors, initial=0.0))
