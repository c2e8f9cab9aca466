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
from pyomo_maximin._proofs.structure.findings import NEARLY_DONE, TreeFindings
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
#: The nodes between two pauses, and the planes for which there is room at first.
_TURN, _FIRST_PLANES = 64, 16


@serves(Kind.LP_GAME | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """Apply where binary x enter linearly, and in the rows only take room from the sides."""
    program, candidates = keeper.program, keeper.shared(candidates_of)
    if candidates is None or not program.linear or len(program.inner.varying) or (np.abs(candidates.step) > 1).any():
        return None
    if (_taken(candidates).data < 0).any() or (budget := _most_moves(candidates, keeper.run.clock)) is None:
        return None
    if budget > _DEEPEST:
        return None
    tree = _Tree(keeper, candidates, budget)
    if program.inner.rows_vary:
        if budget > 2 * _SMALL_BUDGET or not (first := keeper.evaluator.domain.oracle.at(candidates.corner)).solved:
            return None
        support = int(np.count_nonzero(tree.gains_at(first)))
        seconds = _SOLVED * math.comb(support + budget, budget) * solve_seconds(program.inner)
        reason = f"only {support} of the x touch the first y"
    else:  # a tenth of the MILP's time under a small budget, and three times as much for each further move
        seconds = milp_seconds(program) / 10 * 3.0 ** min(max(budget - _SMALL_BUDGET, 0), 50)
        reason = "x is in the costs alone"
    return Plan(f"branching on a pool of y: {reason}, and at most {budget} change", tree.work(), seconds)


def _taken(candidates: Candidates) -> Sparse:
    """What each move takes from each finite side of the inner rows, as a CSR matrix with a row for each side."""
    inner = candidates.program.inner
    shifts = sparse.csr_array(inner.shift[:, 1 + candidates.variable] * candidates.step)
    return as_upper_limits(shifts, inner.row_lower, inner.row_upper)[0]


def _most_moves(candidates: Candidates, clock: Clock) -> int | None:
    """A bound on the number of moves in a point of X, or None if X is empty."""
    ones, lp = np.ones(candidates.none), Highs(clock)
    lp.load(-ones, (0 * ones, ones), sparse.csc_array(candidates.use.T), (candidates.room - np.inf, candidates.room))
    solution = lp.solve()
    return int(solution.values.sum() + INTEGRAL) if solution.state is State.OPTIMAL else None


class _Planes:
    """The pool. Plane p is  heights[p] + sum over k of gains[p, k] * made[moves[p, k]],  with its largest gains first.

    Each row of ``moves`` ends in at least one ``none``, a move that is never made and gains nothing.
    """

    def __init__(self, none: int) -> None:
        self.count, self._none = 0, none
        self._heights = np.zeros(0)
        self.moves, self.gains = np.zeros((0, 0), int), np.zeros((0, 0))

    def at(self, planes: Array, made: Array) -> Array:
        """The values of these planes, where ``made`` is 1 for each move that is made."""
        return self._heights[planes] + (self.gains[planes] * made[self.moves[planes]]).sum(axis=1)

    def add(self, height: float, gains: Array) -> None:
        """Add the plane with this value at the corner, and this gain for each move."""
        moves = np.flatnonzero(gains)
        moves = moves[np.argsort(-gains[moves], kind="stable")]
        more_rows = max(self.count, _FIRST_PLANES) if self.count == len(self._heights) else 0
        more_columns = max(len(moves) + 1 - self.moves.shape[1], 0)
        if more_rows or more_columns:
            padding = (0, more_rows), (0, more_columns)
            self.moves = np.pad(self.moves, padding, constant_values=self._none)
            self.gains = np.pad(self.gains, padding)
            self._heights = np.pad(self._heights, padding[0])
        self.moves[self.count, : len(moves)] = moves
        self.gains[self.count, : len(moves)] = gains[moves]
        self._heights[self.count] = height
        self.count += 1

    def branching_move(self, planes: Array, short: Array, free: Array, budget: int) -> int | None:
        """The move to branch on. None if ``budget`` ``free`` moves cannot lift each plane by more than ``short``.

        That is the largest free move of the plane with the least to spare, unless the last moves can be found exactly.
        """
        moves = self.moves[planes]
        gains = np.maximum(self.gains[planes], 0) * free[moves]
        useful = gains > 0
        # The running sums of each plane's largest gains, as far as the budget goes.
        lifts = np.cumsum(gains * (np.cumsum(useful, axis=1) <= budget), axis=1)
        spare = lifts[:, -1] - short
        if spare.min() <= 0:
            return None
        if budget == 1:
            lifted = np.bincount(moves[gains > short[:, None]], minlength=1)
            return int(lifted.argmax()) if lifted.max() == len(planes) else None
        order = np.argsort(spare)
        tightest = order[0]
        if budget == 2:
            firsts = moves[tightest, 2 * gains[tightest] > short[tightest]]  # one of the two must do over half
            if moves.size * max(len(firsts), min(len(planes), len(free))) <= _LARGEST_TABLE:
                return _first_of_a_pair(firsts, moves, gains, short)
        needed = 1 + (useful & (lifts <= short[:, None])).sum(axis=1)
        if self._disjoint_planes_exceed(budget, order, needed, moves, useful):
            return None
        return int(moves[tightest, useful[tightest].argmax()])

    def _disjoint_planes_exceed(self, budget: int, order: Array, needed: Array, moves: Array, useful: Array) -> bool:
        """Whether planes that share no useful move, picked greedily in this order, need more moves than the budget."""
        taken, total = np.zeros(self._none + 1, bool), 0
        for _ in range(_DISJOINT):
            plane = order[0]
            total += needed[plane]
            taken[moves[plane][useful[plane]]] = True
            order = order[~(taken[moves[order]] & useful[order]).any(axis=1)]
            if total > budget or not len(order):
                break
        return total > budget


def _first_of_a_pair(firsts: Array, moves: Array, gains: Array, short: Array) -> int | None:
    """One of ``firsts`` that lifts every plane by more than ``short``, alone or with one other move. Else None."""
    # The table has a row for each move that occurs, and its gain in each plane.
    distinct, place = np.unique(moves, return_inverse=True)
    place, firsts = place.reshape(moves.shape), np.searchsorted(distinct, firsts)
    table = np.zeros((len(distinct), len(short)))
    table[place, np.arange(len(short))[:, None]] = gains
    still_short = short - table[firsts]
    seconds = place[still_short.argmax(axis=1)]  # the plane that is left lowest must hold the other move
    enough = (table[seconds] > still_short[:, None]).all(axis=2) & (seconds != firsts[:, None])
    found = firsts[enough.any(axis=1)]
    return int(distinct[found[0]]) if len(found) else None


class _Tree:
    """The depth-first search, with at most ``budget`` moves in a point."""

    def __init__(self, keeper: Keeper, candidates: Candidates, budget: int) -> None:
        self._keeper, self._candidates, self._budget = keeper, candidates, budget
        self._pool, self._taken = _Planes(candidates.none), _taken(candidates)
        self._findings = TreeFindings(keeper)
        #: 1 for each move that leads to the present node, and the share of the work that is done.
        self._made = np.zeros(candidates.none + 1)
        self._done = 0.0
        self._clearing = None if keeper.program.inner.integer is None else Clearing(keeper.program, keeper.run.clock)

    def gains_at(self, point: Point) -> Array:
        """How much each move lifts the plane of this point's y, which is a reply to the moves that are made.

        A move may break y if it takes from a side that has too little room for all the moves not yet made.
        """
        inner, candidates = point.inner, self._candidates
        gains = (inner.offset + point.y @ inner.cost)[1 + candidates.variable] * candidates.step
        if inner.rows_vary:
            body = inner.matrix(point.terms.t) @ point.y + inner.shift @ point.terms.t
            room = as_upper_limits(inner.shift, inner.row_lower - body, inner.row_upper - body)[1]
            at_risk = self._taken @ (1 - self._made) > room + FEASIBLE
            gains[(at_risk @ self._taken > 0) & (self._made == 0)] = _BREAKS
        return gains

    def work(self) -> Work:
        """Search from the corner, and end the keeper's search unless some solve was undecided."""
        candidates = self._candidates
        every = np.arange(candidates.none + 1) < candidates.none
        yield from self._explore(every, candidates.room, self._budget, planes=np.zeros(0, int), known=0, share=1.0)
        self._findings.pass_over(self._keeper.threshold)
        return self._findings.conclude("Every x in X was solved, or is no better at the cost of a known y.")

    def _explore(self, free: Array, room: Array, budget: int, planes: Array, known: int, share: float) -> Work:
        """Search the points that add up to ``budget`` of the ``free`` moves to those made: this share of the work.

        Of the first ``known`` planes, only these ``planes`` are not yet lifted above the threshold. Each round of the
        loop searches the points with one more move, and then bars that move.
        """
        keeper, candidates, pool, end = self._keeper, self._candidates, self._pool, self._done + share
        fits = (np.maximum(candidates.use, 0) + candidates.relief[0] <= room).all(axis=1)
        free, solved = free & np.append(fits, False), False
        while not self._findings.undecided:
            keeper.nodes += 1
            planes, known = np.append(planes, np.arange(known, pool.count)), pool.count
            short = keeper.threshold - pool.at(planes, self._made)
            planes, short = planes[short >= 0], short[short >= 0]
            if not len(planes) and not solved:
                solved, supersets_matter = True, self._add_plane()
                yield self._done
                if supersets_matter:
                    continue
                break
            if not budget or not free.any():
                break
            # With no plane to lift, the point is outside X or has no optimum, and any move may change that.
            move = pool.branching_move(planes, short, free, budget) if len(planes) else int(free.argmax())
            if move is None:
                break
            free[move], self._made[move] = False, 1.0
            part = _ELDEST * (end - self._done)
            yield from self._explore(free, room - candidates.use[move], budget - 1, planes, known, part)
            self._made[move] = 0.0
            if not keeper.nodes % _TURN:
                yield self._done
        self._done = min(end, NEARLY_DONE)

    def _add_plane(self) -> bool:
        """Solve at the moves that are made, and pool the reply's plane. False if no point that holds them matters."""
        keeper, x = self._keeper, self._candidates.x(np.flatnonzero(self._made))
        point = keeper.evaluator.solve(x) if self._clearing is None else self._clearing.at(x, keeper.threshold)
        self._findings.note(x, point.state, point.value)
        if not point.solved:
            # After further moves there is no y either. They are still tried until such an x in X can be reported.
            return point.state is not State.INFEASIBLE or (point.inner.rows_vary and keeper.infeasible_x is None)
        gains = self.gains_at(point)
        self._pool.add(float(point.value - gains @ self._made), gains)
        return True
