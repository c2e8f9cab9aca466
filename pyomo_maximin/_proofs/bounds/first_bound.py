"""A game's first bounds: from one y, and then from affine rules in which ever more of y follows each x."""

from contextlib import closing

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves
from pyomo_maximin._engines.mip import grow_milp
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.tolerances import TIGHT
from pyomo_maximin._proofs.bounds.decision_rule import REQUEST, Rule, followers_of

#: The seconds for which a search goes without a bound, since most end sooner.
AFTER = 0.5
_REACHES = 0, 2, 3, 4, 6, 9, 14
#: The most slopes in a rule.
_MOST_SLOPES = 60_000
#: A wider rule is not tried after one that closed less than this share of the gap.
_LEAST_GAIN = 0.02


@serves(Kind.GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to every game with a free x. `decision_rule` has the theorem."""
    return Plan("a decision rule's bound", _work(keeper), after=AFTER) if keeper.program.outer.free.any() else None


def _work(keeper: Keeper) -> Work:
    program, clock, slopes, last = keeper.program, keeper.run.clock, -1, np.inf
    for reach in _REACHES:
        pattern = followers_of(program, reach)
        if pattern.nnz == slopes or pattern.nnz > _MOST_SLOPES:
            return
        rule, slopes, least = Rule(program, pattern, clock), pattern.nnz, last
        reason = f"One {'affine rule for y' if slopes else 'y'} is feasible all over X, and never costs more than this."
        with closing(grow_milp(rule.form, TIGHT, REQUEST, clock)) as reports:
            for report in reports:
                least = min([least, *map(rule.bound, report.solutions[:1])])
                if least < np.inf:
                    keeper.always_feasible = True
                    keeper.claim(least, reason)
                heed_limits(keeper, report)
                yield None
        if last < np.inf and reach > _REACHES[2] and last - least < _LEAST_GAIN * (last - max(keeper.value, -1e300)):
            return
        last = least
