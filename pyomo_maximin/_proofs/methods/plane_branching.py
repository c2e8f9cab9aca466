"""Branch on a pool of y, where binary x change the costs or take room from the rows.

A y's cost is a plane above Phi, at every x that leaves it feasible. A better x must lift every plane above the
incumbent, and a move that may break y lifts it without limit. A node is dropped when the budget left cannot lift one
plane, or several that share no move. The inner problem is solved only at a point that no plane rules out. This
follows Israeli and Wood (2002).

The conditions: every x is binary, the data is affine in x, the matrix is constant, and no move from the corner of X
gives room to a row. So a y that is feasible after some moves is feasible after any subset of them.
"""

import math

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.tolerances import FEASIBLE, INTEGRAL
from pyomo_maximin._proofs.integer.clearing import Clearing
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._proofs.screening.candidates import Candidates, candidates_of
from pyomo_maximin._proofs.structure.findings import TreeFindings
from pyomo_maximin._run.clock import Clock

#: With a larger budget than this, the MILP is expected to be faster.
_SMALL_BUDGET = 6
#: With a larger one than this, the tree is not tried.
_DEEPEST = 200
#: The share of a node's remaining work that its next child is expected to take.
_ELDEST = 0.4
#: The planes that are tried for sharing no move with the tightest.
_DISJOINT = 12
#: The gain of a move that may break a plane's y. It is finite, so that it can be multiplied by 0 and added up.
_BREAKS = 1e300
#: The share of the sets of such moves at which the inner problem is expected to be solved.
_SOLVED = 0.3
#: The last two moves are sought together if that needs no array with more entries than this.
_LARGEST_TABLE = 2_000_000


