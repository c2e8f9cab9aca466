"""Where x may go: X, less the points at which the inner LP is infeasible or unbounded.

The second part is not known in advance. Each trial that falls in it leaves a cut, a row on the
terms like those of X, so that methods slide along that edge as they do along a constraint.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.piqp import solve_qp
from pyomo_maximin._oracle.basis import dual_feasible, follow, primal_feasible
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Bounds, Matrix, Sparse, row_peaks, scaled
from pyomo_maximin._program.derived import recession_lp, violation_lp
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import TermValues
from pyomo_maximin._run.clock import Clock

#: Relative to a row's size. A cut must be met more closely, or HiGHS finds the LP infeasible again.
_ROW_TOLERANCE, _CUT_TOLERANCE, _LAST_RESORT = 1e-11, 1e-14, 1e-9
#: In a scaled subproblem, a limit this far away is left out.
_FAR = 1e6


@dataclass(frozen=True)
class Cut:
    """``weights @ t(x) <= limit``, from the certificate of a point whose inner LP was in ``state``."""

    weights: Sparse
    limit: float
    certificate: Point
    state: State


def _cut(state: State, certificate: Point, centre: Point) -> Cut:
    """Says, to first order at the centre, that the certificate's value is 0."""
    sign = 1.0 if state is State.INFEASIBLE else -1.0
    weights = sign * centre.weights
    weights[0] = 0.0
    limit = float(weights @ centre.terms.t - sign * centre.value)
    return Cut(sparse.csr_array(weights[None]), limit, certificate, state)


@dataclass(frozen=True)
class Linearisation:
    """``lower <= matrix @ u <= upper`` for a step ``radius * u``. Each row was divided by its norm."""

    matrix: Matrix
    lower: Array
    upper: Array
    norms: Array

    @property
    def forgiving(self) -> Bounds:
        """The sides, moved so that no step is needed: x itself may miss a row by a rounding error."""
        equal = self.lower == self.upper
        return np.minimum(self.lower, 0) * ~equal, np.maximum(self.upper, 0) * ~equal


