"""Write a single-level Formulation as a Pyomo block, on the user's own x and y."""

from typing import Any

import numpy as np
from pyomo import core
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation, Rows
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import combination
from pyomo_maximin._reading.model import Reading


def as_block(form: Formulation, program: Program, reading: Reading) -> Any:
    """A block with the form's further variables, its rows, its SOS1 pairs and its objective.

    The user's outer constraints stand for X, unless one of them holds an abs, a max or a min.
    """
    block = core.Block(concrete=True)
    y = _own_and_added(block, "added_y", reading.y, form, form.columns["y"])
    x = _outer_variables(block, form, program, reading, y)
    variables = dict(zip(form.columns["y"].tolist(), y, strict=True)) | _add_other_variables(block, form)
    items = form.symbolic(x, variables.__getitem__, _term)
    # A y and its copy are one Var here, so the rows that tie them are not needed.
    needless = {"copy", "outer"} if reading.extremes is None else {"copy"}
    for rows in form.rows:
        if rows.name not in needless:
            _add_rows(block, rows, items)
    if len(form.pairs):
        pairs = [([items[first], items[second]], [1, 2]) for first, second in form.pairs.tolist()]
        block.complementarity = core.SOSConstraint(range(len(pairs)), rule=lambda _, k: pairs[k], sos=1)
    sign = reading.program.sign
    sense = core.maximize if sign > 0 else core.minimize
    block.objective = core.Objective(expr=combination(sparse.csr_array(sign * form.gain[None]), 0, items), sense=sense)
    return block


def _outer_variables(block: Any, form: Formulation, program: Program, reading: Reading, y: list[Any]) -> list[Any]:
    """A Var for each of the form's x: the user's own, then the y itself for a further copy, or else a new one."""
    pairs = [] if program.leader is None else program.leader.copies.tolist()
    copies = {k: y[j] for k, j in pairs if k >= len(reading.x)}
    others = iter(_own_and_added(block, "added_x", reading.x, form, np.delete(form.columns["x"], list(copies))))
    return [copies[k] if k in copies else next(others) for k in range(form.terms.n)]


def _own_and_added(block: Any, name: str, own: list[Any], form: Formulation, columns: Array) -> list[Any]:
    """The user's variables for the first of these columns, and new ones on the block for the others."""
    bounds = [(float(form.lower[j]), float(form.upper[j])) for j in columns[len(own) :]]
    if not bounds:
        return own
    block.add_component(name, core.Var(range(len(bounds)), bounds=dict(enumerate(bounds))))
    return [*own, *block.component(name).values()]


def _add_other_variables(block: Any, form: Formulation) -> dict[int, Any]:
    """Add a Var for each group of columns beyond t, y and the products. Returns the members by their columns."""
    variables = {}
    for name, columns in form.columns.items():
        columns = np.setdiff1d(columns, form.products[:, 0])
        if name not in ("one", "x", "term", "y") and len(columns):
            group = core.Var(range(len(columns)), domain=core.Binary if form.integer[columns].all() else core.Reals)
            block.add_component(name, group)
            for variable, j in zip(group.values(), columns.tolist(), strict=True):
                variable.bounds = float(form.lower[j]), float(form.upper[j])
                variables[j] = variable
    return variables


def _add_rows(block: Any, rows: Rows, items: list[Any]) -> None:
    """Add those of the rows that restrict anything to the ConstraintList of their name."""
    name, matrix, lower, upper = rows
    for i in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist():
        body, low, high = combination(matrix, i, items), float(lower[i]), float(upper[i])
        if not matrix.indices[matrix.indptr[i] : matrix.indptr[i + 1]].any():  # it holds only the constant
            if low <= body <= high:
                continue
            # No x has an optimum, and a solver should say so; but Pyomo refuses a row without variables.
            if block.component("zero") is None:
                block.zero = core.Var(bounds=(0, 0))
            body += block.zero
        if block.component(name) is None:
            block.add_component(name, core.ConstraintList())
        block.component(name).add(body == low if low == high else (low, body, high))


def _term(_: int, operation: str, u: Any, v: Any) -> Any:
    """A nonlinear term of x as a Pyomo expression."""
    if operation == "product":
        return u * v
    return u**v if operation in ("power", "variable_power") else getattr(core, operation)(u)
