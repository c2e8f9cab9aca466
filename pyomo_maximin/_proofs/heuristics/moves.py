"""Judge the moves of an integer X from the follower's present reply, without solving anything."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, row_peaks, scaled
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.screening.candidates import Candidates


class Effects(NamedTuple):
    """Estimates of what each move does. No one of them is reliable, so a search tries the best by each."""

    #: The change in the follower's optimum, to first order. It is 0 where Phi is flat, and on an intact grid.
    slope: Array
    #: How far y must move, in the user's units, to meet the rows again: the flow on a line that is lost.
    displacement: Array
    #: The change in the rows' bodies toward their sides, in the rows' own scale, even where they have room for it.
    residual: Array


class Moves:
    """The moves of one problem, with what they take from the budgets."""

    def __init__(self, program: Program, candidates: Candidates) -> None:
        self._program, self._variable, self._step = program, candidates.variable[:-1], candidates.step[:-1]
        self._leverage = leverage(program)
        count = len(self._step)
        self._selection = sparse.csr_array((self._step, (self._variable, np.arange(count))), (program.terms.n, count))
        share = np.maximum(candidates.use, 0) / np.maximum(candidates.room, 1e-9)
        self._expense = share.sum(axis=1) + 1e-3 * share.max(initial=0.0) + 1e-12

    def effects(self, point: Point) -> Effects:
        """With change[i, m] the change that move m makes in the body of row i while y stays still,

        displacement[m] = sum over i of max(change[i, m] beyond the row's slack, 0) / leverage[i].
        """
        inner, count = point.inner, len(self._step)
        slopes = inner.activity_map(point.y) @ point.terms.jacobian
        change = sparse.coo_array(slopes @ self._selection)
        row, move, size = change.row, change.col, np.abs(change.data)
        below, above = point.row_slacks
        slack = np.where(change.data > 0, above[row], below[row])
        return Effects(
            point.gradient[self._variable] * self._step,
            np.bincount(move, np.maximum(size - slack, 0) / self._leverage[row], count),
            np.bincount(move, size * np.isfinite(slack), count),
        )

    def order(self, point: Point, free: Array, before: Effects | None) -> Array:
        """The ``free`` moves, best first, by taking the next from each ranking in turn.

        Given the effects ``before`` any move, one ranking follows y to where the moves so far have driven it.
        """
        effects, leader = self.effects(point), self._program.leader
        slope, displacement, residual = effects
        rankings = [(displacement, slope), (slope, residual), (residual, slope)]
        if before is not None:
            rankings.insert(1, (displacement - before.displacement, displacement))
        if leader is not None:
            rankings.append((point.terms.gradient(leader.objective)[self._variable] * self._step, displacement))
        # A ranking with nothing to say is left out, unless all are like that.
        rankings = [ranking for ranking in rankings if (ranking[0][free] > 0).any()] or [(slope, residual)]
        orders = [np.lexsort([(-key / self._expense)[free] for key in ranking[::-1]]) for ranking in rankings]
        merged = np.column_stack(orders).ravel()
        return free[merged[np.sort(np.unique(merged, return_index=True)[1])]]


def leverage(program: Program) -> Array:
    """For each inner row, the most that one of the user's units of a y changes it.

    Entries that x can change count only in a row that has no others, since a move may wipe them out.
    """
    inner = program.inner
    sizes = row_peaks(scaled(inner.entries, 1 / program.column_scale[inner.entry_column]))
    steady = sizes.copy()
    steady[inner.varying] = 0.0
    peaks = np.zeros((2, len(inner.row_lower)))
    np.maximum.at(peaks[0], inner.entry_row, steady)
    np.maximum.at(peaks[1], inner.entry_row, sizes)
    return np.where(peaks[0] > 0, peaks[0], np.where(peaks[1] > 0, peaks[1], 1.0))