@serves(Kind.LP_GAME | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where binary x enter linearly, and in the rows only take room from the sides."""
    program, candidates = keeper.program, keeper.shared(candidates_of)
    if candidates is None or not program.linear or len(program.inner.varying) or (np.abs(candidates.step) > 1).any():
        return None
    if (_taken(candidates).data < 0).any() or (budget := _most_moves(candidates, keeper.run.clock)) is None:
        return None
    if budget > _DEEPEST:
        return None
    tree = _Tree(keeper, candidates, budget)
    seconds = milp_seconds(program) / 10 * 3.0 ** min(max(budget - _SMALL_BUDGET, 0), 50)
    reason = "x is in the costs alone"
    if program.inner.rows_vary:
        if budget > 2 * _SMALL_BUDGET or not (first := keeper.evaluator.domain.oracle.at(candidates.corner)).solved:
            return None
        support = int(np.count_nonzero(tree.gains_at(first)))
        seconds = _SOLVED * math.comb(support + budget, budget) * solve_seconds(program.inner)
        reason = f"only {support} of the x touch the first y"
    return Plan(f"branching on a pool of y: {reason}, and at most {budget} change", tree.work(), seconds)


def _taken(candidates: Candidates) -> Sparse:
    """What each move takes from each side of the inner rows."""
    inner = candidates.program.inner
    shifts = sparse.csr_array(inner.shift[:, 1 + candidates.variable] * candidates.step)
    return as_upper_limits(shifts, inner.row_lower, inner.row_upper)[0]


def _most_moves(candidates: Candidates, clock: Clock) -> int | None:
    """A bound on the number of moves in a point of X, or None if X is empty."""
    ones, lp = np.ones(candidates.none), Highs(clock)
    lp.load(-ones, (0 * ones, ones), sparse.csc_array(candidates.use.T), (candidates.room - np.inf, candidates.room))
    solution = lp.solve()
    return int(solution.values.sum() + INTEGRAL) if solution.state is State.OPTIMAL else None


def _first_of_a_pair(firsts: Array, moves: Array, gains: Array, short: Array) -> int | None:
    """One of ``firsts`` that lifts every plane by more than ``short``, alone or with one other move."""
    names, columns = np.unique(moves, return_inverse=True)
    columns, firsts = columns.reshape(moves.shape), np.searchsorted(names, firsts)
    table = np.zeros((len(names), len(short)))
    table[columns, np.arange(len(short))[:, None]] = gains
    left = short - table[firsts]
    seconds = columns[left.argmax(axis=1)]  # the plane that is left lowest must hold the other move
    enough = (table[seconds] > left[:, None]).all(axis=2) & (seconds != firsts[:, None])
    found = firsts[enough.any(axis=1)]
    return int(names[found[0]]) if len(found) else None


class _Tree:
    def __init__(self, keeper: Keeper, candidates: Candidates, budget: int) -> None:
        self._keeper, self._candidates, self._budget = keeper, candidates, budget
        #: Each plane's value at the corner, and its moves with their gains, the largest first.
        self._count, self._heights = 0, np.zeros(0)
        self._moves, self._gains = np.zeros((0, 0), int), np.zeros((0, 0))
        self._made = np.zeros(candidates.none + 1)
        self._taken, self._findings, self._done = _taken(candidates), TreeFindings(keeper), 0.0
        self._clearing = None if keeper.program.inner.integer is None else Clearing(keeper.program, keeper.run.clock)

    def gains_at(self, point: Point) -> Array:
        """How much each move lifts the plane of this point's y, which holds the moves that are made."""
        inner, candidates = point.inner, self._candidates
        gains = (inner.offset + point.y @ inner.cost)[1 + candidates.variable] * candidates.step
        if inner.rows_vary:
            body = inner.matrix(point.terms.t) @ point.y + inner.shift @ point.terms.t
            room = as_upper_limits(inner.shift, inner.row_lower - body, inner.row_upper - body)[1]
            at_risk = self._taken @ (1 - self._made) > room + FEASIBLE
            gains[(at_risk @ self._taken > 0) & (self._made == 0)] = _BREAKS
        return gains

    def work(self) -> Work:
        none, nothing = self._candidates.none, np.zeros(0, int)
        yield from self._explore(np.arange(none + 1) < none, self._candidates.room, self._budget, nothing, 0, 1.0)
        self._findings.pass_over(self._keeper.threshold)
        return self._findings.conclude("Every x in X was solved, or is no better at the cost of a known y.")

    def _explore(self, free: Array, room: Array, budget: int, planes: Array, known: int, share: float) -> Work:
        """Search the points that add ``free`` moves to those made. They are this share of the work.

        Of the first ``known`` planes, only these ``planes`` are not yet lifted above the threshold.
        """
        keeper, candidates, end = self._keeper, self._candidates, self._done + share
        fits = (np.maximum(candidates.use, 0) + candidates.relief[0] <= room).all(axis=1)
        free, evaluated = free & np.append(fits, False), False
        while not self._findings.undecided:
            keeper.nodes += 1
            planes, known = np.append(planes, np.arange(known, self._count)), self._count
            heights = self._heights[planes] + (self._gains[planes] * self._made[self._moves[planes]]).sum(axis=1)
            low = heights <= keeper.threshold
            planes, short = planes[low], keeper.threshold - heights[low]
            if not len(planes) and not evaluated:
                evaluated, alive = True, self._add_plane()
                yield self._done
                if alive:
                    continue
                break
            if not budget:
                break
            if len(planes):
                move = self._branching_move(planes, short, free, budget)
            else:  # the point is outside X, and any move may lead back in
                move = int(free.argmax()) if free.any() else None
            if move is None:
                break
            free[move], self._made[move], part = False, 1.0, _ELDEST * (end - self._done)
            yield from self._explore(free, room - candidates.use[move], budget - 1, planes, known, part)
            self._made[move] = 0.0
            if not keeper.nodes % 64:
                yield self._done
        self._done = min(end, 0.999)

    def _branching_move(self, planes: Array, short: Array, free: Array, budget: int) -> int | None:
        """The largest free move of the tightest plane. None if the planes cannot all be lifted by ``short``."""
        moves = self._moves[planes]
        gains = np.maximum(self._gains[planes], 0) * free[moves]
        useful = gains > 0
        lifts = np.cumsum(gains * (np.cumsum(useful, axis=1) <= budget), axis=1)
        margins = lifts[:, -1] - short
        if margins.min() <= 0:
            return None
        if budget == 1:  # one move must lift them all
            enough = np.bincount(moves[gains > short[:, None]], minlength=1)
            return int(enough.argmax()) if enough.max() == len(planes) else None
        order = np.argsort(margins)
        if budget == 2:
            firsts = moves[order[0], 2 * gains[order[0]] > short[order[0]]]
            if moves.size * max(len(firsts), min(len(planes), len(free))) <= _LARGEST_TABLE:
                return _first_of_a_pair(firsts, moves, gains, short)
        needed = 1 + (useful & (lifts <= short[:, None])).sum(axis=1)
        taken, total, rest = np.zeros(len(free), bool), 0, order
        for _ in range(_DISJOINT):
            total += needed[rest[0]]
            taken[moves[rest[0]][useful[rest[0]]]] = True
            rest = rest[~(taken[moves[rest]] & useful[rest]).any(axis=1)]
            if total > budget or not len(rest):
                break
        return None if total > budget else int(moves[order[0], useful[order[0]].argmax()])

    def _add_plane(self) -> bool:
        """Solve at the moves that are made. False if no point that holds them matters."""
        keeper, candidates = self._keeper, self._candidates
        x = candidates.x(np.flatnonzero(self._made))
        point = keeper.evaluator.solve(x) if self._clearing is None else self._clearing.at(x, keeper.threshold)
        self._findings.note(x, point.state, point.value)
        if not point.solved:
            # After further moves there is no y either. They are still tried until such an x in X can be reported.
            return point.state is not State.INFEASIBLE or (point.inner.rows_vary and keeper.infeasible_x is None)
        gains = self.gains_at(point)
        moves = np.flatnonzero(gains)
        moves = moves[np.argsort(-gains[moves], kind="stable")]
        more = max(self._count, 16) * (self._count == len(self._heights)), max(len(moves) + 1 - self._moves.shape[1], 0)
        if any(more):
            padding = (0, more[0]), (0, more[1])
            self._moves = np.pad(self._moves, padding, constant_values=candidates.none)
            self._gains, self._heights = np.pad(self._gains, padding), np.pad(self._heights, padding[0])
        self._moves[self._count, : len(moves)], self._gains[self._count, : len(moves)] = moves, gains[moves]
        self._heights[self._count] = point.value - gains @ self._made
        self._count += 1
        return True
