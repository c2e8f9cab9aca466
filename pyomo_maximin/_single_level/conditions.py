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
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, row_peaks, scaled
from pyomo_maximin._program.program import Inner, Program

#: Costs within this factor of those in use are ordinary, and may set the unit.
_SPREAD = 8


class Sides(NamedTuple):
    """The finite sides of some rows or bounds. An equation counts as one."""

    #: The row or the column that has each side, and the side's value.
    owner: Array
    value: Array
    #: 1 for a lower side, -1 for an upper one, 0 for an equation.
    sign: Array
    #: The form's column that holds each side's multiplier.
    multiplier: Array


def outer_form(program: Program, *, natural: bool = False, in_use: float = np.inf) -> Formulation:
    """X alone, with no objective. Unless ``natural``, x, the rows and the costs are scaled for an engine.

    ``in_use`` is the size of the costs that are paid, above which the objective's scale may not go far.
    """
    outer, n = program.outer, program.terms.n
    unit, objective_scale, norms = np.ones(program.terms.size), 1.0, np.ones(len(outer.row_lower))
    if not natural:
        unit[1 : n + 1] = np.where(outer.integer, 1.0, 2.0 ** np.round(np.log2(outer.unit)))
        costs = scaled(program.inner.cost, columns=unit).data
        objective_scale = min(typical(costs if len(costs) else (program.inner.offset * unit)[1:]), _SPREAD * in_use)
        norms = _row_norms(scaled(outer.rows, columns=unit))
    form = Formulation(program.terms, unit, objective_scale)
    free = np.full(program.terms.size - n - 1, np.inf)
    form.add_columns("one", np.ones(1), np.ones(1))
    form.add_columns("x", outer.lower / unit[1 : n + 1], outer.upper / unit[1 : n + 1], outer.integer)
    form.add_columns("term", -free, free)
    entries = form.on_terms(scaled(outer.rows, 1 / norms))
    form.add_rows("outer", outer.row_lower / norms, outer.row_upper / norms, entries)
    return form


def _row_norms(rows: Sparse) -> Array:
    """For each row, a power of two near the geometric mean of its largest and smallest entries, or 1 if it is empty.

    Dividing by the largest entry would loosen a row such as x <= 1e6 z.
    """
    inverses = rows.copy()
    inverses.data = 1 / inverses.data
    largest, norms = row_peaks(rows), np.ones(rows.shape[0])
    held = largest > 0
    norms[held] = 2.0 ** np.round(np.log2(largest[held] / row_peaks(inverses)[held]) / 2)
    return norms


def add_feasibility(form: Formulation, inner: Inner) -> Array:
    """Require a y that meets the inner rows and bounds, and return its columns."""
    y = form.add_columns("y", inner.lower, inner.upper, False if inner.integer is None else inner.integer)
    form.add_rows("feasibility", inner.row_lower, inner.row_upper, *row_bodies(form, inner, y))
    return y


def add_dual(form: Formulation, inner: Inner, limits: Bounds | None = None) -> None:
    """Maximise the inner LP's dual, with each row's multiplier within its ``limits``."""
    rows, bounds = _add_multipliers(form, inner, limits, omit_zero_bounds=True)
    form.gain = _dual_value(form, inner, rows, bounds)


def add_kkt(form: Formulation, inner: Inner, limits: Bounds | None = None, *, tied: bool = False) -> None:
    """Maximise the cost of a y that is optimal, by complementary slackness.

    ``tied`` adds that the cost is at most the dual's value, which is redundant but tightens relaxations.
    """
    rows, bounds = _add_multipliers(form, inner, limits)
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
    rows, bounds = _add_multipliers(form, inner)
    return Optimality(_add_complementary_y(form, inner, rows, bounds), rows, bounds)


def add_fritz_john(form: Formulation, inner: Inner) -> None:
    """Add the KKT form with a multiplier on the costs too, which with those of the inequalities adds up to 1.

    They are then bounded, as an engine needs them to be where x multiplies them. It is a relaxation:
    where the feasible y have no interior, the costs' multiplier may be 0 and y need not be optimal.
    """
    weight = form.add_columns("weight", np.zeros(1), np.ones(1))
    rows, bounds = _add_multipliers(form, inner, weight=weight)
    columns, signs = np.append(rows.multiplier, bounds.multiplier), np.append(rows.sign, bounds.sign)
    signed = columns[signs != 0]
    form.lower[signed], form.upper[signed] = np.maximum(form.lower[signed], -1), np.minimum(form.upper[signed], 1)
    form.add_rows("normalisation", np.ones(1), np.ones(1), (0 * columns, columns, signs), (0 * weight, weight, 1.0))
    _pay_for(form, inner, _add_complementary_y(form, inner, rows, bounds))


def _add_complementary_y(form: Formulation, inner: Inner, rows: Sides, bounds: Sides) -> Array:
    """Add a feasible y, each of whose slacks is paired with its multiplier, and return its columns."""
    y = add_feasibility(form, inner)
    _add_complementarity(form, rows, form.gather(len(inner.row_lower), *row_bodies(form, inner, y)))
    _add_complementarity(form, bounds, form.gather(len(y), (np.arange(len(y)), y, 1.0)))
    return y


