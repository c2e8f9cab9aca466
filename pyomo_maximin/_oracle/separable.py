"""Minimise a sum of convex functions of one column each, over linear rows.

1. Try the last optimum's active rows and bounds: `active_set.finish`. For a sum of many squares, then try those
   that an interior-point method suggests.
2. Otherwise replace each function by segments, short ones near a centre and ever longer ones beyond, and solve that
   LP. It has the same feasible y, so the simplex method alone decides feasibility, whatever is singular.
3. Try the active rows and bounds of its basis.
4. Otherwise move the centres to its solution, shorten the segments, and go to 2.

The segments are columns of one warm LP, so a new grid changes only their bounds and costs.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs, Solution
from pyomo_maximin._oracle.active_set import RUNAWAY, Guess, Rows, Separable, finish
from pyomo_maximin._oracle.interior_guess import InteriorGuesses
from pyomo_maximin._program.arrays import Array, Sparse, cone
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING, VERIFIED
from pyomo_maximin._run.clock import Clock

#: The ends of the segments on each side of a centre, in units of the shortest. The last goes on without end.
_ENDS = np.array([0.0, 1, 4, 16, 64, 256, 1024])
#: The most grids for one problem, the factor on the shortest segment after each, and after an unbounded LP.
_MOST_GRIDS, _SHRINK, _WIDEN = 60, 1 / 8, 32
#: Once the value is exact, so many grids in all make y more so.
_EXACT_GRIDS = 3
#: A slope may be this many times the largest at the centres. A steeper one would hide the others from HiGHS.
_STEEPEST = 1e6
#: The corrections of a guess, from the last optimum and from an interior point.
_WARM_CORRECTIONS, _CORRECTIONS = 2, 4
#: Those of the first grids' bases, and of all later ones. From a coarse grid, a finer one is the cheaper way forward.
_GRID_CORRECTIONS = 0, 1, 2, 4, 8
#: An interior-point method is faster than a few grids from so many squares on, or where half the columns have one.
_MANY_SQUARES = 60
#: It is given up after so many failures in a row.
_MOST_FAILURES = 3
#: The last optimum is tried again after these numbers of misses in a row, and then once in so many solves.
_FIRST_RETRIES, _RETRY = (0, 1, 2, 4, 8, 16), 32


class SeparableSolver:
    """Solves a run of problems that share their functions and the pattern of their CSC matrix."""

    def __init__(self, terms: ConvexTerms, clock: Clock) -> None:
        self._terms, self._clock, self.highs = terms, clock, Highs(clock)
        self._last: Guess | None = None
        #: How often in a row the last optimum has been no help, and the interior-point method.
        self._misses = self._failures = 0
        self._interior = InteriorGuesses(clock)
        #: The last solve's matrix, its entries, and whether the LP of segments holds them.
        self._rows = Rows(sparse.csc_array((1, 1)))
        self._entries: Array | None = None
        self._loaded = False
        self._widened: tuple[Sparse, Array] | None = None

    def solve(self, problem: Separable) -> Solution:
        """The optimum with its duals, or why there is none. Raise OutOfTime if the time limit passes first."""
        self._clock.check()
        if (problem.bounds[0] > problem.bounds[1]).any():
            return Solution(State.INFEASIBLE)
        if self._entries is None or not np.array_equal(self._entries, problem.matrix.data):
            self._rows, self._entries = Rows(problem.matrix), problem.matrix.data
            self._loaded = False
        if solution := self._from_last_optimum(problem):
            self._clock.lp_solves += 1
            return solution
        many = len(problem.weights) >= min(_MANY_SQUARES, len(problem.cost) / 2)
        if not (self._terms.quadratic and many and self._failures < _MOST_FAILURES):
            return self._on_grids(problem)
        guess = self._interior.guess(problem, self._rows)
        if guess and (solution := self._finish(problem, guess, _CORRECTIONS)):
            self._failures = 0
            self._clock.lp_solves += 1
            return solution
        solution = self._on_grids(problem)
        self._failures += solution.state is State.OPTIMAL
        return solution

    def _from_last_optimum(self, problem: Separable) -> Solution | None:
        solution = None
        if self._last is not None and (self._misses in _FIRST_RETRIES or not self._misses % _RETRY):
            solution = self._finish(problem, self._last, _WARM_CORRECTIONS)
        self._misses = 0 if solution else self._misses + 1
        return solution

    def _finish(self, problem: Separable, guess: Guess, corrections: int, *, feasible: bool = False) -> Solution | None:
        with self._clock.timing("lp"):
            found = finish(problem, self._rows, guess, corrections, feasible=feasible)
        if found is None:
            return None
        if problem.has_run_away(found.y):
            return Solution(State.UNBOUNDED)
        self._last = found
        return Solution(State.OPTIMAL, found.y, found.duals)

    def _on_grids(self, problem: Separable) -> Solution:
        """Steps 2 to 4."""
        column, (height, width) = self._terms.column, problem.matrix.shape
        centre, shortest = self._first_grid(problem)
        has_ray, exact_grids = None, 0
        corrections = iter(_GRID_CORRECTIONS)
        for _ in range(_MOST_GRIDS):
            solution = self._solve_segments(problem, centre, shortest)
            if solution.state is State.UNBOUNDED:
                has_ray = self._has_ray(problem) if has_ray is None else has_ray
                if has_ray or shortest.max() > RUNAWAY:
                    return solution
                shortest = _WIDEN * shortest
                continue
            if solution.state is not State.OPTIMAL:
                return solution
            y = np.clip(solution.values[:width], *problem.bounds)
            guess = self._guess(problem, y, solution.duals[:height])
            if exact := self._finish(problem, guess, next(corrections, _GRID_CORRECTIONS[-1]), feasible=True):
                return exact
            # Where Newton's method cannot end, as at the cusp of a root, the segments themselves become exact.
            finest, moved = VERIFIED * np.maximum(np.abs(centre), 0.1), np.abs(y[column] - centre)
            exact_grids = exact_grids + 1 if _are_exact(problem, y, np.maximum(shortest, moved)) else 0
            if exact_grids == _EXACT_GRIDS or (np.maximum(shortest, moved / _ENDS[2]) <= finest).all():
                self._last = guess
                return Solution(State.OPTIMAL, y, guess.duals)
            centre, shortest = y[column], np.maximum(np.maximum(moved / 4, _SHRINK * shortest), finest / 2)
        return Solution(State.UNDEFINED)

    def _first_grid(self, problem: Separable) -> tuple[Array, Array]:
        """Each term's centre and shortest segment: at the last optimum, or else where its argument is nearest to 0."""
        terms = self._terms
        lower, upper = (side[terms.column] for side in problem.bounds)
        centre = -terms.constant / terms.factor if self._last is None else self._last.y[terms.column]
        centre = np.clip(centre, lower, upper)
        size = np.where(terms.shape == Shape.EXP, 4 / np.abs(terms.factor), np.maximum(np.abs(centre), 4.0))
        return centre, np.maximum(np.minimum(size, upper - lower), VERIFIED) / 32

    def _solve_segments(self, problem: Separable, centre: Array, shortest: Array) -> Solution:
        """The LP in which y = centre + the sum of its segments, each of which costs the slope at its middle."""
        terms, (lower, upper) = self._terms, problem.bounds
        # Each array has a row for each end or segment, from left to right, and a column for each term.
        offsets = np.append(-_ENDS[:0:-1], _ENDS)[:, None] * shortest
        ends = np.clip(centre + offsets, lower[terms.column], upper[terms.column])
        lengths, half = np.diff(ends, axis=0), len(_ENDS) - 1
        with np.errstate(all="ignore"):
            slopes = np.where(lengths > 0, problem.weighted(terms.slopes((ends[1:] + ends[:-1]) / 2)), 0.0)
        at_centres = max(np.abs(problem.cost).max(), np.abs(slopes[half - 1 : half + 1]).max())
        cap = min(_STEEPEST * at_centres, 1e100)
        cost = np.append(problem.cost, np.clip(slopes, -cap, cap))

        lengths[[0, -1]] = np.where(lengths[[0, -1]] > 0, np.inf, 0.0)
        leftward = (np.arange(len(lengths)) < half)[:, None]
        bounds = np.append(lower, np.where(leftward, -lengths, 0.0)), np.append(upper, np.where(leftward, 0.0, lengths))
        sides = np.append(problem.sides[0], centre), np.append(problem.sides[1], centre)
        if self.highs.loaded and self._loaded:
            self.highs.change_bounds(np.arange(len(cost)), *bounds)
            self.highs.change_row_bounds(*sides)
            self.highs.change_costs(cost)
        else:
            self.highs.load(cost, bounds, self._with_segments(problem.matrix), sides)
            self._loaded = True
        return self.highs.solve()

    def _with_segments(self, matrix: Sparse) -> Sparse:
        """The matrix with a row and the segments' columns for each term."""
        if self._widened is None:
            count, marked = len(self._terms.column), matrix.copy()
            marked.data = 2.0 + np.arange(len(matrix.data))  # so that each entry can be found again
            own = sparse.csc_array((np.ones(count), (np.arange(count), self._terms.column)), (count, matrix.shape[1]))
            segments = sparse.hstack([-sparse.eye_array(count)] * (2 * len(_ENDS) - 2))
            widened = sparse.block_array([[marked, None], [own, segments]], format="csc")
            places = np.flatnonzero(widened.data > 1)
            self._widened = widened, places[np.argsort(widened.data[places])]
        widened, places = self._widened
        widened.data[places] = matrix.data
        return widened

    def _guess(self, problem: Separable, y: Array, duals: Array) -> Guess:
        """The last LP's basic columns are free, and curved ones within their bounds. Its other rows are active."""
        (height, width), (low, high) = problem.matrix.shape, problem.sides
        free, body = np.zeros(width, bool), self._rows.matrix @ y
        side = np.where(body - low <= high - body, 1, -1) * (np.isfinite(low) | np.isfinite(high))
        if (basis := self.highs.basic_variables()) is not None:
            free[basis[(basis >= 0) & (basis < width)]] = True
            side[-1 - basis[(basis < 0) & (basis >= -height)]] = 0
        column, (lower, upper) = self._terms.column, problem.bounds
        free[column] = (lower < y)[column] & (y < upper)[column]
        return Guess(y, duals, free, side)

    def _has_ray(self, problem: Separable) -> bool:
        """Whether the linear costs fall along a ray on which no function outgrows them."""
        lower, upper = np.sign(cone(*problem.bounds))
        box = self._terms.ray_bounds(lower, upper, problem.weights > 0)
        lp = Highs(self._clock)
        lp.load(problem.cost, box, problem.matrix, cone(*problem.sides))
        ray = lp.solve()
        gain = -problem.cost * ray.values if ray.state is State.OPTIMAL else np.zeros(0)
        return bool(gain.sum() > FEASIBLE * np.abs(gain).sum())


def _are_exact(problem: Separable, y: Array, reach: Array) -> bool:
    """Whether the slopes change so little within this reach of y that segments miss the value by a rounding error."""
    terms, own = problem.terms, y[problem.terms.column]
    with np.errstate(all="ignore"):
        error = problem.weighted(terms.slopes(own + reach) - terms.slopes(own - reach)) @ reach
        size = np.abs(problem.cost) @ np.abs(y) + np.abs(problem.weighted(terms.values(own))).sum()
    return bool(error <= ROUNDING * size < np.inf)
