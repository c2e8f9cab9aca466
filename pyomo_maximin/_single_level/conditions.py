"""The exact single-level forms of a Program.

Give each finite side of a row, and each finite bound of y, a multiplier with the sign that HiGHS
gives it. By LP duality, wherever the inner LP is feasible,

    Phi(x) = max  offset @ t + (sides - shift @ t) @ duals + bounds @ reduced
             s.t. A(t)' duals + reduced = cost @ t,

so the two maximisations merge. Where it is infeasible that maximum may be infinite, and a feasible
copy of y rules such an x out.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Entries, Formulation, typical
from pyomo_maximin._program.arrays import Array, row_peaks, scaled
from pyomo_maximin._program.program import Inner, Program

#: Costs within this factor of those in use are ordinary, and may set the unit.
_SPREAD = 8


class Sides(NamedTuple):
    """The finite sides of some rows or bounds. An equation counts as one."""

    owner: Array
    value: Array
    #: 1 for a lower side, -1 for an upper one, 0 for an equation.
    sign: Array
    multiplier: Array


def outer_form(program: Program, *, natural: bool = False, in_use: float = np.inf) -> Formulation:
    """X alone, with no objective. Unless ``natural``, x, the rows and the costs are scaled for an engine.

    ``in_use`` is the size of the costs that are paid, above which the objective's scale may not go far.
    """
    outer, inner, n = program.outer, program.inner, program.terms.n
    unit, objective_scale, rows = np.ones(program.terms.size), 1.0, outer.rows
    norms = np.ones(rows.shape[0])
    if not natural:
        unit[1 : n + 1] = np.where(outer.integer, 1.0, 2.0 ** np.round(np.log2(outer.unit)))
        costs = scaled(inner.cost, columns=unit).data
        objective_scale = min(typical(costs if len(costs) else (inner.offset * unit)[1:]), _SPREAD * in_use)
        # Dividing by the largest entry would loosen a row such as x <= 1e6 z, so take the middle.
        sizes = scaled(rows, columns=unit)
        peaks = row_peaks(sizes)
        sizes.data = 1 / sizes.data
        held = peaks > 0
        norms[held] = 2.0 ** np.round(np.log2(peaks[held] / row_peaks(sizes)[held]) / 2)
    form = Formulation(program.terms, unit, objective_scale)
    free = np.full(program.terms.size - n - 1, np.inf)
    form.add_columns("one", np.ones(1), np.ones(1))
    form.add_columns("x", outer.lower / unit[1 : n + 1], outer.upper / unit[1 : n + 1], outer.integer)
    form.add_columns("term", -free, free)
    form.add_rows("outer", outer.row_lower / norms, outer.row_upper / norms, form.on_terms(scaled(rows, 1 / norms)))
    return form


def add_feasibility(form: Formulation, inner: Inner) -> Array:
    """Require a y that meets the inner rows and bounds, and return its columns."""
    y = form.add_columns("y", inner.lower, inner.upper, False if inner.integer is None else inner.integer)
    form.add_rows("feasibility", inner.row_lower, inner.row_upper, *row_bodies(form, inner, y))
    return y


def add_dual(form: Formulation, inner: Inner, limits: tuple[Array, Array] | None = None) -> None:
    """Maximise the inner LP's dual, with each row's multiplier within its ``limits``."""
    # The multiplier of a bound at 0 earns nothing, so it is left as the slack of its equation.
    rows, bounds = _add_multipliers(form, inner, limits, inner.lower == 0, inner.upper == 0)
    form.gain = _dual_value(form, inner, rows, bounds)


def add_kkt(form: Formulation, inner: Inner, limits: tuple[Array, Array] | None = None, *, tied: bool = False) -> None:
    """Maximise the cost of a y that is optimal, by complementary slackness.

    ``tied`` adds that the cost equals the dual's value, which is redundant but tightens relaxations.
    """
    none = np.zeros(len(inner.lower), bool)
    rows, bounds = _add_multipliers(form, inner, limits, none, none)
    dual = _dual_value(form, inner, rows, bounds) if tied else None
    _pay_for(form, inner, _add_complementary_y(form, inner, rows, bounds))
    if dual is not None:
        excess = np.pad(dual, (0, len(form.gain) - len(dual))) - form.gain
        held = np.flatnonzero(excess)
        form.add_rows("duality", np.zeros(1), np.full(1, np.inf), (0 * held, held, excess[held]))


class Optimality(NamedTuple):
    """The columns of an optimal y, and its multipliers."""

    y: Array
    rows: Sides
    bounds: Sides


def add_optimality(form: Formulation, inner: Inner) -> Optimality:
    """Require a y that is optimal, by complementary slackness, and leave the objective alone."""
    none = np.zeros(len(inner.lower), bool)
    rows, bounds = _add_multipliers(form, inner, None, none, none)
    return Optimality(_add_complementary_y(form, inner, rows, bounds), rows, bounds)


def add_fritz_john(form: Formulation, inner: Inner) -> None:
    """The KKT form with a multiplier on the costs too, and those of the inequalities adding up to 1.

    They are then bounded, as an engine needs them to be where x multiplies them. It is a relaxation:
    where the feasible y have no interior, the costs' multiplier may be 0 and y need not be optimal.
    """
    weight, none = form.add_columns("weight", np.zeros(1), np.ones(1)), np.zeros(len(inner.lower), bool)
    rows, bounds = _add_multipliers(form, inner, None, none, none, weight)
    columns, signs = np.append(rows.multiplier, bounds.multiplier), np.append(rows.sign, bounds.sign)
    signed = columns[signs != 0]
    form.lower[signed], form.upper[signed] = np.maximum(form.lower[signed], -1), np.minimum(form.upper[signed], 1)
    form.add_rows("normalisation", np.ones(1), np.ones(1), (0 * columns, columns, signs), (0 * weight, weight, 1.0))
    _pay_for(form, inner, _add_complementary_y(form, inner, rows, bounds))


def _add_complementary_y(form: Formulation, inner: Inner, rows: Sides, bounds: Sides) -> Array:
    """A feasible y, each of whose slacks is paired with its multiplier."""
    y = add_feasibility(form, inner)
    _add_complementarity(form, rows, form.gather(len(inner.row_lower), *row_bodies(form, inner, y)))
    _add_complementarity(form, bounds, form.gather(len(y), (np.arange(len(y)), y, 1.0)))
    return y


def _pay_for(form: Formulation, inner: Inner, y: Array) -> None:
    """Make the cost of y the objective."""
    column, term, cost = form.on_terms(inner.cost)
    form.gain = _total(form, inner, (0 * column, form.multiply(term, y[column]), cost / form.objective_scale))


def row_bodies(form: Formulation, inner: Inner, y: Array) -> tuple[Entries, Entries]:
    """A(t) @ y + shift @ t."""
    entry, term, value = form.on_terms(inner.entries)
    columns = form.multiply(term, y[inner.entry_column[entry]])
    return (inner.entry_row[entry], columns, value), form.on_terms(inner.shift)


def side_owners(lower: Array, upper: Array) -> Array:
    """The row of each finite side, in the order of their multipliers: lower sides and equations, then upper sides."""
    return np.append(np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper) & (lower < upper)))


def _add_sides(form: Formulation, name: str, lower: Array, upper: Array, least: Array, most: Array) -> Sides:
    equal, owner = lower == upper, side_owners(lower, upper)
    below, above = np.split(owner, [np.count_nonzero(np.isfinite(lower))])
    sign = np.concatenate([1 - equal[below], np.full(len(above), -1)])
    low, high = least[owner] / form.objective_scale, most[owner] / form.objective_scale
    multiplier = form.add_columns(name, np.where(sign > 0, 0.0, low), np.where(sign < 0, 0.0, high))
    return Sides(owner, np.concatenate([lower[below], upper[above]]), sign, multiplier)


def _add_multipliers(
    form: Formulation,
    inner: Inner,
    limits: tuple[Array, Array] | None,
    no_lower: Array,
    no_upper: Array,
    weight: Array | None = None,
) -> tuple[Sides, Sides]:
    """The multipliers, except those of the bounds named, and A(t)' duals + reduced = weight * cost @ t."""
    free_rows, free = np.full(len(inner.row_lower), np.inf), np.full(len(inner.lower), np.inf)
    rows = _add_sides(form, "dual", inner.row_lower, inner.row_upper, *(limits or (-free_rows, free_rows)))
    kept = np.where(no_lower, -np.inf, inner.lower), np.where(no_upper, np.inf, inner.upper)
    bounds = _add_sides(form, "reduced", *kept, -free, free)

    count = len(inner.entry_row)
    of_row = sparse.csr_array((np.ones(count), (inner.entry_row, np.arange(count))), shape=(len(free_rows), count))
    reached = of_row[rows.owner].tocoo()  # each side, with each entry of its row
    which, term, value = form.on_terms(inner.entries[reached.col])
    products = form.multiply(term, rows.multiplier[reached.row[which]])
    column, term, cost = form.on_terms(inner.cost)
    costs = term if weight is None else form.multiply(term, np.repeat(weight, len(term)))
    form.add_rows(
        "stationarity",
        np.where(no_lower, -np.inf, 0.0),
        np.where(no_upper, np.inf, 0.0),
        (inner.entry_column[reached.col[which]], products, value),
        (bounds.owner, bounds.multiplier, 1.0),
        (column, costs, -cost / form.objective_scale),
    )
    return rows, bounds


def _dual_value(form: Formulation, inner: Inner, rows: Sides, bounds: Sides) -> Array:
    side, term, value = form.on_terms(inner.shift[rows.owner])
    moving = 0 * side, form.multiply(term, rows.multiplier[side]), -value
    return _total(form, inner, moving, *((0 * s.owner, s.multiplier, s.value) for s in (rows, bounds)))


def _total(form: Formulation, inner: Inner, *parts: Entries) -> Array:
    """The objective's y-free term plus these, with a coefficient for every column."""
    gain = form.gather(1, *parts).toarray()[0]
    gain[: len(form.unit)] += inner.offset * form.unit / form.objective_scale
    return gain


def _add_complementarity(form: Formulation, sides: Sides, bodies: sparse.csr_array) -> None:
    owner, value, sign, multiplier = (part[sides.sign != 0] for part in sides)
    slack = form.add_columns("slack", np.zeros(len(owner)), np.full(len(owner), np.inf))
    body = bodies[owner].tocoo()
    form.add_rows("slackness", value, value, (body.row, body.col, body.data), (np.arange(len(owner)), slack, -sign))
    form.pairs = np.vstack([form.pairs, np.column_stack([slack, multiplier])])
