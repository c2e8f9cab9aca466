"""The dual as a MILP over the vertices of a polytope X, for x in the right-hand sides alone.

For given multipliers the dual's value is ``slope @ x`` plus terms without x, so the best x solves the LP

    max slope @ x   s.t.   F x <= f,   l <= x <= u.

With prices p >= 0 on the faces, and up, down >= 0 on the bounds, x is optimal if and only if

    F' p + up - down = slope,   and each of p, up and down is 0 unless its side is active.

Then ``slope @ x = f @ p + u @ up - l @ down``, which is linear. A binary says of each side whether it is active, and
that needs a bound on its price. The envelopes of the products stay too: they are exact for each x at a bound, and far
tighter than the conditions until the last binary is fixed.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, row_peaks
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import INTEGRAL, LARGEST, NEGLIGIBLE
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.linearisation import relax_products
from pyomo_maximin._single_level.multiplier_bounds.breakpoints import narrowed


class _Polytope(NamedTuple):
    """F, f, and the box [l, u]."""

    faces: Sparse
    sides: Array
    box: Bounds


def vertex_form(dual: Formulation, clock: Clock) -> Formulation | None:
    """The MILP, from the dual with its products. None if a multiplier of either LP has no usable bound."""
    form, x = copy(dual), dual.columns["x"]
    _, rows, low, high = form.rows[0]
    polytope = _Polytope(*as_upper_limits(rows[:, x], low, high), (form.lower[x], form.upper[x]))
    product_columns, factor, other = form.products.T
    to_slope = form.gather(len(x), (factor - 1, other, form.gain[product_columns]), (x - 1, 0 * x, form.gain[x]))
    slopes = image(to_slope, (form.lower, form.upper))
    if not np.abs(slopes).max() <= LARGEST:
        return None
    most_price = _price_bounds(polytope, slopes, clock)
    unpaid = image(sparse.csr_array(-polytope.faces.T), (0 * most_price, most_price))
    most_up, most_down = np.maximum(slopes[1] + unpaid[1], 0), np.maximum(-slopes[0] - unpaid[0], 0)
    if not np.concatenate([most_price, most_up, most_down]).max() <= LARGEST:
        return None

    form.name, form.products, form.gain = "dual form at the vertices of X", form.products[:0], form.gain.copy()
    form.gain[x] = form.gain[product_columns] = 0.0
    slope, price = form.add_columns("slope", *slopes), form.add_columns("price", 0 * most_price, most_price)
    up, down = (form.add_columns("reduced price", 0 * most, most) for most in (most_up, most_down))
    k, zeros, weights, faces = np.arange(len(x)), np.zeros(len(x)), to_slope.tocoo(), polytope.faces.tocoo()
    form.add_rows("slope", zeros, zeros, (weights.row, weights.col, weights.data), (k, slope, -1.0))
    balance = (k, slope, -1.0), (faces.col, price[faces.row], faces.data), (k, up, 1.0), (k, down, -1.0)
    form.add_rows("stationarity", zeros, zeros, *balance)
    _add_active_sides(form, polytope, price, up, down)
    _maximise_dual_value(form, slope, (price, polytope.sides), (up, polytope.box[1]), (down, -polytope.box[0]))
    return form


def _add_active_sides(form: Formulation, polytope: _Polytope, price: Array, up: Array, down: Array) -> None:
    """A binary for each side: at 1 the side is active, and at 0 its price is 0. A vertex has n active sides."""
    x, (faces, sides, (lower, upper)) = form.columns["x"], polytope
    k, i, entries = np.arange(len(x)), np.arange(len(sides)), faces.tocoo()
    at_upper, at_lower, active = (form.add_columns("active", 0.0 * row, 0.0 * row + 1, True) for row in (k, k, i))
    form.add_rows("active", lower, lower + np.inf, (k, x, 1.0), (k, at_upper, lower - upper))
    form.add_rows("active", upper - np.inf, upper, (k, x, 1.0), (k, at_lower, upper - lower))
    least = image(faces, (lower, upper))[0]
    form.add_rows(
        "active", least, least + np.inf, (entries.row, x[entries.col], entries.data), (i, active, least - sides)
    )
    for row, columns, switch in (k, up, at_upper), (k, down, at_lower), (i, price, active):
        form.add_rows(
            "complementarity", row - np.inf, 0.0 * row, (row, columns, 1.0), (row, switch, -form.upper[columns])
        )
    switches = np.concatenate([at_upper, at_lower, active])
    form.add_rows("vertex", np.full(1, float(len(x))), np.full(1, np.inf), (0 * switches, switches, 1.0))


def _maximise_dual_value(form: Formulation, slope: Array, *value: tuple[Array, Array]) -> None:
    """Put f @ p + u @ up - l @ down in the objective, and hold it below the envelopes of slope @ x."""
    envelopes = form.multiply(form.columns["x"], slope)
    relax_products(form)
    negated = ((0 * columns, columns, -weights) for columns, weights in value)
    form.add_rows("envelope", np.zeros(1), np.full(1, np.inf), (0 * envelopes, envelopes, 1.0), *negated)
    for columns, weights in value:
        form.gain[columns] = weights


def _price_bounds(polytope: _Polytope, slopes: Bounds, clock: Clock) -> Array:
    """Bounds that some optimal prices of X's faces meet.

    A face that some point of X clears by s has a price of at most the objective's range over s. Of the two sides of
    an equation only one needs a price, so each is measured without the other.
    """
    faces, sides, box = polytope
    spread, bounds = np.abs(slopes).max(axis=0) @ (box[1] - box[0]), np.full(len(sides), np.inf)
    lp, none = Highs(clock), np.full(len(sides), -np.inf)
    lp.load(0 * box[0], box, faces.tocsc(), (none, sides))
    for i in range(len(sides)):
        normal = faces[[i]].toarray()[0]
        # The other side is this one negated, entry by entry.
        sums = faces + sparse.csr_array(np.ones((len(sides), 1))) @ faces[[i]]
        opposite = (row_peaks(sums) == 0) & (sides == -sides[i])
        lp.change_row_bounds(none, np.where(opposite, np.inf, sides))
        lp.change_costs(normal)
        solution = lp.solve()
        if solution.state is State.OPTIMAL and (room := sides[i] - normal @ solution.values) > NEGLIGIBLE:
            bounds[i] = spread / room * (1 + INTEGRAL)
    # The LP is the minimum of -slope @ x, so the multipliers of these upper sides are negative.
    entries, empty = faces.tocsc().tocoo(), sparse.csr_array((0, 1))
    as_inner = Inner(
        offset=np.ones(1),
        cost=empty,
        lower=box[0],
        upper=box[1],
        entry_row=entries.row,
        entry_column=entries.col,
        entries=empty,
        shift=empty,
        row_lower=none,
        row_upper=sides,
    )
    return -narrowed(as_inner, (-slopes[1], -slopes[0]), (entries.data, entries.data), (-bounds, 0 * sides))[0]
