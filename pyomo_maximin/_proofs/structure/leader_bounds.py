"""What a leader with an objective of its own can gain from moves, and two quick bounds on that."""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Solution
from pyomo_maximin._engines.highs.relaxation import load
from pyomo_maximin._program.arrays import Array, as_upper_limits
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.terms import Terms, rows_using
from pyomo_maximin._proofs.structure.folding import FoldedLP
from pyomo_maximin._proofs.structure.moves import Moves
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import add_feasibility, outer_form

#: The size of the largest e d[j] in the tilted LP, as a share of the follower's costs in use, unless the smallest would
#: then be below the second share. Any e is valid.
_TILT, _LEAST_TILT = 2.0**-10, 2.0**-20


def paying(program: Program, moves: Moves) -> Array:
    """Which moves may serve the leader with y held still: raise its objective, or ease one of its rows on y.

    In a game, the objective here is the part of Phi that has no y. A move inside a nonlinear term always counts.
    """
    terms, outer, leader = program.terms, program.outer, program.leader
    # Each row of this matrix is a function of t that the leader wants larger.
    wanted = sparse.csr_array((program.inner.offset if leader is None else leader.objective)[None])
    if leader is not None:
        coupling = outer.only(rows_using(outer.rows, terms, leader.dependent(terms.n)))
        limited = as_upper_limits(coupling.rows, coupling.row_lower, coupling.row_upper)[0]
        wanted = sparse.vstack([wanted, -limited], format="csr")
    slopes = wanted[:, 1 + moves.variable].tocoo()
    raises = np.bincount(slopes.col, slopes.data * moves.step[slopes.col] > 0, len(moves.variable)) > 0
    return raises | _inside_nonlinear_terms(terms, wanted.indices)[moves.variable]


def _inside_nonlinear_terms(terms: Terms, used: Array) -> Array:
    """Which x the nonlinear ones among these terms depend on."""
    reached = np.zeros(terms.size, bool)
    reached[used[used > terms.n]] = True
    for level in reversed(terms.levels):
        reached[: level.start] |= reached[level.start : level.stop] @ (abs(level.first) + abs(level.second)) > 0
    return reached[1 : terms.n + 1]


class Tilted:
    """The follower's LP with costs  c - e d,  where the leader gains  d @ y  and e > 0 is small.

    If y' is its optimum and y the follower's, then  e d @ (y' - y) >= c @ (y' - y) >= 0.  So one LP bounds the leader's
    value over all the follower's ties. The bound holds on after moves that only hurt, do not pay, and that y' survives.

    The conditions: the follower is an LP, the leader's objective is linear, and the solver notices every e d[j].
    """

    def __init__(self, program: Program, moves: Moves, start: Point, clock: Clock) -> None:
        assert program.leader is not None
        objective, (copy, column) = program.leader.objective, program.leader.copies.T
        self._inner, self._lp = moves.inner, FoldedLP(moves.inner, clock)
        on_x = objective[1 : program.terms.n + 1] * ~program.leader.dependent(program.terms.n)
        #: The leader's objective is  on_t @ (1, moves) + on_y @ y.
        self._on_t = np.append(objective[0] + on_x @ moves.corner, on_x[moves.variable] * moves.step)
        self._on_y = np.bincount(column, objective[1 + copy] * program.column_scale[column], len(start.y))
        in_use, weights = cost_in_use(moves.program, start), np.abs(self._on_y[self._on_y != 0])
        share = max(_TILT / weights.max(), _LEAST_TILT / weights.min()) if len(weights) else 0.0
        self._tilt = self._on_y * share * (in_use if np.isfinite(in_use) else 1.0)
        self._least_tilt = np.abs(self._tilt[self._tilt != 0]).min(initial=np.inf)

    def solve(self, t: Array) -> tuple[Solution, float]:
        """The solution at t = (1, moves), and the bound that it gives, which may be infinite."""
        solution = self._lp.solve(t, self._inner.cost @ t - self._tilt)
        if solution.state is not State.OPTIMAL or self._least_tilt < self._lp.resolution:
            return solution, np.inf
        return solution, float(self._on_t @ t + self._on_y @ solution.values)


class HighPoint:
    """The high-point relaxation: the LP in which the leader picks y too.

    Integrality, nonlinear terms and products are relaxed.
    """

    def __init__(self, program: Program, moves: Moves, clock: Clock) -> None:
        assert program.leader is not None
        self._form = form = outer_form(program)
        y = add_feasibility(form, program.inner)
        copy, column = program.leader.copies.T
        row, zero, copies = np.arange(len(copy)), np.zeros(len(copy)), form.columns["x"][copy]
        ratio = program.column_scale[column] / form.unit[copies]
        form.add_rows("copy", zero, zero, (row, copies, 1.0), (row, y[column], -ratio))
        form.gain[: len(form.unit)] = program.leader.objective * form.unit
        self._lp = load(form, form.gain, clock, relaxed=True)
        self._moves = moves

    def bound(self, made: Array) -> float:
        """A bound on the leader's value at every x that holds the moves of this mask."""
        moves = self._moves
        start = moves.corner[moves.variable]
        ends = start + moves.step * made, start + moves.step
        self._lp.change_bounds(self._form.columns["x"][moves.variable], np.minimum(*ends), np.maximum(*ends))
        solution = self._lp.solve()
        if solution.state is State.OPTIMAL:
            return float(self._form.gain @ solution.values)
        return -np.inf if solution.state is State.INFEASIBLE else np.inf
