"""Each free x as a move away from a corner of its box, and what that move does to the follower.

A move *only hurts* if every y that is feasible after it was feasible before it, at no greater cost. In a column that
the move removes, y counts as 0. The follower's value then cannot fall when the move is made. A reply *survives* a move
if it stays feasible and costs no more, so an optimal reply that survives a move which only hurts stays optimal.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, row_peaks, scaled
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import FEASIBLE, INTEGRAL
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.removed_columns import removed_columns

#: Only so many of X's rows, the longest, are used to tell which moves can still be made.
_MOST_ROWS = 40


class Moves:
    """Move k adds ``step[k]`` to ``x[variable[k]]``. The inner data must be affine in x.

    A binary x starts from the end from which its move only hurts. If neither or both ends are such, it starts from
    the one that X's tightest rows pull toward, so that under a budget every point has few moves.
    """

    def __init__(self, program: Program, box: Bounds, clock: Clock) -> None:
        self.program, self._box, self._clock = program, box, clock
        #: X's linear rows that can bind, as ``rows @ x <= limits``.
        self._rows, self._limits, pulled_up = _binding_rows(program, box)
        lower, upper = box
        two_valued = program.outer.integer & (upper - lower == 1)
        removed_up, removed_down = (removed_columns(program, box, sign) for sign in (1.0, -1.0))
        hurts_up, hurts_down = _only_hurts(program, removed_up, 1.0), _only_hurts(program, removed_down, -1.0)
        from_above = two_valued & np.where(hurts_up == hurts_down, pulled_up, hurts_down)

        #: The x before any move.
        self.corner = np.where(two_valued, np.where(from_above, upper, lower), np.clip(0.0, lower, upper))
        self.variable = np.flatnonzero(lower < upper)
        self.step = np.where(from_above, -1.0, 1.0)[self.variable]
        #: Whether each move is all that its variable can do, and if so whether it only hurts.
        self.binary = two_valued[self.variable]
        self.hurts = np.where(from_above, hurts_down, hurts_up)[self.variable]
        #: For each y, the x whose move removes its column, or -1.
        self._remover = np.full(len(removed_up), -1)
        for term, moves_that_way in (removed_up, ~from_above), (removed_down, from_above):
            removed = (term > 0) & moves_that_way[np.maximum(term - 1, 0)]
            self._remover[removed] = term[removed] - 1

    def x(self, made: Array) -> Array:
        """The point that these moves lead to. They are given as a mask, or by their numbers."""
        x = self.corner.copy()
        x[self.variable[made]] += self.step[made]
        return x

    def at_rest(self, y: Array, made: Array) -> Array:
        """The reply y with 0 in the columns that these moves remove, so that it is feasible without them too."""
        if not len(self.program.inner.varying):
            return y
        return np.where(np.append(self.x(made) != self.corner, False)[self._remover], 0.0, y)

    @cached_property
    def inner(self) -> Inner:
        """The inner problem's linear part, with t = (1, moves) in place of t = (1, x)."""
        inner, to_terms = self.program.inner, self._to_terms()
        # A shift has no constant part, so the corner's goes into the sides.
        at_corner = inner.shift @ to_terms[:, [0]].toarray()[:, 0]
        shift = scaled(inner.shift @ to_terms, columns=1.0 * (np.arange(to_terms.shape[1]) > 0))
        shift.eliminate_zeros()
        return replace(
            inner,
            curvature=None,
            offset=inner.offset @ to_terms,
            cost=inner.cost @ to_terms,
            entries=inner.entries @ to_terms,
            shift=shift,
            row_lower=inner.row_lower - at_corner,
            row_upper=inner.row_upper - at_corner,
        )

    def _to_terms(self) -> Sparse:
        """The matrix that takes (1, moves) to t, by  x = corner + step * moves,  with 0 for the nonlinear terms."""
        count, n = len(self.variable), len(self.corner)
        rows = np.concatenate([np.arange(n + 1), 1 + self.variable])
        columns = np.concatenate([np.zeros(n + 1, int), 1 + np.arange(count)])
        values = np.concatenate([[1.0], self.corner, self.step])
        matrix = sparse.csr_array((values, (rows, columns)), shape=(self.program.terms.size, 1 + count))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def budgets(self) -> tuple[Array, Array]:
        """``use`` and ``room``: no point of X holds a set of binary moves whose ``use[k]`` add up to more.

        What the moves could give back to a row is counted as room from the start.
        """
        chosen = np.argsort(-np.diff(self._rows.indptr), kind="stable")[:_MOST_ROWS]
        rows, limits = self._rows[chosen], self._limits[chosen]
        use = np.maximum(rows[:, self.variable].toarray().T * (self.step * self.binary)[:, None], 0.0)
        margin = FEASIBLE * (np.abs(limits) + row_peaks(rows) + abs(rows) @ np.abs(self.corner))
        return use, limits - image(rows, self._box)[0] + margin

    @cached_property
    def most(self) -> int:
        """A bound on the number of binary moves in a point of X, from the LP relaxation of its linear rows."""
        gain, lp = np.zeros(len(self.corner)), Highs(self._clock)
        gain[self.variable] = self.step * self.binary
        lp.load(-gain, self._box, sparse.csc_array(self._rows), (self._limits - np.inf, self._limits))
        solution = lp.solve()
        if solution.state is not State.OPTIMAL:
            return int(self.binary.sum())
        return int(gain @ (solution.values - self.corner) + INTEGRAL)


