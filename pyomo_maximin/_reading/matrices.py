"""Turn a model's forms into the arrays of its `Inner` and `Outer`, once the table of terms is finished."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, rounded_inward
from pyomo_maximin._program.program import Inner, Outer
from pyomo_maximin._program.scaling import typical_units
from pyomo_maximin._program.terms import Terms
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.extremes import Extremes
from pyomo_maximin._reading.forms import ModelForms
from pyomo_maximin._reading.refusals import of_another_follower
from pyomo_maximin._reading.rows import Rows
from pyomo_maximin._reading.term_table import Form, flatten
from pyomo_maximin._reading.variables import read_bounds, read_integrality, read_values


def build_inner(reader: ExpressionReader, forms: ModelForms) -> Inner:
    """All the followers as one problem, in the user's units and each with a weight of 1."""
    table, rows, y = reader.table, forms.inner, reader.variables.y
    width, height = len(forms.of_column), len(rows)
    integer = np.pad(read_integrality(y), (0, width - len(y)))

    follower, column, term, coefficient = flatten(forms.contest.costs)
    _refuse_strangers(y, forms, follower, column, coefficient, lambda k: forms.objectives[follower[k]])
    on_y = column >= 0
    cost = table.matrix(column[on_y], term[on_y], coefficient[on_y], width)

    row, column, term, coefficient = flatten(rows.forms)
    _refuse_strangers(y, forms, forms.of_row[row], column, coefficient, lambda k: rows.constraints[row[k]])
    without_y, on_y = column < 0, (column >= 0) & (coefficient != 0)
    # Each place of the matrix that is in use is one entry, whatever the number of terms there.
    places, entry = np.unique(column[on_y] * height + row[on_y], return_inverse=True)
    entry_column, entry_row = np.divmod(places, max(height, 1))

    lower, upper = _inner_bounds(y, forms, integer)
    curvature = forms.convex.curvature()
    if integer.any() and curvature is not None:
        variable = y[int(integer.argmax())]
        raise ModelError(
            f"{forms.objectives[forms.of_column[curvature.column[0]]].name} is not linear in the inner "
            f"variables, so they must all be continuous, but {variable.name} has the domain {variable.domain}. Relax "
            "it, or make the objective piecewise linear with abs, max or min."
        )
    return Inner(
        offset=as_weights(reader, forms.contest.free),
        cost=cost,
        lower=lower,
        upper=upper,
        entry_row=entry_row,
        entry_column=entry_column,
        entries=table.matrix(entry, term[on_y], coefficient[on_y], len(places)),
        shift=table.matrix(row[without_y], term[without_y], coefficient[without_y], height),
        row_lower=np.array(rows.lower),
        row_upper=np.array(rows.upper),
        integer=integer if integer.any() else None,
        curvature=curvature,
    )


def build_outer(
    reader: ExpressionReader, forms: ModelForms, x: list[Any], copied: Array, terms: Terms, inner: Inner
) -> tuple[Outer, Extremes | None]:
    """X, and the variables in it that stand for maxima.

    Its variables are the user's ``x``, then a copy of each of the inner columns ``copied``, and then those maxima.
    """
    matrix = _outer_matrix(reader, forms.outer)
    integer, start = read_integrality(x), read_values(x)
    for k in np.flatnonzero(~np.isfinite(start)):
        if x[k].value is not None:
            raise ModelError(f"{x[k].name} starts at {x[k].value}. Give it a finite value, or None.")
    fixed = np.array([variable.fixed for variable in x], bool)  # only a multiplier can be
    lower, upper = (np.where(fixed, start, bound) for bound in read_bounds(x))
    lower, upper = rounded_inward(lower, upper, integer)

    box = np.append(lower, inner.lower[copied]), np.append(upper, inner.upper[copied])
    start = np.append(start, np.full(len(copied), np.nan))
    extremes, (lower, upper) = forms.extremes.finish(terms, box)
    if extremes is not None:
        start = np.nan_to_num(extremes.complete(terms, start), nan=np.nan, posinf=np.nan)
    added = terms.n - len(x)
    outer = Outer(
        names=tuple(variable.name for variable in x) + ("",) * added,
        lower=lower,
        upper=upper,
        integer=np.pad(integer, (0, added)),
        start=start,
        unit=np.ones(terms.n),
        rows=matrix,
        row_lower=np.array(forms.outer.lower),
        row_upper=np.array(forms.outer.upper),
        row_names=tuple(constraint.name for constraint in forms.outer.constraints),
    )
    return replace(outer, unit=typical_units(terms, outer, inner)), extremes


def as_weights(reader: ExpressionReader, form: Form) -> Array:
    """The vector w with which a form in x is ``w @ t``."""
    return reader.table.as_rows([form]).toarray()[0]


def _inner_bounds(y: list[Any], forms: ModelForms, integer: Array) -> Bounds:
    """The bounds of the user's y and of the added columns, with those that the convex terms need."""
    lower, upper = np.full(len(integer), -np.inf), np.full(len(integer), np.inf)
    lower[: len(y)], upper[: len(y)] = read_bounds(y)
    lower, upper = rounded_inward(lower, upper, integer)
    for j, low, high in forms.convex.bounds:
        lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
    return lower, upper


def _refuse_strangers(
    y: list[Any], forms: ModelForms, follower: Array, column: Array, coefficient: Array, source: Callable[[int], Any]
) -> None:
    """Refuse any coefficient k on a column that is not ``follower[k]``'s. ``source(k)`` is its component."""
    on_y = np.flatnonzero((column >= 0) & (coefficient != 0))
    for k in on_y[forms.of_column[column[on_y]] != follower[on_y]]:
        raise of_another_follower(source(k), y[column[k]])


def _outer_matrix(reader: ExpressionReader, rows: Rows) -> Sparse:
    """The outer rows as a map from t. One that holds a y is refused."""
    row, column, term, coefficient = flatten(rows.forms)
    for k in np.flatnonzero((column >= 0) & (coefficient != 0)):
        raise ModelError(
            f"{rows.constraints[row[k]].name} is an outer constraint, but it uses the inner variable "
            f"{reader.variables.y[column[k]].name}. If the inner player must obey it, move it under "
            f"{reader.variables.y_owners[column[k]].block.name}. That changes the problem: the row then limits y, "
            "not x. To keep it the leader's, use a BilevelBlock."
        )
    return reader.table.matrix(row, term, coefficient, len(rows))
