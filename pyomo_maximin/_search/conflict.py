"""Confirm that the inner problem is infeasible at an x, and find rows that conflict there."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import violation_lp
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.status import Outcome, Status

#: Reducing a conflict takes one LP for each of its rows.
_MOST_REDUCED = 200


@dataclass(frozen=True, eq=False)
class Win(Point):
    """An x at which the inner LP is infeasible, where that counts as Phi = +inf."""

    #: Rows that no y within its bounds meets together.
    rows: tuple[int, ...] = ()


def outright_win(program: Program, x: Array | None, clock: Clock) -> Outcome | None:
    """The outcome of a win at x, or None unless there is an x and the inner problem is clearly infeasible there."""
    if x is None or (win := win_at(program, x, clock)) is None:
        return None
    return Outcome(Status.UNBOUNDED, "The outer player wins outright, so the value is infinite.", win, infeasible_x=x)


def win_at(program: Program, x: Array, clock: Clock) -> Win | None:
    """The conflict at a point of X. None unless the inner LP is clearly infeasible there."""
    with clock.overtime():
        violation = Oracle(program.terms, violation_lp(program.inner), clock).at(x)
    if not violation.value > NEGLIGIBLE:
        return None
    # The duals are a Farkas ray, so the rows that have one conflict. A MILP has none, and starts from all its rows.
    sizes = np.abs(violation.duals) + (program.inner.integer is not None)
    win = Win(inner=program.inner, x=x, state=State.INFEASIBLE, terms=violation.terms, value=np.inf)
    rows = _reduced(win, np.flatnonzero(sizes > ROUNDING * sizes.max()), clock)
    return replace(win, rows=tuple(rows.tolist()))


def _reduced(point: Point, rows: Array, clock: Clock) -> Array:
    """Drop each row without which the rest still conflict: the deletion filter of Chinneck and Dravnieks (1991)."""
    if len(rows) > _MOST_REDUCED:
        return rows
    inner = point.inner
    shift = inner.shift @ point.terms.t
    lower, upper = (inner.row_lower - shift)[rows], (inner.row_upper - shift)[rows]
    lp, kept = Highs(clock), np.ones(len(rows), bool)
    lp.load(
        np.zeros(len(inner.lower)),
        (inner.lower, inner.upper),
        point.matrix[rows].tocsc(),
        (lower, upper),
        inner.integer,
    )
    with suppress(OutOfTime):
        for k in range(len(rows)):
            rest = kept & (np.arange(len(rows)) != k)
            lp.change_row_bounds(np.where(rest, lower, -np.inf), np.where(rest, upper, np.inf))
            if lp.solve().state is State.INFEASIBLE:
                kept = rest
    return rows[kept]
