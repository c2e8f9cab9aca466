"""Check a solution of the KKT form against the bilevel problem itself. No point is reported without this check."""

import numpy as np

from pyomo_maximin._bilevel.best_reply import LeaderEvaluator
from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING, VERIFIED

#: A value of 0 has the rounding errors of one that is this share of its unit.
_SMALL = 1e-2


def verified_point(evaluator: LeaderEvaluator, kkt: KKT, columns: Array, rows: Array | bool = True) -> Point | None:
    """The point that the form's columns stand for, or None unless it passes every check.

    1. Each price that the leader uses is still its row's multiplier, once it is within the leader's limits on it.
    2. The leader's ``rows`` hold, and so do the follower's.
    3. y is optimal for each follower, by a solve of its own.
    4. The multipliers are optimal too.
    """
    program, inner = evaluator.program, evaluator.program.inner
    duals = kkt.duals(columns)
    y = np.clip(columns[kkt.y], inner.lower, inner.upper)
    x = evaluator.with_reply(evaluator.whole(kkt.form.x(columns)), y)
    terms = program.terms.at(x)
    if not terms.defined or not _prices_fit(evaluator, x, duals):
        return None
    value = float(evaluator.leader.objective @ terms.t)
    point = Point(inner, x, State.OPTIMAL, terms, value=value, y=y, duals=duals)
    units = np.concatenate([[1.0], program.outer.unit, np.ones(program.terms.size - len(x) - 1)])
    sizes = np.maximum(np.abs(terms.t), _SMALL * units)
    if (rows * evaluator.domain.excess(terms) > VERIFIED * (abs(program.outer.rows) @ sizes)).any():
        return None
    # The size of the terms of each column's cost, with the slope of its convex terms.
    gross = abs(inner.cost) @ sizes + np.abs(point.cost - inner.cost @ terms.t)
    passes = _meets_rows(point) and _has_no_regret(evaluator, point, gross) and _multipliers_fit(kkt, point, gross)
    return point if passes else None


def _prices_fit(evaluator: LeaderEvaluator, x: Array, duals: Array) -> bool:
    """Whether each price in x is the sum of its rows' multipliers, in the user's units."""
    program, (price, row) = evaluator.program, evaluator.leader.prices.T
    sums = np.bincount(price, (duals * program.row_scale * program.row_weight)[row], len(x))[price]
    return bool((np.abs(sums - x[price]) <= VERIFIED * (np.abs(sums) + program.outer.unit[price])).all())


def _meets_rows(point: Point) -> bool:
    """Whether y meets the inner rows, relative to their terms."""
    inner = point.inner
    shift = inner.shift @ point.terms.t
    body = point.matrix @ point.y + shift
    size = 1 + abs(point.matrix) @ np.abs(point.y) + np.abs(shift)
    return bool((np.maximum(inner.row_lower - body, body - inner.row_upper) <= VERIFIED * size).all())


def _has_no_regret(evaluator: LeaderEvaluator, point: Point, gross: Array) -> bool:
    """Whether each follower pays as much at y as at an optimum y* that a separate solve finds.

    Only a column in which y and y* differ can excuse anything, and by no more than that difference costs. So a penalty
    that both leave idle, or that both pay, excuses nothing. A convex follower's optimal y are those that agree with y*
    in the strictly convex columns, and cost no more at the slopes of y*.
    """
    y, follower = point.y, evaluator.leader.follower
    if point.inner.curvature is None:
        # At a tie, a cost that cancels must not be left as a rounding error, which could make the LP unbounded.
        cost = np.where(np.abs(point.cost) > 10 * ROUNDING * gross, point.cost, 0.0)
        pinned = np.zeros(len(y), bool)
        if (best := _lp_optimum(evaluator, point, cost)) is None:
            return False
    else:
        reply = evaluator.follower(point.x)
        if not reply.solved or (np.abs(y - reply.y) > NEGLIGIBLE * (np.abs(y) + 1))[reply.pinned].any():
            return False
        cost, best, pinned = reply.cost, reply.y, reply.pinned
    difference = np.abs(y - best)
    excused = np.where(pinned, difference, np.minimum(difference, VERIFIED * (np.abs(y) + np.abs(best) + _SMALL)))
    allowance = np.bincount(follower, (1 + VERIFIED) * np.maximum(gross, np.abs(cost)) * excused)
    return bool((np.abs(np.bincount(follower, cost * (y - best))) <= allowance).all())


def _lp_optimum(evaluator: LeaderEvaluator, point: Point, cost: Array) -> Array | None:
    """An optimal y for these costs over the follower's rows at the point's x, from a cold start."""
    inner, lp = point.inner, Highs(evaluator.clock)
    shift = inner.shift @ point.terms.t
    lp.load(cost, (inner.lower, inner.upper), point.matrix, (inner.row_lower - shift, inner.row_upper - shift))
    solution = lp.solve()
    return solution.values if solution.state is State.OPTIMAL else None


def _multipliers_fit(kkt: KKT, point: Point, gross: Array) -> bool:
    """Whether the multipliers are optimal: each reduced cost is that of a bound, and there is no duality gap.

    The gap is the sum of each slack times its multiplier.
    """
    columns, scale = kkt.columns_at(point), kkt.form.objective_scale
    of_bounds = scale * np.bincount(kkt.bounds.owner, columns[kkt.bounds.multiplier], len(point.y))
    size = gross + np.abs(point.duals) @ abs(point.matrix) + _SMALL * scale + point.bends * (np.abs(point.y) + _SMALL)
    if not (np.abs(point.reduced - of_bounds) <= NEGLIGIBLE * size).all():
        return False
    gap = scale * np.abs(columns[kkt.form.pairs].prod(axis=1)).sum()
    in_use = np.abs(point.y) + (point.y != 0)
    return bool(gap <= NEGLIGIBLE * (size @ in_use + scale))