def _pay_for(form: Formulation, inner: Inner, y: Array) -> None:
    """Make the cost of y the objective."""
    column, term, cost = form.on_terms(inner.cost)
    form.gain = _total(form, inner, (0 * column, form.multiply(term, y[column]), cost / form.objective_scale))


def row_bodies(form: Formulation, inner: Inner, y: Array) -> tuple[Entries, Entries]:
    """The entries of  A(t) @ y + shift @ t,  for the y in these columns. Products are added where x multiplies y."""
    entry, term, value = form.on_terms(inner.entries)
    columns = form.multiply(term, y[inner.entry_column[entry]])
    return (inner.entry_row[entry], columns, value), form.on_terms(inner.shift)


def side_owners(lower: Array, upper: Array) -> Array:
    """The row of each finite side, in the order of their multipliers: lower sides and equations, then upper sides."""
    return np.append(np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper) & (lower < upper)))


def _add_sides(form: Formulation, name: str, sides: Bounds, limits: Bounds | None = None) -> Sides:
    """Add a multiplier for each finite side, with that side's sign, and within the ``limits`` of its owner."""
    lower, upper = sides
    owner = side_owners(lower, upper)
    below, above = np.split(owner, [np.count_nonzero(np.isfinite(lower))])
    sign = np.concatenate([1 - (lower == upper)[below], np.full(len(above), -1)])
    low, high = (-np.inf, np.inf) if limits is None else (limit[owner] / form.objective_scale for limit in limits)
    multiplier = form.add_columns(name, np.where(sign > 0, 0.0, low), np.where(sign < 0, 0.0, high))
    return Sides(owner, np.concatenate([lower[below], upper[above]]), sign, multiplier)


def _add_multipliers(
    form: Formulation,
    inner: Inner,
    limits: Bounds | None = None,
    *,
    omit_zero_bounds: bool = False,
    weight: Array | None = None,
) -> tuple[Sides, Sides]:
    """Add the multipliers of the rows and of the bounds, with  A(t)' duals + reduced = weight * cost @ t.

    The multiplier of a bound at 0 earns nothing in the dual. With ``omit_zero_bounds`` it is left out, and its equation
    becomes an inequality. ``weight`` is one column, or None for the constant 1.
    """
    no_lower, no_upper = omit_zero_bounds & (inner.lower == 0), omit_zero_bounds & (inner.upper == 0)
    rows = _add_sides(form, "dual", (inner.row_lower, inner.row_upper), limits)
    kept = np.where(no_lower, -np.inf, inner.lower), np.where(no_upper, np.inf, inner.upper)
    bounds = _add_sides(form, "reduced", kept)
    priced = _transposed_times(form, inner, rows)
    column, term, cost = form.on_terms(inner.cost)
    weighted = term if weight is None else form.multiply(term, np.repeat(weight, len(term)))
    parts = priced, (bounds.owner, bounds.multiplier, 1.0), (column, weighted, -cost / form.objective_scale)
    form.add_rows("stationarity", np.where(no_lower, -np.inf, 0.0), np.where(no_upper, np.inf, 0.0), *parts)
    return rows, bounds


def _transposed_times(form: Formulation, inner: Inner, rows: Sides) -> Entries:
    """The entries of  A(t)' duals,  where a row's dual is the sum of its sides' multipliers."""
    count = len(inner.entry_row)
    of_row = sparse.csr_array((np.ones(count), (inner.entry_row, np.arange(count))), (len(inner.row_lower), count))
    pairs = of_row[rows.owner].tocoo()  # each side, with each entry of its row
    pair, term, value = form.on_terms(inner.entries[pairs.col])
    side, entry = pairs.row[pair], pairs.col[pair]
    return inner.entry_column[entry], form.multiply(term, rows.multiplier[side]), value


def _dual_value(form: Formulation, inner: Inner, rows: Sides, bounds: Sides) -> Array:
    """Each column's coefficient in  offset @ t + (sides - shift @ t) @ duals + bounds @ reduced."""
    side, term, value = form.on_terms(inner.shift[rows.owner])
    moving = 0 * side, form.multiply(term, rows.multiplier[side]), -value
    return _total(form, inner, moving, *((0 * s.owner, s.multiplier, s.value) for s in (rows, bounds)))


def _total(form: Formulation, inner: Inner, *parts: Entries) -> Array:
    """Each column's coefficient in the objective's y-free term plus these entries, which all stand in row 0."""
    gain = form.gather(1, *parts).toarray()[0]
    gain[: len(form.unit)] += inner.offset * form.unit / form.objective_scale
    return gain


def _add_complementarity(form: Formulation, sides: Sides, bodies: Sparse) -> None:
    """For each side but the equations, add a slack with  body - sign * slack = side,  paired with its multiplier."""
    owner, value, sign, multiplier = (part[sides.sign != 0] for part in sides)
    slack = form.add_columns("slack", np.zeros(len(owner)), np.full(len(owner), np.inf))
    body = bodies[owner].tocoo()
    form.add_rows("slackness", value, value, (body.row, body.col, body.data), (np.arange(len(owner)), slack, -sign))
    form.pairs = np.vstack([form.pairs, np.column_stack([slack, multiplier])])
