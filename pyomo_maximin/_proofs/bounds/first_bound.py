"""A game's first bounds: from one y, and then from affine rules in which ever more of y follows each x."""

from collections.abc import Generator
from contextlib import closing
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves
from pyomo_maximin._engines.beside import beside
from pyomo_maximin._engines.mip import grow_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._local.geometry.starts import sampled_box
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.tolerances import HUGE, NEGLIGIBLE, TIGHT
from pyomo_maximin._proofs.bounds.decision_rule import Rule, followers_of
from pyomo_maximin._run.status import Status

#: The seconds for which a search goes without a bound, since most end sooner.
AFTER = 0.5
#: With integer y, the rule is the best within this gap.
_GAP = Gap(0.01, 0.0)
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
    """Apply to every game with a free x. `decision_rule` has the theorem."""
    return Plan("a decision rule's bound", _work(keeper), after=AFTER) if keeper.program.outer.free.any() else None


def _work(keeper: Keeper) -> Work:
    """Try ever wider rules, until one would be too large or they stop gaining."""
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
        gained_little = last < np.inf and last - least < _LEAST_GAIN * (last - keeper.value)
        misses = misses + 1 if gained_little else 0


def _solve(keeper: Keeper, pattern: Sparse) -> Generator[float | None, None, float]:
    """Claim the bound of the best rule with this pattern, and return it.

    The interior-point method is much the faster on a rule with slopes, but its solution may fail the check.
    """
    clock, least = keeper.run.clock, np.inf
    rule = yield from beside(clock, partial(Rule, keeper.program, pattern))
    reason = f"One {'affine rule for y' if pattern.nnz else 'y'} is feasible all over X, and costs no more anywhere."
    for interior in (True, False) if pattern.nnz and not rule.form.integer.any() else (False,):
        with closing(grow_milp(rule.form, TIGHT, Request(_GAP, interior=interior), clock)) as reports:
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
    """Ever wider choices of which y follow which x, with None for a pause.

    They go by the distance in the matrix. In a small linear game, the wider ones go by how the optimal y changes.
    """
    program, inner = keeper.program, keeper.program.inner
    solves = _BASES[0] * (1 + program.outer.free.sum())
    sampled = program.kind is Kind.LP_GAME and program.linear and not len(inner.varying) and solves <= _MOST_SOLVES
    for reach in _REACHES[:2] if sampled else _REACHES:
        yield followers_of(program, reach)
    if sampled and inner.rows_vary:
        yield from _sampled_patterns(keeper, followers_of(program, _REACHES[1]))


def _sampled_patterns(keeper: Keeper, pattern: Sparse) -> Generator[Sparse | None, None, None]:
    """In each round, add to the pattern the y that are seen to follow each x, around more bases than before."""
    program, clock, random = keeper.program, keeper.run.clock, np.random.default_rng(0)
    oracle, box = Oracle(program.terms, program.inner, clock), sampled_box(program, clock)
    solves_per_base = 1 + np.count_nonzero(box[0] < box[1])
    for count in (count for count in _BASES if count * solves_per_base <= _MOST_SOLVES):
        for base in map(oracle.at, _bases(keeper, box, count, random)):
            if base.solved:
                pattern = pattern + (yield from _changes_around(base, oracle, box, pattern.shape))
        pattern = sparse.csr_array(1.0 * (pattern > 0))
        yield pattern


def _bases(keeper: Keeper, box: Bounds, count: int, random: np.random.Generator) -> list[Array]:
    """The incumbent, the lowest corner of the box, and random corners that are on average as high as the incumbent."""
    lower, upper = box
    best, free = (lower + upper) / 2 if keeper.best is None else keeper.best.x, lower < upper
    height = ((best - lower)[free] / (upper - lower)[free]).mean() if free.any() else 0.0
    return [best, lower, *np.where(random.random((count - 2, len(lower))) < height, upper, lower)]


def _changes_around(base: Point, oracle: Oracle, box: Bounds, shape: tuple[int, int]) -> Generator[None, None, Sparse]:
    """The pattern of the y that change when one x goes from the base to its further bound. It yields after each x."""
    (lower, upper), places = box, [np.zeros((2, 0), int)]
    further = np.where(upper - base.x < base.x - lower, lower, upper)
    for k in np.flatnonzero(lower < upper).tolist():
        x = base.x.copy()
        x[k] = further[k]
        if (moved := oracle.at(x)).solved:
            changed = np.flatnonzero(np.abs(moved.y - base.y) > NEGLIGIBLE)
            places.append(np.array([changed, np.full(len(changed), 1 + k)]))
        oracle.at(base.x)  # so that the next starts from the base's own vertex
        yield None
    column, term = np.hstack(places)
    return sparse.csr_array((np.ones(len(column)), (column, term)), shape)
