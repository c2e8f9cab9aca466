"""Show that an integer follower's value at x is at most a threshold, without proving its optimum.

Any feasible y that costs no more will do. So the integer values of earlier replies are tried first, each as one LP in
the continuous y, and then the MILP is stopped at the first such y.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.added_rows import with_inner_rows
from pyomo_maximin._program.arrays import Array, Bounds, as_upper_limits, constant_map, rounded_inward
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.terms import Terms, widened
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._run.clock import Clock

#: The most sets of integer values that are kept, and the most that are tried at one x.
_KEPT, _TRIED = 40, 12
#: A MILP takes about as long as so many LPs. A try that succeeds more rarely than that is not made.
_LPS_PER_MILP = 30
#: The most rounds in which bounds are passed along the rows.
_ROUNDS = 4


@dataclass
class _Record:
    """How often something has cleared a point."""

    tries: int = 0
    wins: int = 0

    @property
    def chance(self) -> float:
        return (self.wins + 1) / (self.tries + 2)

    def note(self, won: bool) -> None:
        self.tries, self.wins = self.tries + 1, self.wins + won


class Clearing:
    """Seeks cheap y. A solved point that it returns is feasible, and so bounds Phi, but need not be optimal."""

    def __init__(self, program: Program, clock: Clock) -> None:
        inner = self._inner = program.inner
        assert inner.integer is not None
        self._terms, self._whole = program.terms, np.flatnonzero(inner.integer)
        self._milp = Oracle(program.terms, inner, clock)
        self._lp = Oracle(Terms(program.terms.size - 1 + len(self._whole), ()), _with_integers_given(inner), clock)
        self._propagation = _Propagation(inner)
        #: The known integer values. The first are the bounds, since "everything on" often serves.
        ends = inner.upper[self._whole], inner.lower[self._whole]
        self._known = [(values, _Record()) for values in ends if np.isfinite(values).all()]
        #: How often the first try at an x has succeeded, the second, and so on.
        self._depths = [_Record() for _ in range(_TRIED)]

    def at(self, x: Array, threshold: float) -> Point:
        """A y whose value is at most the threshold, or else the follower's true outcome at x."""
        point = self.by_lps(x, threshold) if threshold > -np.inf else None
        if point is not None and point.value <= threshold:
            return point
        point = self._milp.at(x, threshold)
        if point.solved:
            self._learn(point)
        return point

    def by_lps(self, x: Array, threshold: float, tries: int = _TRIED) -> Point | None:
        """The best y with known integer values, the likeliest first, until one is at most the threshold.

        Each set of values is first moved into the bounds that the rows imply at x.
        """
        terms, best = self._terms.at(x), None
        if not terms.defined:
            return None
        lower, upper = (side[self._whole] for side in self._propagation.bounds(terms.t))
        self._known.sort(key=lambda known: -known[1].chance)
        for (values, record), depth in zip(self._known[:tries], self._depths, strict=False):
            if tries > 1 and depth.chance * _LPS_PER_MILP < 1 and record.tries:  # new values are always tried once
                continue
            whole = np.clip(values, lower, upper)
            found = self._lp.at(np.append(terms.t[1:], whole))
            won = found.solved and found.value <= threshold
            record.note(won)
            if tries > 1:
                depth.note(won)
            if found.solved and (best is None or found.value < best.value):
                found.y[self._whole] = whole
                duals = np.zeros(len(self._inner.row_lower))
                best = Point(self._inner, x, State.OPTIMAL, terms, value=found.value, y=found.y, duals=duals)
            if won:
                break
        return best

    def _learn(self, point: Point) -> None:
        """Keep a reply's integer values. A value that x has forced says nothing, so the likeliest set's is kept."""
        lower, upper = (side[self._whole] for side in self._propagation.bounds(point.terms.t))
        values = point.y[self._whole]
        if self._known:
            values = np.where(lower == upper, self._known[0][0], values)
        if not any(np.array_equal(values, other) for other, _ in self._known):
            self._known = [*self._known[: _KEPT - 1], (values, _Record())]


class _Propagation:
    """The bounds on y that single rows imply at x. They only guide the choice of integer values."""

    def __init__(self, inner: Inner) -> None:
        self._inner = inner
        self._sides: tuple[sparse.coo_array, Array] | None = None
        self._shift = as_upper_limits(inner.shift, inner.row_lower, inner.row_upper)[0]

    def bounds(self, t: Array) -> Bounds:
        """Pass bounds along the rows at t, for as long as that fixes more y."""
        inner, width = self._inner, len(self._inner.lower)
        if self._sides is None or len(inner.varying):
            rows, limits = as_upper_limits(inner.matrix(t), inner.row_lower, inner.row_upper)
            rows.eliminate_zeros()
            self._sides = rows.tocoo(), limits
        entries, limits = self._sides[0], self._sides[1] - self._shift @ t
        lower, upper, fixed = inner.lower, inner.upper, -1
        for _ in range(_ROUNDS):
            ends = _raised_ends(entries, limits, np.append(lower, -upper))
            lower, upper = rounded_inward(ends[:width], -ends[width:], inner.integer is not None and inner.integer)
            before, fixed = fixed, int((lower + FEASIBLE >= upper).sum())
            if fixed == before:
                break
        return np.minimum(lower, inner.upper), np.maximum(upper, inner.lower)


def _raised_ends(entries: sparse.coo_array, limits: Array, ends: Array) -> Array:
    """Tighten the lower bounds on y and on -y, in place, by one pass over the rows  a @ y <= limit.

    For each entry,  -a[j] y[j] >= (the least of the row's other terms) - limit.  So the least of a term is read from
    one end of its y, and the row raises the opposite end.
    """
    row, sizes, width = entries.row, np.abs(entries.data), entries.shape[1]
    read, raised = entries.col + width * (entries.data < 0), entries.col + width * (entries.data > 0)
    least = sizes * ends[read]
    endless = np.isinf(least)
    least[endless] = 0.0
    others = np.bincount(row, least, len(limits))[row] - least
    others_finite = np.bincount(row, endless, len(limits))[row] == endless
    implied = (others - limits[row]) / sizes
    tighter = others_finite & (implied > ends[raised] + FEASIBLE)
    np.maximum.at(ends, raised[tighter], implied[tighter])
    return ends


def _with_integers_given(inner: Inner) -> Inner:
    """The LP whose terms are t and then values p, with a row y - p = 0 for each integer y."""
    assert inner.integer is not None
    whole, size = np.flatnonzero(inner.integer), len(inner.offset)
    count = len(whole)
    longer = size + count
    relaxed = replace(
        inner,
        integer=None,
        offset=np.pad(inner.offset, (0, count)),
        cost=widened(inner.cost, longer),
        entries=widened(inner.entries, longer),
        shift=widened(inner.shift, longer),
    )
    return with_inner_rows(
        relaxed,
        row=np.arange(count),
        column=whole,
        entries=constant_map(np.ones(count), longer),
        shift=-sparse.eye_array(count, longer, k=size),
        lower=np.zeros(count),
        upper=np.zeros(count),
    )
