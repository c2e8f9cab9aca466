"""Recognise a budget set, and describe its vertices by binary variables.

Measure each continuous x as a share in [0, 1] of its range, from one end or the other. X is a budget set if

1. each row that holds a share is a budget: a plain sum of shares, plus whole multiples of the integer x, and
2. the shares of any two budgets are disjoint or nested.

Fix the integer x, and take a vertex. Its active budgets form a forest. Each has at most one fractional share outside
the active budgets nested in it, for two such shares could be traded against each other in both directions. That share
is what is left of the budget's side by whole numbers and by the sides of those nested budgets. So each share has a few
possible values, and gets a binary for each. Every binary point lies in X, whose rows are kept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.program import Outer, Program
from pyomo_maximin._program.recourse import pushed_to_bounds, unprotected_sides
from pyomo_maximin._program.substitution import Substitution, fix, substitute, with_rows
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING
from pyomo_maximin._proofs.polytopes.auxiliaries import plain_polytope

#: With more fractional values for one share than this, binaries describe the vertices badly.
_MOST_FRACTIONS = 8
#: A smaller share of a range than this is lost in a MILP's tolerances, so another way must prove it.
_LEAST_FRACTION = 1e-4


class _Budget(NamedTuple):
    """``low <= sum of the members' shares + whole @ x <= high``, where ``whole`` is on the integer x."""

    members: frozenset[int]
    whole: Sparse
    low: float
    high: float

    @property
    def fractions(self) -> set[float]:
        """The fractional parts of the finite sides."""
        return {_fraction(side) for side in (self.low, self.high) if np.isfinite(side)}

    @property
    def is_fractional(self) -> bool:
        return any(self.fractions)


def in_vertices(keeper: Keeper) -> Substitution | None:
    """The keeper's problem in binaries whose points include a best vertex of X.

    None unless Phi is convex, and X is a budget set whose vertices have few fractions, none of them tiny.
    """
    if (plain := keeper.shared(plain_polytope)) is None:
        return None
    if (fewer := _without_harmless_moves(plain.program)) is not None:
        plain = plain.then(fewer)
    if (found := _budgets(plain.program.outer)) is None:
        return None
    budgets, direction = found
    if (fractions := _fractions(budgets, len(direction))) is None:
        return None
    return plain.then(_in_binaries(plain.program, budgets, direction, fractions))


def _without_harmless_moves(program: Program) -> Substitution | None:
    """Fix the x whose moves only help the follower, such as a fall in demand. None if there are none, or no others.

    That keeps the optimum if feasibility does not depend on x, because slacks can meet every side that x enters.
    """
    outer = pushed_to_bounds(program).outer
    if outer.free.all() or not outer.free.any():
        return None
    if np.isfinite(unprotected_sides(program.inner))[:, program.inner.entered].any():
        return None
    return fix(program, ~outer.free, outer.lower)


def _budgets(outer: Outer) -> tuple[list[_Budget], Array] | None:
    """The rows as budgets, the largest first, and each share's direction. None if condition 1 or 2 fails.

    The direction is 1 for a share that is measured from the lower bound, and -1 for one from the upper. The largest
    row that holds the share decides it.
    """
    matrix, low, high = outer.linear_rows()
    width = outer.upper - outer.lower
    on_shares = scaled(matrix, columns=width * ~outer.integer)
    on_shares.eliminate_zeros()
    on_integers = scaled(matrix, columns=1.0 * outer.integer)
    direction, budgets = np.zeros(len(width)), []
    for i in np.argsort(-np.diff(on_shares.indptr), kind="stable").tolist():
        span = slice(on_shares.indptr[i], on_shares.indptr[i + 1])
        columns, values = on_shares.indices[span], on_shares.data[span]
        if not len(columns):
            continue
        # The row is divided by `unit`, whose sign agrees with the directions so far, or else makes it an upper limit.
        sign = direction[columns] @ values or (1.0 if np.isfinite(high[i]) else -1.0)
        unit = np.copysign(abs(values[0]), sign)
        direction[columns] = np.where(direction[columns] == 0, np.sign(values / unit), direction[columns])
        whole = on_integers[[i]] / unit
        misfit = np.append(values * direction[columns] / unit - 1, whole.data - np.round(whole.data))
        if np.abs(misfit).max() > FEASIBLE:
            return None
        whole.data = np.round(whole.data)
        at_origin = values / width[columns] @ np.where(direction > 0, outer.lower, outer.upper)[columns]
        sides = np.sort((np.array([low[i], high[i]]) - at_origin) / unit)
        budgets.append(_Budget(frozenset(columns.tolist()), whole, *_rounded_if_whole(sides, abs(at_origin / unit))))
    return (budgets, np.where(direction == 0, 1.0, direction)) if _is_laminar(budgets, len(width)) else None


