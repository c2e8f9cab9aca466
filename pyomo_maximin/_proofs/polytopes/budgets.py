"""Recognise a budget set, and describe its vertices by binary variables.

Measure each continuous x as a share of its range, from the end that suits. In a budget set every row then limits a
plain sum of shares, and any two sums are disjoint or nested. At a vertex each share is 0, 1, or what is left of one
budget by whole shares and by the budgets nested in it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.program import Outer, Program
from pyomo_maximin._program.substitution import Substitution, substitute, with_rows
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
        return {_fraction(side) for side in (self.low, self.high) if np.isfinite(side)}


def in_vertices(keeper: Keeper) -> Substitution | None:
    """The keeper's problem in binaries, where Phi is convex and X is a budget set."""
    simple = keeper.shared(plain_polytope)
    return None if simple is None or (binary := _at_vertices(simple.program)) is None else simple.then(binary)


def _at_vertices(program: Program) -> Substitution | None:
    """The problem in binaries whose points include every vertex of X. None if X is not a budget set."""
    if (found := _budgets(program.outer)) is None:
        return None
    outer, (budgets, direction) = program.outer, found
    if (fractions := _fractions(budgets, len(direction))) is None:
        return None
    levels = [
        [1.0] if whole else [1.0, *sorted(own - {0.0})] for whole, own in zip(outer.integer, fractions, strict=True)
    ]
    owner, level = np.repeat(np.arange(len(levels)), list(map(len, levels))), np.concatenate(levels)
    span, places = np.where(outer.integer, 1.0, direction * (outer.upper - outer.lower)), (owner, np.arange(len(owner)))
    origin = np.where(outer.integer, 0.0, np.where(direction > 0, outer.lower, outer.upper))
    box = np.where(outer.integer, outer.lower, 0.0)[owner], np.where(outer.integer, outer.upper, 1.0)[owner]
    change = substitute(
        program, origin, sparse.csr_array((span[owner] * level, places)), box, np.ones(len(owner), bool)
    )

    # Each share has one value. Sums of binaries may be rounded. Few shares are fractional: a fractional budget
    # accounts for one of its own, and one of the budget around it.
    of_share = sparse.csr_array((np.ones(len(owner)), places))
    rows = [(of_share[np.diff(of_share.indptr) > 1], -np.inf, 1.0)]
    for budget in budgets:
        inside = np.isin(owner, list(budget.members))
        whole = budget.whole @ of_share
        rows.append((whole + sparse.csr_array(1.0 * (inside & (level == 1))[None]), -np.inf, np.floor(budget.high)))
        rows.append((whole + sparse.csr_array(1.0 * inside[None]), np.ceil(budget.low), np.inf))
        if not any(other.members > budget.members for other in budgets):
            nested = (other for other in budgets if other.members <= budget.members and other.fractions - {0.0})
            count = sum(1 + (other.members < budget.members) for other in nested)
            rows.append((sparse.csr_array(1.0 * (inside & (level < 1))[None]), -np.inf, count))
    rows = [row for row in rows if row[0].nnz and (np.isfinite(row[1]) or np.isfinite(row[2]))]
    if not rows or (level == 1).all():
        return change
    low, high = (np.concatenate([np.full(row[0].shape[0], float(row[k])) for row in rows]) for k in (1, 2))
    return replace(change, program=with_rows(change.program, sparse.vstack([row[0] for row in rows]), low, high))


def _budgets(outer: Outer) -> tuple[list[_Budget], Array] | None:
    """The rows as budgets, the largest first, and the direction in which each share grows."""
    matrix, low, high = outer.linear_rows()
    span, direction, budgets = outer.upper - outer.lower, np.zeros(len(outer.lower)), []
    shares, wholes = scaled(matrix, columns=span * ~outer.integer), scaled(matrix, columns=1.0 * outer.integer)
    shares.eliminate_zeros()
    for i in np.argsort(-np.diff(shares.indptr), kind="stable").tolist():
        columns, values = (part[shares.indptr[i] : shares.indptr[i + 1]] for part in (shares.indices, shares.data))
        if not len(columns):
            continue
        known = direction[columns] @ values
        unit = np.copysign(abs(values[0]), known or (1.0 if np.isfinite(high[i]) else -1.0))
        direction[columns] = np.where(direction[columns] == 0, np.sign(values / unit), direction[columns])
        whole = wholes[[i]] / unit
        if (
            np.abs(np.append(values * direction[columns] / unit - 1, whole.data - np.round(whole.data))).max()
            > FEASIBLE
        ):
            return None
        whole.data = np.round(whole.data)
        at_origin = values / span[columns] @ np.where(direction > 0, outer.lower, outer.upper)[columns]
        sides = np.sort((np.array([low[i], high[i]]) - at_origin) / unit)
        with np.errstate(invalid="ignore"):
            exact = np.abs(sides - np.round(sides)) <= FEASIBLE * np.abs(sides) + ROUNDING * abs(at_origin / unit)
        sides = np.where(exact, np.round(sides), sides)
        budgets.append(_Budget(frozenset(columns.tolist()), whole, *sides))
    innermost = np.full(len(span), -1)
    for number, budget in enumerate(budgets):
        if len(set(innermost[list(budget.members)].tolist())) > 1:
            return None
        innermost[list(budget.members)] = number
    return budgets, np.where(direction == 0, 1.0, direction)


def _fractions(budgets: list[_Budget], n: int) -> list[set[float]] | None:
    """For each share, the fractional parts that it may have at a vertex. None if they are many, or tiny."""
    fractional = [budget for budget in budgets if budget.fractions - {0.0}]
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
    return float(f"{number % 1:.13g}") % 1
