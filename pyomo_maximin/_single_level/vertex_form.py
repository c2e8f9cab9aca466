"""The dual as a MILP over the vertices of a polytope X, for x in the right-hand sides alone.

The conditions: x is continuous and bounded, X and the data are linear in x, and the multipliers of the rows that x
enters have bounds. For given multipliers the dual's value is then ``slope @ x`` plus terms without x, so the best x
solves the LP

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


class _Prices(NamedTuple):
    """One array each for p, up and down: their upper bounds, or their columns."""

    face: Array
    up: Array
    down: Array


def vertex_form(dual: Formulation, clock: Clock) -> Formulation | None:
    """The MILP, from the dual with its products. None if a multiplier of either LP has no usable bound."""
    x, outer = dual.columns["x"], dual.rows[0]
    faces, sides = as_upper_limits(outer.matrix[:, x], outer.lower, outer.upper)
    polytope = _Polytope(faces, sides, box=(dual.lower[x], dual.upper[x]))
    to_slope = _slope_map(dual)
    slopes = image(to_slope, (dual.lower, dual.upper))
    if not np.abs(slopes).max() <= LARGEST:
        return None
    most = _price_bounds(polytope, slopes, clock)
    if not np.concatenate(most).max() <= LARGEST:
        return None

    form = _without_slope_terms(dual)
    slope = form.add_columns("slope", *slopes)
    names = "price", "reduced price", "reduced price"
    prices = _Prices(*(form.add_columns(name, 0 * top, top) for name, top in zip(names, most, strict=True)))
    _add_stationarity(form, polytope, to_slope, slope, prices)
    _add_active_sides(form, polytope, prices)
    _add_dual_value(form, polytope, slope, prices)
    return form


def _slope_map(dual: Formulation) -> Sparse:
    """The matrix that gives ``slope`` from the dual's columns. x[k] is column 1 + k, and column 0 is the constant 1."""
    x, (product, factor, multiplier) = dual.columns["x"], dual.products.T
    return dual.gather(len(x), (factor - 1, multiplier, dual.gain[product]), (x - 1, 0 * x, dual.gain[x]))


def _without_slope_terms(dual: Formulation) -> Formulation:
    """A copy of the dual without its products, and without ``slope @ x`` in its objective."""
    form = copy(dual)
    form.name = "dual form at the vertices of X"
    form.products, form.gain = dual.products[:0], dual.gain.copy()
    form.gain[dual.columns["x"]] = form.gain[dual.products[:, 0]] = 0.0
    return form


def _add_stationarity(form: Formulation, polytope: _Polytope, to_slope: Sparse, slope: Array, prices: _Prices) -> None:
    """Define the columns ``slope``, and require  F' p + up - down = slope."""
    k, zero = np.arange(len(slope)), np.zeros(len(slope))
    weights, faces = to_slope.tocoo(), polytope.faces.tocoo()
    form.add_rows("slope", zero, zero, (weights.row, weights.col, weights.data), (k, slope, -1.0))
    on_faces = faces.col, prices.face[faces.row], faces.data
    form.add_rows("stationarity", zero, zero, (k, slope, -1.0), on_faces, (k, prices.up, 1.0), (k, prices.down, -1.0))


def _add_active_sides(form: Formulation, polytope: _Polytope, prices: _Prices) -> None:
    """Add a binary for each side: at 1 the side is active, and at 0 its price is 0. A vertex has n active sides.

        x >= l + (u - l) at_upper,    x <= u - (u - l) at_lower,    F x >= least + (f - least) on_face,

    where ``least`` is the least F x over the box.
    """
    x, (faces, sides, (lower, upper)) = form.columns["x"], polytope
    k, i, entries = np.arange(len(x)), np.arange(len(sides)), faces.tocoo()
    at_upper, at_lower, on_face = (
        form.add_columns("active", np.zeros(count), np.ones(count), integer=True) for count in (len(k), len(k), len(i))
    )
    form.add_rows("active", lower, lower + np.inf, (k, x, 1.0), (k, at_upper, lower - upper))
    form.add_rows("active", upper - np.inf, upper, (k, x, 1.0), (k, at_lower, upper - lower))
    least, bodies = image(faces, (lower, upper))[0], (entries.row, x[entries.col], entries.data)
    form.add_rows("active", least, least + np.inf, bodies, (i, on_face, least - sides))
    for row, price, active in (k, prices.up, at_upper), (k, prices.down, at_lower), (i, prices.face, on_face):
        form.add_rows("complementarity", row - np.inf, 0.0 * row, (row, price, 1.0), (row, active, -form.upper[price]))
    every = np.concatenate([at_upper, at_lower, on_face])
    form.add_rows("vertex", np.full(1, float(len(x))), np.full(1, np.inf), (0 * every, every, 1.0))