def _rounded_if_whole(sides: Array, subtracted: float) -> Array:
    """The sides, without the error of a whole number from which a term of this size was subtracted."""
    with np.errstate(invalid="ignore"):
        whole = np.abs(sides - np.round(sides)) <= FEASIBLE * np.abs(sides) + ROUNDING * subtracted
    return np.where(whole, np.round(sides), sides)


def _is_laminar(budgets: list[_Budget], n: int) -> bool:
    """Condition 2, for budgets in falling size: all members of each have the same innermost budget before it."""
    innermost = np.full(n, -1)
    for number, budget in enumerate(budgets):
        members = list(budget.members)
        if np.ptp(innermost[members]):
            return False
        innermost[members] = number
    return True


def _fractions(budgets: list[_Budget], n: int) -> list[set[float]] | None:
    """For each x, the fractional parts that its share may have at a vertex. None if they are many, or tiny.

    They are those of a side of one of its budgets, less sides of any budgets that are nested in that one without it.
    """
    fractional = [budget for budget in budgets if budget.is_fractional]
    found: list[set[float]] = [set() for _ in range(n)]
    for budget in budgets:
        nested = [other for other in fractional if other.members < budget.members]
        for k in budget.members:
            left = budget.fractions
            for other in (other for other in nested if k not in other.members):
                left |= {_fraction(round(mine - theirs, 12)) for mine in left for theirs in other.fractions}
                if len(left) > _MOST_FRACTIONS:
                    return None
            found[k] |= left
    tiny = any(0 < min(fraction, 1 - fraction) < _LEAST_FRACTION for own in found for fraction in own)
    return None if tiny or max(map(len, found)) > _MOST_FRACTIONS else found


def _fraction(number: float) -> float:
    """The fractional part, to 13 digits so that equal fractions compare equal."""
    return float(f"{number % 1:.13g}") % 1


def _in_binaries(
    program: Program, budgets: list[_Budget], direction: Array, fractions: list[set[float]]
) -> Substitution:
    """Write each share as the sum of ``level * z`` over its levels, which are 1 and its fractions, with binary z.

    An integer x stays as it is, as the one z of level 1.
    """
    outer = program.outer
    levels = [[1.0, *sorted(own - {0.0})] for own in fractions]
    level = np.concatenate(levels)
    owner = np.repeat(np.arange(len(levels)), list(map(len, levels)))
    of_owner = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))

    origin = np.where(outer.integer, 0.0, np.where(direction > 0, outer.lower, outer.upper))
    full_step = np.where(outer.integer, 1.0, direction * (outer.upper - outer.lower))
    box = np.where(outer.integer, outer.lower, 0.0)[owner], np.where(outer.integer, outer.upper, 1.0)[owner]
    change = substitute(program, origin, scaled(of_owner, full_step, level), box, np.ones(len(owner), bool))
    if (level == 1).all():
        return change
    return replace(change, program=with_rows(change.program, *_vertex_rows(budgets, of_owner, owner, level)))


def _vertex_rows(budgets: list[_Budget], of_owner: Sparse, owner: Array, level: Array) -> tuple[Sparse, Array, Array]:
    """Rows on the z that every vertex meets, as a matrix and its sides.

    1. Each share takes at most one of its levels.
    2. In a budget, the shares of 1 add up to at most floor(high), and those above 0 to at least ceil(low).
    3. Few shares of an outermost budget are fractional. Each needs an active budget of its own that is fractional, or
       that lies directly around a fractional one. So a fractional budget accounts for two, or for one if outermost.
    """

    def count_of(chosen: Array) -> Sparse:
        return sparse.csr_array(1.0 * chosen[None])

    rows = [(of_owner[np.diff(of_owner.indptr) > 1], -np.inf, 1.0)]
    for budget in budgets:
        inside, whole = np.isin(owner, list(budget.members)), budget.whole @ of_owner
        rows.append((whole + count_of(inside & (level == 1)), -np.inf, np.floor(budget.high)))
        rows.append((whole + count_of(inside), np.ceil(budget.low), np.inf))
        if not any(other.members > budget.members for other in budgets):
            fractional = (other for other in budgets if other.members <= budget.members and other.is_fractional)
            most = sum(2 if other.members < budget.members else 1 for other in fractional)
            rows.append((count_of(inside & (level < 1)), -np.inf, most))
    matrices, lows, highs = zip(*(row for row in rows if row[0].nnz and np.isfinite(row[1:]).any()), strict=True)
    heights = [matrix.shape[0] for matrix in matrices]
    return sparse.vstack(matrices), np.repeat(lows, heights), 1.0 * np.repeat(highs, heights)
