"""Judge the moves of an integer X from the follower's present reply, and offer the points that they lead to."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._program.arrays import Array, Sparse, row_peaks, scaled
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.integer.clearing import Clearing
from pyomo_maximin._proofs.screening.candidates import Candidates, candidates_of
from pyomo_maximin._run.history import Step

#: Each move's expense includes this share of the dearest one's, so that a free move has one too.
_FREE_SHARE = 1e-3


class Effects(NamedTuple):
    """Estimates of what each move does. No one of them is reliable, so a search tries the best by each."""

    #: The change in the follower's optimum, to first order. It is 0 where Phi is flat, and on an intact grid.
    slope: Array
    #: How far y must move, in the user's units, to meet the rows again: the flow on a line that is lost.
    displacement: Array
    #: The change in the rows' bodies toward their sides, in the rows' own scale, even where they have room for it.
    residual: Array


class Moves:
    """The moves of the keeper's problem, which must have `Candidates`."""

    def __init__(self, keeper: Keeper) -> None:
        candidates, program = keeper.shared(candidates_of), keeper.program
        assert candidates is not None
        self.candidates: Candidates = candidates
        self._keeper = keeper
        #: Each move's variable and step, without the padding move.
        self.variable, self.step = candidates.variable[:-1], candidates.step[:-1]
        share = np.maximum(candidates.use, 0) / np.maximum(candidates.room, 1e-9)
        #: What each move takes of the budgets, so that cheap ones can be preferred.
        self.expense = share.sum(axis=1) + _FREE_SHARE * share.max(initial=0.0) + 1e-12
        #: The room that each move needs in X's rows, if all the others give what they can.
        self._need = np.maximum(candidates.use, 0) + candidates.relief[0]
        self._at_corner: Point | None = None
        self._forcing = _forcing(program)
        self._leverage = leverage(program, np.diff(self._forcing.indptr) > 0)

    @cached_property
    def _clearing(self) -> Clearing:
        return Clearing(self._keeper.program, self._keeper.run.clock)

    def room(self, moves: list[int]) -> Array:
        """What these moves leave of X's linear rows."""
        return self.candidates.room - self.candidates.use[moves].sum(axis=0)

    def free(self, moves: list[int]) -> Array:
        """The moves that may be added to these."""
        taken = np.zeros(len(self.candidates.corner), bool)
        taken[self.variable[moves]] = True
        return np.flatnonzero((self._need <= self.room(moves)).all(axis=1) & ~taken[self.variable])

    def solve(self, moves: list[int], source: str, *, roughly: bool = False) -> Point:
        """Evaluate the point that these moves lead to. The keeper gets it if it lies in X, and passes the threshold.

        ``roughly`` lets an integer follower stop at any y which shows that the point does not pass it.
        """
        keeper, x = self._keeper, self.candidates.x(np.array(moves, int))
        for known in *keeper.ranking, self._at_corner:
            if known is not None and np.array_equal(known.x[self.variable], x[self.variable]):
                return known
        if roughly and moves and keeper.program.kind is Kind.INTEGER_GAME:
            point = self._clearing.at(x, keeper.threshold)
        else:
            point = keeper.evaluator.solve(x)
        if not moves:
            self._at_corner = point
        no_reply = point.state is State.INFEASIBLE and keeper.infeasible_x is None and keeper.program.leader is None
        if (point.value > keeper.threshold or no_reply) and self.candidates.contains(point.x):
            if no_reply:
                keeper.note_infeasible(point.x)
            else:
                keeper.accept(Step(point, note=source))
        return point

    def moves_to(self, point: Point) -> Array:
        """The moves that lead to a point."""
        return np.flatnonzero(self.candidates.corner[self.variable] + self.step == point.x[self.variable])

    def effects(self, point: Point) -> Effects:
        """The effects of setting each move's variable to its value, at a solved point.

        With change[i, m] the change that move m makes in the body of row i while y stays still,

            displacement[m] = sum over i of (the part of change[i, m] beyond the row's slack) / leverage[i].

        A row in one y forces that y to move, which breaks other rows in turn, and those count too. So a line that
        is lost through a switch of the follower's is still judged by its flow.
        """
        count = len(self.step)
        steps = self.candidates.corner[self.variable] + self.step - point.x[self.variable]
        selection = sparse.csr_array((steps, (self.variable, np.arange(count))), (len(point.x), count))
        change = sparse.csr_array(point.inner.activity_map(point.y) @ point.terms.jacobian @ selection)
        broken, toward = _beyond_slack(change, point)
        displacement = (1 / self._leverage) @ abs(broken)
        if self._forcing.nnz:
            later = _beyond_slack(sparse.csr_array(change - point.matrix @ (self._forcing @ broken)), point)[0]
            displacement = np.maximum(displacement, (1 / self._leverage) @ abs(later))
        return Effects(point.gradient[self.variable] * steps, displacement, toward)

    def order(self, point: Point, free: Array, before: Effects | None) -> Array:
        """The ``free`` moves, best first, by taking the next from each ranking in turn.

        Given the effects ``before`` any move, one ranking follows y to where the moves so far have driven it.
        """
        leader = self._keeper.program.leader
        slope, displacement, residual = self.effects(point)
        # Each ranking is a key and a key for its ties, both per unit of expense.
        rankings = [(displacement, slope), (slope, residual), (residual, slope)]
        if before is not None:
            rankings.insert(1, (displacement - before.displacement, displacement))
        if leader is not None:
            rankings.append((point.terms.gradient(leader.objective)[self.variable] * self.step, displacement))
        # A ranking with nothing to say is left out, unless all are like that.
        rankings = [ranking for ranking in rankings if (ranking[0][free] > 0).any()] or [(slope, residual)]
        orders = [np.lexsort([(-key / self.expense)[free] for key in ranking[::-1]]) for ranking in rankings]
        merged = np.column_stack(orders).ravel()
        first_places = np.sort(np.unique(merged, return_index=True)[1])
        return free[merged[first_places]]


