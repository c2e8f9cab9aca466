"""Find the guards that a model writes in its inner data, as in ``cost + delay * x * (1 - guard)``.

Let each x that the plan multiplies, a *target*, meet these conditions.

1. It is multiplied by just one variable g of the plan, which is binary, and is in no other nonlinear term.
2. At one value of g, which is *safe*, it drops out of every inner datum.
3. Its range is finite, and it can move to one of its bounds, its *rest*, without tightening any side of X.

While g is safe, moving the target to its rest keeps x in X and leaves Phi as it is. So no plan's worst case changes if
X gets a tie that holds the target there. Under that tie the product is linear:

    g x = rest * g   if 1 is safe,        g x = x - rest * (1 - g)   if 0 is safe.

The plan may then have left the inner problem altogether, so that `guard_tree` applies.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._local.geometry.starts import implied_box
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.pruning import pruned, with_arguments
from pyomo_maximin._program.substitution import relinked, with_rows
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.variables import Monomials, monomials


class _Targets(NamedTuple):
    """For each target: its place and its guard's among the outer variables, and the guard's safe value."""

    target: Array
    guard: Array
    safe: Array


def with_implied_guards(program: Program, clock: Clock) -> Program | None:
    """The problem with those ties, and without the products. None if there is no target, or one misses a condition."""
    outer, is_plan = program.outer, program.outer.first_stage
    assert is_plan is not None
    expansion = monomials(program.terms, is_plan)
    if (targets := _targets(program, expansion)) is None:
        return None
    target, guard, safe = targets

    # Condition 3.
    sides, _ = as_upper_limits(outer.rows[:, 1 + target], outer.row_lower, outer.row_upper)
    can_fall = (np.bincount(sides.indices, sides.data < 0, len(target)) == 0) & np.isfinite(outer.lower[target])
    can_rise = (np.bincount(sides.indices, sides.data > 0, len(target)) == 0) & np.isfinite(outer.upper[target])
    lower, upper = (bound[target] for bound in implied_box(program, clock))
    if not ((can_fall | can_rise) & np.isfinite(upper - lower)).all():
        return None
    rest, away, span = np.where(can_fall, lower, upper), np.where(can_fall, 1.0, -1.0), upper - lower

    # The tie is  away * (x - rest) <= span * |g - safe|,  and  |g - safe| = safe + (1 - 2 safe) g.
    places = np.tile(np.arange(len(target)), 2), np.append(target, guard)
    ties = sparse.csr_array((np.append(away, span * (2 * safe - 1)), places), shape=(len(target), program.terms.n))
    ties.eliminate_zeros()
    tied = with_rows(program, ties, np.full(len(target), -np.inf), away * rest + span * safe)
    return pruned(replace(tied, inner=relinked(program.inner, _without_products(expansion, is_plan, targets, rest))))


def _targets(program: Program, expansion: Monomials) -> _Targets | None:
    """The targets, if there are some and all meet conditions 1 and 2."""
    outer, inner, terms = program.outer, program.inner, program.terms
    assert outer.first_stage is not None
    maps = [sparse.csr_array(inner.offset[None]), inner.cost, inner.entries, inner.shift]
    data = sparse.vstack(maps + ([] if inner.curvature is None else [inner.curvature.weight]), format="csr")
    found = expansion.coefficients(data)
    products = found.only((found.plan > 0) & (found.chosen > 0))
    chosen, plan = np.unique([products.chosen, products.plan], axis=1)
    target, guard = np.flatnonzero(~outer.first_stage)[chosen - 1], np.flatnonzero(outer.first_stage)[plan - 1]

    in_data, in_rows = (np.bincount(matrix.indices, minlength=terms.size) > 0 for matrix in (data, outer.rows))
    other_terms = (in_data & ~expansion.expanded) | (in_rows & (np.arange(terms.size) > terms.n))
    binary = outer.integer & (outer.lower >= 0) & (outer.upper <= 1)
    one_guard_each = 0 < len(target) == len(np.unique(target))
    if not (one_guard_each and binary[guard].all()) or with_arguments(terms, other_terms)[1 + target].any():
        return None

    # Each datum holds a target as (a + b g) x.
    alone = found.only((found.plan == 0) & np.isin(found.chosen, chosen))
    shape = len(chosen), data.shape[0]
    a, b = (
        sparse.csr_array((part.value, (np.searchsorted(chosen, part.chosen), part.row)), shape=shape)
        for part in (alone, products)
    )
    safe_at_0, safe_at_1 = abs(a).sum(axis=1) == 0, (abs(a + b) > ROUNDING * abs(a)).sum(axis=1) == 0
    return _Targets(target, guard, safe=1.0 * safe_at_1) if (safe_at_0 | safe_at_1).all() else None


def _without_products(expansion: Monomials, is_plan: Array, targets: _Targets, rest: Array) -> Sparse:
    """The map from t to itself that makes each expanded term linear. A product that no datum holds becomes 0."""
    size, (target, guard, safe) = len(expansion.expanded), targets
    # Each monomial's two factors, as places in t.
    first = np.append(0, 1 + np.flatnonzero(is_plan))[expansion.plan]
    second = np.append(0, 1 + np.flatnonzero(~is_plan))[expansion.chosen]
    linear = np.flatnonzero((first == 0) | (second == 0))
    keys = first * np.int64(size) + second  # in rising order
    product = np.searchsorted(keys, (1 + guard) * np.int64(size) + 1 + target)
    # g x = rest * g + (1 - safe) * (x - rest)
    rows = np.concatenate([linear, product, product, product])
    columns = np.concatenate([(first + second)[linear], 1 + guard, 1 + target, 0 * target])
    values = np.concatenate([np.ones(len(linear)), rest, 1 - safe, (safe - 1) * rest])
    on_t = sparse.csr_array((values, (rows, columns)), shape=(len(keys), size))
    return sparse.csr_array(expansion.matrix @ on_t + sparse.diags_array(1.0 * ~expansion.expanded))