class Domain:
    """The oracle, together with X and what has been learnt about the edge of Phi's domain."""

    def __init__(self, program: Program, clock: Clock) -> None:
        self.program, self.clock = program, clock
        self.oracle = Oracle(program.terms, program.inner, clock)
        #: With a constant matrix a ray is a ray at every x. Otherwise a cut holds only near where it was made.
        self.cuts_are_exact = not len(program.inner.varying)
        #: Of the points of X met with an infeasible inner LP, the one that is clearest.
        self.infeasible_x: Array | None = None
        self._infeasibility = 0.0
        self._certifiers: dict[State, Oracle] = {}
        self.keep_cuts([])

    def keep_cuts(self, cuts: list[Cut]) -> None:
        """Replace the cuts. ``rows``, ``row_lower`` and ``row_upper`` hold X's rows and then these."""
        outer = self.program.outer
        self.cuts = cuts
        self.rows = sparse.vstack([outer.rows, *(cut.weights for cut in cuts)], "csr") if cuts else outer.rows
        self._magnitudes = abs(self.rows)
        self.row_lower = np.concatenate([outer.row_lower, np.full(len(cuts), -np.inf)])
        self.row_upper = np.concatenate([outer.row_upper, [cut.limit for cut in cuts]])

    def at(self, x: Array) -> Point:
        """Solve the inner LP at a point of X."""
        point = self.oracle.at(x)
        if point.state is State.INFEASIBLE and self.infeasible_x is None:
            self.infeasible_x = x
        return point

    def certify(self, point: Point) -> Point:
        """The violation LP at an infeasible point, or the recession LP at an unbounded one."""
        if point.state not in self._certifiers:
            derive = violation_lp if point.state is State.INFEASIBLE else recession_lp
            self._certifiers[point.state] = Oracle(self.program.terms, derive(self.program.inner), self.clock)
        return self._certifiers[point.state].at(point.x)

    def learn(self, point: Point) -> bool:
        """Cut off a point whose inner LP is infeasible or unbounded. False if no cut was found."""
        if point.state is State.UNDEFINED or point.inner.integer is not None:
            return False
        certificate = self.certify(point)
        sign = 1.0 if point.state is State.INFEASIBLE else -1.0
        if not (certificate.solved and sign * certificate.value > 0):
            return False
        if certificate.value > self._infeasibility:
            self.infeasible_x, self._infeasibility = point.x, certificate.value
        self.keep_cuts([*self.cuts, _cut(point.state, certificate, certificate)])
        return True

    def recentre(self, point: Point) -> None:
        """Make the cuts that hold only locally exact at a solved point, and drop those that fail there."""
        if self.cuts_are_exact or not self.cuts:
            return
        kept = {}
        for cut in self.cuts:
            moved = follow(cut.certificate, point)
            if moved and (
                dual_feasible(moved, cut.certificate) if cut.state is State.INFEASIBLE else primal_feasible(moved)
            ):
                face = np.flatnonzero(moved.duals if cut.state is State.INFEASIBLE else moved.y).tobytes()
                kept[cut.state, face, round(moved.value, 12)] = _cut(cut.state, cut.certificate, moved)
        self.keep_cuts(list(kept.values()))

    def enter(self, x: Array, metric: Array, rounds: int) -> Point | None:
        """A solved point near x, found by projecting and cutting in turn."""
        for _ in range(rounds):
            inside = self.project(x, metric)
            if inside is None:
                return None
            point = self.at(inside)
            if point.solved:
                return point
            if not self.learn(point):
                return None
            x = inside
        return None

    def excess(self, terms: TermValues) -> Array:
        """By how much each row is violated."""
        body = self.rows @ terms.t
        return np.maximum(np.maximum(self.row_lower - body, body - self.row_upper), 0.0)

    def contains(self, terms: TermValues, tolerance: float | None = None) -> bool:
        """Whether the rows of X and the cuts hold, relative to their size."""
        excess = self.excess(terms)
        if not excess.any():
            return True
        size = self._magnitudes @ np.abs(terms.t)
        size += 0.01 * row_peaks(scaled(self.rows @ terms.jacobian, columns=self.program.outer.unit))
        limits = np.full(len(excess), tolerance or _CUT_TOLERANCE)
        limits[: len(excess) - len(self.cuts)] = tolerance or _ROW_TOLERANCE
        return bool((excess <= limits * size).all())

    def linearise(self, terms: TermValues, radius: Array, error: Array | None = None) -> Linearisation:
        """The rows at ``terms``, to first order in the step. ``error`` is added to t."""
        matrix = scaled(self.rows @ terms.jacobian, columns=radius)
        norms = row_peaks(matrix)
        flat = norms == 0
        norms[flat] = 1.0
        body = self.rows @ (terms.t if error is None else terms.t + error)
        with np.errstate(over="ignore"):
            lower, upper = (self.row_lower - body) / norms, (self.row_upper - body) / norms
        lower[flat | (lower < -_FAR)], upper[flat | (upper > _FAR)] = -np.inf, np.inf
        return Linearisation(scaled(matrix, 1 / norms), lower, upper, norms)

    def project(self, x: Array, metric: Array) -> Array | None:
        """A point of X and the cuts near x, with distance in units of ``metric``. None on failure.

        Gauss-Newton steps give the nearest point where the rows are linear, and a near one elsewhere.
        """
        outer = self.program.outer
        clipped = np.clip(x, outer.lower, outer.upper)
        if not len(self.row_lower):
            return clipped
        x, terms = clipped, self.program.terms.at(clipped)
        if not terms.defined:
            return None
        slow = 0
        for _ in range(100):
            if self.contains(terms):
                return x
            self.clock.check()
            moved = self._reduce_excess(x, terms, metric)
            if moved is None or (slow := slow + (moved[2] > 0.9)) > 6:
                break
            x, terms, _ = moved
        return x if self.contains(terms, _LAST_RESORT) else None

    def _reduce_excess(self, x: Array, terms: TermValues, metric: Array) -> tuple[Array, TermValues, float] | None:
        """One Gauss-Newton step: the new x, its terms, and the share of the violation that is left."""
        outer, n = self.program.outer, len(x)
        rows = self.linearise(terms, metric)
        excess = self.excess(terms) / rows.norms
        reach = float(np.maximum(rows.lower, -rows.upper).max())
        if not 0 < reach < np.inf:
            return None
        # Elastic slacks keep the subproblem feasible where the linearised rows conflict.
        count = len(excess)
        low = np.concatenate([(outer.lower - x) / metric, np.zeros(2 * count)])
        high = np.concatenate([(outer.upper - x) / metric, np.full(2 * count, np.inf)])
        solution = solve_qp(
            [(0, 0, np.full(n, 1e-2))],
            np.concatenate([np.zeros(n), np.full(2 * count, 1e4)]),
            within_reach(low, high, reach),
            [(0, 0, rows.matrix), (0, n, np.ones(count)), (0, n + count, -np.ones(count))],
            within_reach(rows.lower, rows.upper, reach),
            clock=self.clock,
        )
        if solution is None:
            return None
        step = reach * metric * solution.values[:n]
        step[((x == outer.lower) | (x == outer.upper)) & (np.abs(solution.values[:n]) < 1e-7)] = 0.0
        for share in 0.25 ** np.arange(15):
            trial = np.clip(x + share * step, outer.lower, outer.upper)
            values = self.program.terms.at(trial)
            left = (self.excess(values) / rows.norms).sum() / excess.sum() if values.defined else np.inf
            if left < 1 - 1e-3 * share:
                return trial, values, left
        return None


def within_reach(lower: Array, upper: Array, reach: float) -> Bounds:
    """Bounds in units of ``reach``, without those that are too far away to matter."""
    far = _FAR * reach
    return np.where(lower < -far, -np.inf, lower) / reach, np.where(upper > far, np.inf, upper) / reach