def _beyond_slack(change: Sparse, point: Point) -> tuple[Sparse, Array]:
    """The part of each change that its row has no room for, and each column's total change toward finite sides."""
    below, above = (np.repeat(slack, np.diff(change.indptr)) for slack in point.row_slacks)
    broken = change.copy()
    broken.data = change.data - np.clip(change.data, -below, above)
    toward = np.abs(change.data) * np.isfinite(np.where(change.data > 0, above, below))
    return broken, np.bincount(change.indices, toward, change.shape[1])


def _forcing(program: Program) -> Sparse:
    """For the rows in one y that x shifts, the map from a change in their bodies to the same change through that y."""
    inner = program.inner
    values = inner.constant_entries.copy()
    values[inner.varying] = 0.0
    single = (np.bincount(inner.entry_row, minlength=len(inner.row_lower)) == 1) & inner.entered
    chosen = single[inner.entry_row] & (values != 0)
    places = inner.entry_column[chosen], inner.entry_row[chosen]
    return sparse.csr_array((1 / values[chosen], places), (len(inner.lower), len(inner.row_lower)))


def leverage(program: Program, forced: Array | None = None) -> Array:
    """For each inner row, the most that one of the user's units of a y changes it.

    Entries that x can change, and those of the ``forced`` y, count only in a row that has no others.
    """
    inner = program.inner
    sizes = row_peaks(scaled(inner.entries, 1 / program.column_scale[inner.entry_column]))
    steady = sizes.copy() if forced is None else sizes * ~forced[inner.entry_column]
    steady[inner.varying] = 0.0
    steady_peaks, peaks = np.zeros((2, len(inner.row_lower)))
    np.maximum.at(steady_peaks, inner.entry_row, steady)
    np.maximum.at(peaks, inner.entry_row, sizes)
    return np.where(steady_peaks > 0, steady_peaks, np.where(peaks > 0, peaks, 1.0))