def moves_of(keeper: Keeper) -> Moves | None:
    """The moves of the leader's own variables, if some are binary and the inner data is affine in x."""
    return moves_in(replace(keeper.evaluator.decisions, leader=keeper.program.leader), keeper.run.clock)


def moves_in(program: Program, clock: Clock) -> Moves | None:
    """The moves of a problem's free x. None unless some are binary and the inner data is affine in x."""
    inner = program.inner
    data = [inner.cost, inner.entries, inner.shift, *([] if inner.curvature is None else [inner.curvature.weight])]
    if any((part.indices > program.terms.n).any() for part in data):
        return None
    lower, upper = tight_box(program, clock)
    if (lower > upper).any() or not (program.outer.integer & (upper - lower == 1)).any():
        return None
    return Moves(program, (lower, upper), clock)


def _binding_rows(program: Program, box: Bounds) -> tuple[Sparse, Array, Array]:
    """X's linear rows that cut the box, as upper limits, and which x the tightest of them pull upward."""
    rows, limits = as_upper_limits(*program.outer.linear_rows())
    least, most = image(rows, box)
    binding = most > limits
    rows, limits, least, most = rows[binding], limits[binding], least[binding], most[binding]
    with np.errstate(invalid="ignore", divide="ignore"):
        tightness = np.nan_to_num((most - limits) / (most - least), nan=0.0, posinf=0.0)
    return rows, limits, (tightness * np.diff(rows.indptr)) @ rows.sign() < 0


def _only_hurts(program: Program, removed: Array, sign: float) -> Array:
    """For each x, whether moving it in this direction, to the end of its box, only hurts the follower.

    For every y within its bounds, the move must push each row's body toward its only side and must not lower the
    cost. Its part in a column that it has ``removed`` does not count.
    """
    inner = program.inner
    helps = np.zeros(len(inner.offset), bool)

    def eases(row: Array, change: Bounds) -> Array:
        """Whether a change in this range may take each row's body away from one of its sides."""
        from_upper = (change[0] < 0) & np.isfinite(inner.row_upper[row])
        return from_upper | ((change[1] > 0) & np.isfinite(inner.row_lower[row]))

    def times_y(slope: Array, column: Array, term: Array) -> Bounds:
        """The range of the change in  datum * y[column]  for a unit step of each term."""
        slope = sign * slope * (removed[column] != term)
        return product((slope, slope), (inner.lower[column], inner.upper[column]))

    shift, entries, cost = inner.shift.tocoo(), inner.entries.tocoo(), inner.cost.tocoo()
    helps[shift.col[eases(shift.row, (sign * shift.data, sign * shift.data))]] = True
    row, column = inner.entry_row[entries.row], inner.entry_column[entries.row]
    helps[entries.col[eases(row, times_y(entries.data, column, entries.col))]] = True
    helps[cost.col[times_y(cost.data, cost.row, cost.col)[0] < 0]] = True
    if inner.curvature is not None:
        helps[inner.curvature.weight.indices] = True
    return ~helps[1 : program.terms.n + 1]