def _add_dual_value(form: Formulation, polytope: _Polytope, slope: Array, prices: _Prices) -> None:
    """Add  f @ p + u @ up - l @ down  to the objective, and hold it below the envelopes of  slope @ x."""
    envelopes = form.multiply(form.columns["x"], slope)
    relax_products(form)
    columns, weights = np.concatenate(prices), np.concatenate([polytope.sides, polytope.box[1], -polytope.box[0]])
    parts = (0 * envelopes, envelopes, 1.0), (0 * columns, columns, -weights)
    form.add_rows("envelope", np.zeros(1), np.full(1, np.inf), *parts)
    form.gain[columns] = weights


def _price_bounds(polytope: _Polytope, slopes: Bounds, clock: Clock) -> _Prices:
    """Upper bounds that some optimal prices meet, for any slope within ``slopes``.

    A face that some point of X clears by s has a price of at most the objective's range over s. The breakpoints narrow
    that. Then  up - down = slope - F' p  bounds the others, since one of each two may be 0.
    """
    objective_range = np.abs(slopes).max(axis=0) @ (polytope.box[1] - polytope.box[0])
    room = _clearances(polytope, clock)
    most = np.divide(objective_range, room, out=np.full(len(room), np.inf), where=room > NEGLIGIBLE) * (1 + INTEGRAL)
    most = _narrowed_by_breakpoints(polytope, slopes, most)
    least_paid, most_paid = image(sparse.csr_array(polytope.faces.T), (np.zeros(len(most)), most))
    return _Prices(face=most, up=np.maximum(slopes[1] - least_paid, 0), down=np.maximum(most_paid - slopes[0], 0))


def _clearances(polytope: _Polytope, clock: Clock) -> Array:
    """The most by which a point of X clears each face, or 0 if that is not found.

    Of the two sides of an equation only one needs a price, so each is measured without the other.
    """
    faces, sides, box = polytope
    room, no_floor = np.zeros(len(sides)), np.full(len(sides), -np.inf)
    lp = Highs(clock)
    lp.load(np.zeros(len(box[0])), box, faces.tocsc(), (no_floor, sides))
    for i in range(len(sides)):
        normal = faces[[i]].toarray()[0]
        plus_this_face = faces + sparse.csr_array(np.ones((len(sides), 1))) @ faces[[i]]
        opposite = (row_peaks(plus_this_face) == 0) & (sides == -sides[i])
        lp.change_row_bounds(no_floor, np.where(opposite, np.inf, sides))
        lp.change_costs(normal)
        if (solution := lp.solve()).state is State.OPTIMAL:
            room[i] = sides[i] - normal @ solution.values
    return room


def _narrowed_by_breakpoints(polytope: _Polytope, slopes: Bounds, most: Array) -> Array:
    """Narrow the faces' prices as multipliers of  min -slope @ x,  in which they have the opposite sign."""
    faces, sides, (lower, upper) = polytope
    entries, unused = faces.tocsc().tocoo(), sparse.csr_array((0, 1))
    shape_of_lp = Inner(
        offset=np.ones(1),
        cost=unused,
        lower=lower,
        upper=upper,
        entry_row=entries.row,
        entry_column=entries.col,
        entries=unused,
        shift=unused,
        row_lower=np.full(len(sides), -np.inf),
        row_upper=sides,
    )
    costs, duals = (-slopes[1], -slopes[0]), (-most, np.zeros(len(sides)))
    return -narrowed(shape_of_lp, costs, (entries.data, entries.data), duals)[0]
