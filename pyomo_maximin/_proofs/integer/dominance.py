"""Rows that some optimal interdiction meets: an item is blocked only if each better one is.

Theorem. Let x be in no cost of y, and let X be linear. Item i is *better* than item j (items.py) if

1. each has one switch, which blocks nothing else but that item's payer;
2. i can take any amount in j's place: its upper bound is as large, it takes no more of any shared row, and it is an
   integer just if j is;
3. at any amount i earns as much as j, whatever the held columns are;
4. closing i's switch in place of j's takes no more from any row of X, and earns the leader as much.

Suppose that x blocks j but not i, and swap the two. Any reply to the new x gives a reply to x that costs no more, with
i in j's place. So the swap does not lower Phi, and some optimal x has  closed[j] <= closed[i]  for all such pairs.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, scaled
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._proofs.integer.items import MOST_COMPARED, Items

#: So many steps of a matrix product take as long as one comparison.
_STEPS_PER_COMPARISON = 100


def dominance_rows(program: Program, items: Items) -> tuple[Sparse, Array]:
    """The theorem's rows, as ``matrix @ x <= limits``. There are none if the items are too many to compare."""
    switches, n = items.switches, program.terms.n
    direction, outer_rows = switches.direction, as_upper_limits(*program.outer.linear_rows())[0]
    blocked_count = switches.blocks[np.append(items.columns, items.held)].sum(axis=0)
    net_profit, payer_kind = _payer_terms(items)
    chosen = np.flatnonzero((items.switch >= 0) & (blocked_count == 1)[items.switch] & (payer_kind >= 0))
    switch, columns = items.switch[chosen], items.columns[chosen]
    work = len(chosen) ** 2 * (outer_rows.shape[0] + len(chosen) / _STEPS_PER_COMPARISON)
    if not items.greedy or program.inner.costs_vary or work > MOST_COMPARED:
        return sparse.csr_array((0, n)), np.zeros(0)

    leader_gain = (switches.offset[1:] * direction)[switch]
    better, worse = _covering_pairs(
        equal=[switches.integer[columns], payer_kind[chosen]],
        larger=[switches.upper[columns], items.profit[columns], net_profit[chosen], leader_gain],
        smaller=[*items.use[:, chosen], *(outer_rows[:, switch].toarray() * direction[switch])],
    )
    # closed[worse] - closed[better] <= 0, where closed = direction * (x - open_at).
    better, worse = switch[better], switch[worse]
    places = np.tile(np.arange(len(better)), 2), np.append(worse, better)
    matrix = sparse.csr_array((np.append(direction[worse], -direction[better]), places), shape=(len(better), n))
    return matrix, matrix @ switches.open_at


def _covering_pairs(equal: list[Array], larger: list[Array], smaller: list[Array]) -> tuple[Array, Array]:
    """The pairs (i, j) in which i equals j, is at least j, or is at most j, in each of these features.

    Ties go to the earlier, so that there is no cycle. A pair that follows from two others is left out.
    """
    number = np.arange(len(equal[0]))
    better = np.ones((len(number), len(number)), bool)
    for compare, features in (np.equal, equal), (np.greater_equal, larger), (np.less_equal, smaller):
        for feature in features:
            better &= compare(feature[:, None], feature)
    better &= ~better.T | (number[:, None] < number)
    first, second = np.nonzero(better & (1.0 * better @ better == 0))
    return first, second


def _payer_terms(items: Items) -> tuple[Array, Array]:
    """For condition 3, each item's p - d and the kind of its s. The kind is 0 without a payer, and -1 if unknown.

    With one continuous payer that has no limit, an item earns  p u - max(0, d u + s)  and a constant, where s is affine
    in the held columns. Of two with the same s, one earns as much at every u if both its p and its p - d are as large.
    """
    count, profit = len(items.columns), items.profit[items.columns]
    only_payer = (np.bincount(items.paid_for, minlength=count) == 1)[items.paid_for]
    is_plain = only_payer & (items.lot == 0) & np.isinf(items.most) & np.isfinite(items.least)
    # s = slopes @ held - constants
    slopes = scaled(items.held_use[items.paid], items.price)
    constants = items.price * (items.switches.room[items.paid] + items.least)
    constants[np.abs(constants) <= ROUNDING * np.abs(profit[items.paid_for])] = 0.0

    kinds = np.zeros(count, int)
    seen: dict[str, int] = {}
    for row, item in enumerate(items.paid_for.tolist()):
        part = slice(*slopes.indptr[row : row + 2])
        rounded = [f"{value + 0.0:.12g}" for value in (constants[row], *slopes.data[part])]
        key = f"{slopes.indices[part].tolist()} {rounded}"
        kinds[item] = seen.setdefault(key, len(seen) + 1) if is_plain[row] else -1
    profit[items.paid_for] -= items.price * items.need
    return profit, kinds
