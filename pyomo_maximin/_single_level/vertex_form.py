"""The dual as a MILP over the vertices of a polytope X, for x in the right-hand sides alone.

For given multipliers the dual's value is ``slope @ x`` plus terms without x, so the best x solves an LP over X.
That LP's optimality conditions, with a binary for each bound and row, make ``slope @ x`` linear. The envelopes of
the products stay too: they are exact for each x at a bound, and far tighter than the conditions until the last
binary is fixed.
"""

from copy import copy

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import LARGEST
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.linearisation import relax_products
from pyomo_maximin._single_level.multiplier_bounds.breakpoints import narrowed


def vertex_form(dual: Formulation, clock: Clock) -> Formulation | None:
    """The MILP, from the dual with its products. None if a multiplier of either LP has no usable bound."""
    form, x = copy(dual), dual.columns["x"]
    _, rows, low, high = form.rows[0]
    product_columns, factor, other = form.products.T
    coefficients = form.gain[product_columns]
    to_slope = form.gather(len(x), (factor - 1, other, coefficients), (x - 1, 0 * x, form.gain[x]))
    slopes = image(to_slope, (form.lower, form.upper))
    faces, sides = as_upper_limits(rows[:, x], low, high)
    box = form.lower[x], form.upper[x]
    if not np.abs(slopes).max() <= LARGEST:
        return None
    prices = _price_bounds(faces, sides, box, slopes, clock)
    reduced = image(sparse.csr_array(-faces.T), (0 * prices, prices))
    most = np.maximum(slopes[1] + reduced[1], 0), np.maximum(-slopes[0] - reduced[0], 0)
    if not max(np.max(most), prices.max(initial=0.0)) <= LARGEST:
        return None

    form.name, form.products, form.gain = "dual form at the vertices of X", form.products[:0], form.gain.copy()
    form.gain[x] = form.gain[product_columns] = 0.0
    n, m, k, i = len(x), len(sides), np.arange(len(x)), np.arange(len(sides))
    span, entries, weights, free = box[1] - box[0], faces.tocoo(), to_slope.tocoo(), np.full(len(x), np.inf)
    slope, price = form.add_columns("slope", *slopes), form.add_columns("price", 0 * prices, prices)
    up, down = (form.add_columns("reduced price", 0 * bound, bound) for bound in most)
    at_upper, at_lower, active = (
        form.add_columns("active", np.zeros(count), np.ones(count), True) for count in (n, n, m)
    )
    form.add_rows("slope", 0 * span, 0 * span, (weights.row, weights.col, weights.data), (k, slope, -1.0))
    balance = (k, slope, -1.0), (entries.col, price[entries.row], entries.data), (k, up, 1.0), (k, down, -1.0)
    form.add_rows("stationarity", 0 * span, 0 * span, *balance)
    form.add_rows("active", box[0], free, (k, x, 1.0), (k, at_upper, -span))
    form.add_rows("active", -free, box[1], (k, x, 1.0), (k, at_lower, span))
    least = image(faces, box)[0]
    form.add_rows(
        "active", least, np.full(m, np.inf), (entries.row, x[entries.col], entries.data), (i, active, least - sides)
    )
    for row, columns, switch, bound in (
        (k, up, at_upper, most[0]),
        (k, down, at_lower, most[1]),
        (i, price, active, prices),
    ):
        form.add_rows(
            "complementarity", np.full(len(row), -np.inf), 0 * bound, (row, columns, 1.0), (row, switch, -bound)
        )
    switches = np.concatenate([at_upper, at_lower, active])
    form.add_rows("vertex", np.full(1, float(n)), np.full(1, np.inf), (0 * switches, switches, 1.0))

    value = (price, sides), (up, box[1]), (down, -box[0])
    envelopes = form.multiply(x, slope)
    relax_products(form)
    form.add_rows(
        "envelope", np.zeros(1), np.full(1, np.inf), (0 * k, envelopes, 1.0), *((0 * c, c, -v) for c, v in value)
    )
    for columns, values in value:
        form.gain[columns] = values
    return form


def _price_bounds(faces: Sparse, sides: Array, box: Bounds, slopes: Bounds, clock: Clock) -> Array:
    """Bounds that some optimal multipliers of X's faces meet.

    A face that some point of X clears by s has a multiplier of at most the objective's range over s. One that none
    clears is tried without its opposite, as one side of an equation.
    """
    spread, bounds = np.abs(slopes).max(axis=0) @ (box[1] - box[0]), np.full(len(sides), np.inf)
    lp, none = Highs(clock), np.full(len(sides), -np.inf)
    lp.load(0 * box[0], box, faces.tocsc(), (none, sides))
    for i in range(len(sides)):
        normal = faces[[i]].toarray()[0]
        opposite = (np.abs(faces @ normal + normal @ normal) <= 1e-14 * (normal @ normal)) & (sides == -sides[i])
        opposite &= abs(faces).sum(axis=1) == np.abs(normal).sum()
        lp.change_row_bounds(none, np.where(opposite, np.inf, sides))
        lp.change_costs(normal)
        solution = lp.solve()
        if solution.state is State.OPTIMAL and (room := sides[i] - normal @ solution.values) > 1e-7:
            bounds[i] = spread / room * (1 + 1e-6)
    # The LP is the minimum of -slope @ x, so the multipliers of these upper sides are negative.
    entries, one = faces.tocsc().tocoo(), np.ones(1)
    empty = sparse.csr_array((0, 1))
    as_inner = Inner(one, empty, *box, entries.row, entries.col, empty, empty, none, sides)
    return -narrowed(as_inner, (-slopes[1], -slopes[0]), (entries.data, entries.data), (-bounds, 0 * sides))[0]
