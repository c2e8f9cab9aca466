"""A game's first bounds: from one y, and then from affine rules in which ever more of y follows each x."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves
from pyomo_maximin._engines.beside import beside
from pyomo_maximin._engines.mip import grow_milp
from pyomo_maximin._local.geometry.starts import sampled_box
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Sparse
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.tolerances import HUGE, NEGLIGIBLE, TIGHT
from pyomo_maximin._proofs.bounds.decision_rule import REQUEST, Rule, followers_of
from pyomo_maximin._run.status import Status

#: The seconds for which a search goes without a bound, since most end sooner.
AFTER = 0.5
#: The reaches that are tried where the slopes cannot be sampled.
_REACHES = 0, 2, 3, 4, 6, 9, 14
#: The points around which slopes are sampled in each round, and the most solves for one round.
_BASES, _MOST_SOLVES = (8, 16, 32), 2500
#: The most slopes in a rule.
_MOST_SLOPES = 60_000
#: A wider rule is not tried after two in a row that each closed less than this share of the gap.
_LEAST_GAIN = 0.02


@serves(Kind.GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to every game with a free x. `decision_rule` has the theorem."""
    return Plan("a decision rule's bound", _work(keeper), after=AFTER) if keeper.program.outer.free.any() else None


def _work(keeper: Keeper) -> Work:
    outer = keeper.program.outer
    sizes = np.abs(term_ranges(keeper.program.terms, outer.lower, outer.upper).values)
    if (np.isfinite(sizes) & (sizes > HUGE)).any():
        return
    slopes, least, misses = -1, np.inf, 0
    for pattern in _patterns(keeper):
        if pattern is None or pattern.nnz == slopes:
            yield None
            continue
        if pattern.nnz > _MOST_SLOPES or misses == 2:
            return
        slopes, last = pattern.nnz, least
        least = min(last, (yield from _solve(keeper, pattern)))
        misses = misses + 1 if last < np.inf and last - least < _LEAST_GAIN * (last - keeper.value) else 0


def _solve(keeper: Keeper, pattern: Sparse) -> Generator[float | None, None, float]:
    """Claim the bound of the best rule with this pattern, and return it.

    The interior-point method is much the faster on a rule with slopes, but its solution may fail the check.
    """
    clock, least = keeper.run.clock, np.inf
    rule = yield from beside(clock, partial(Rule, keeper.program, pattern))
    reason = f"One {'affine rule for y' if pattern.nnz else 'y'} is feasible all over X, and costs no more anywhere."
    for interior in (True, False) if pattern.nnz and not rule.form.integer.any() else (False,):
        with closing(grow_milp(rule.form, TIGHT, replace(REQUEST, interior=interior), clock)) as reports:
            for report in reports:
                least = min([least, *map(rule.bound, report.solutions[:1])])
                if least < np.inf:
                    keeper.always_feasible = True
                    keeper.claim(least, reason)
                heed_limits(keeper, report)
                yield None
        if least < np.inf or report.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            break
    return least


def _patterns(keeper: Keeper) -> Generator[Sparse | None, None, None]:
    """Ever wider choices of which y follow which x. None marks a pause."""
    program, inner = keeper.program, keeper.program.inner
    solves = _BASES[0] * (1 + program.outer.free.sum())
    sampled = program.kind is Kind.LP_GAME and program.linear and not len(inner.varying) and solves <= _MOST_SOLVES
    for reach in _REACHES[:2] if sampled else _REACHES:
        yield followers_of(program, reach)
    if sampled and inner.rows_vary:
        yield from _sampled_patterns(keeper, followers_of(program, _REACHES[1]))


def _sampled_patterns(keeper: Keeper, pattern: Sparse) -> Generator[Sparse | None, None, None]:
    """Add each y that is seen to change when one x goes to its further bound, from the incumbent or points like it."""
    program, clock, random = keeper.program, keeper.run.clock, np.random.default_rng(0)
    oracle, (lower, upper) = Oracle(program.terms, program.inner, clock), sampled_box(program, clock)
    free = np.flatnonzero(lower < upper)
    for bases in (count for count in _BASES if count * (1 + len(free)) <= _MOST_SOLVES):
        best = (lower + upper) / 2 if keeper.best is None else keeper.best.x
        share = ((best - lower)[free] / (upper - lower)[free]).mean() if len(free) else 0.0
        others = np.where(random.random((bases - 2, len(lower))) < share, upper, lower)
        places = [np.zeros((2, 0), int)]
        for base in filter(lambda point: point.solved, map(oracle.at, [best, lower, *others])):
            for k in free.tolist():
                x = base.x.copy()
                x[k] = lower[k] if upper[k] - x[k] < x[k] - lower[k] else upper[k]
                if (moved := oracle.at(x)).solved:
                    changed = np.flatnonzero(np.abs(moved.y - base.y) > NEGLIGIBLE)
                    places.append(np.array([changed, np.full(len(changed), 1 + k)]))
                oracle.at(base.x)  # so that the next starts from the base's own vertex
                yield None
        rows, terms = np.hstack(places)
        pattern = sparse.csr_array(
            1.0 * (pattern + sparse.csr_array((np.ones(len(rows)), (rows, terms)), pattern.shape) > 0)
        )
        yield pattern
