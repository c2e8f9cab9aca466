"""An integer follower, by a tree on one warm LP of both players' rows, with no optimality conditions.

Theorem. Let
1. the follower's costs and matrix be constant;
2. only integer x enter its rows, and linearly; and
3. the leader's objective and rows be linear, perhaps once products with bounded integers are written out.
Then no set of `free_sets.pools` holds an allowed point, so splitting on them loses none. With the x in the rows bounded
the tree is finite, because at a fixed x the follower's optimal cost is a row.
"""

from functools import partial

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.recourse import continuous_rows
from pyomo_maximin._proofs.free_sets.space import Space
from pyomo_maximin._proofs.free_sets.tree import Tree
from pyomo_maximin._proofs.free_sets.trials import Trials, suits_game
from pyomo_maximin._single_level.forms import capped

#: The tree's arrays are dense, and may have so many entries.
_MOST_ENTRIES = 2_000_000
#: A tree with more columns than this starts again on smaller arrays, once few of them are still free.
_WIDE = 150
#: That share of them, and a larger one that counts while the tree has fewer than so many nodes to lose.
_SHRUNK, _SHRUNK_EARLY, _FEW_NODES = 0.4, 0.8, 1000


@serves(Kind.INTEGER_BILEVEL | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies under conditions 1 to 3, to a problem that is not very large. A game must pass `suits_game`."""
    program, inner = keeper.program, keeper.program.inner
    if inner.costs_vary or len(inner.varying) or (inner.shift.indices > program.terms.n).any():
        return None
    if continuous_rows(program).any() or (program.leader is None and not keeper.shared(suits_game)):
        return None
    trials = keeper.shared(Trials)
    form, parts = trials.form, trials.followers.parts
    height = form.height + int(inner.entered.sum()) + len(parts) + len(inner.lower)
    if not form.linear or height * len(form.lower) > _MOST_ENTRIES or not (form.lower < form.upper).any():
        return None
    seconds = 0.01 + 0.05 * sum(len(part.rows) > 0 for part in parts)
    return Plan("branching on the follower's better replies", trials.under_ceilings(partial(_search, trials)), seconds)


def _search(trials: Trials, ceiling: float) -> Work:
    """Grow the tree, and start again on smaller arrays whenever many columns have come to be fixed."""
    form = trials.form if ceiling == np.inf else capped(trials.form, ceiling)
    while True:
        space = Space(trials.high_point, form, trials.followers)
        tree = Tree(trials, space)
        for bound in tree.grow():
            trials.claim(bound, ceiling, "Branching left no point of both players' rows with a reply that is optimal.")
            yield None
            lower, upper = tree.box()
            enough = _SHRUNK_EARLY if tree.nodes < _FEW_NODES else _SHRUNK
            if space.width > _WIDE and (lower <= upper).all() and 0 < (lower < upper).mean() <= enough:
                break
        else:
            return "a solution of the relaxation could be neither verified nor cut off"
        form = form.copy()
        form.lower[space.free], form.upper[space.free] = lower, upper
