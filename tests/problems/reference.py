"""Independent answers: the inner LP as Pyomo's standard repn reads it, solved by SciPy."""

import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog

from pyomo_maximin import MaximinBlock


def new_game():
    """An empty model, its game and the game's inner block."""
    m = pyo.ConcreteModel()
    m.game = MaximinBlock()
    return m, m.game, m.game.inner


POSITIVE, FREE = ((0, None),), ((None, None),)


def game(cost, rows=lambda x, y: [], outer=lambda x: [], start=(None,), x_bounds=(None, None), y_bounds=((0, 1),)):
    """A small max-min model, from functions of its variables."""
    m, block, inner = new_game()
    x = block.x = pyo.Var(range(len(start)), bounds=x_bounds, initialize=dict(enumerate(start)))
    y = inner.y = pyo.Var(range(len(y_bounds)), bounds=dict(enumerate(y_bounds)))
    block.rows, inner.rows = pyo.ConstraintList(rule=outer(x)), pyo.ConstraintList(rule=rows(x, y))
    inner.cost = pyo.Objective(expr=cost(x, y))
    return m


def solve(model, **options):
    return pyo.SolverFactory("maximin").solve(model, **options)


def condition(results):
    return str(results.solver.termination_condition)


def inner_value(inner):
    """The inner LP's optimum at the present x: None if it is infeasible, and infinite if it is unbounded."""
    y = [var for var in inner.component_data_objects(pyo.Var) if not var.fixed]
    column = {id(var): j for j, var in enumerate(y)}
    x = [var for var in inner.model().component_data_objects(pyo.Var) if not var.fixed and id(var) not in column]

    def linear(expression):
        repn = generate_standard_repn(expression)
        assert repn.is_linear()
        row = np.zeros(len(y))
        for var, coefficient in zip(repn.linear_vars, repn.linear_coefs, strict=True):
            row[column[id(var)]] = coefficient
        return row, repn.constant

    for var in x:
        var.fixed = True
    try:
        (objective,) = inner.component_data_objects(pyo.Objective, active=True)
        cost, offset = linear(objective.expr)
        rows = [(np.zeros(len(y)), 0.0)]
        for constraint in inner.component_data_objects(pyo.Constraint, active=True):
            sides = constraint.expr.args
            for small, large in pairwise(sides):
                rows.append(linear(small - large))
            if constraint.equality:
                rows.append(linear(sides[-1] - sides[0]))
    finally:
        for var in x:
            var.fixed = False
    sense = int(objective.sense)
    lp = {"A_ub": [a for a, _ in rows], "b_ub": [-b for _, b in rows], "bounds": [var.bounds for var in y]}
    if linprog(np.zeros(len(y)), **lp).status == 2:
        return None
    result = linprog(sense * cost / (np.abs(cost).max() or 1), **lp, options={"dual_feasibility_tolerance": 1e-10})
    return offset + cost @ result.x if result.status == 0 else -sense * math.inf


def violation(model):
    """The largest violation of an active constraint or a bound, at the loaded values."""
    worst = 0.0
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        sides = [pyo.value(side) for side in constraint.expr.args]
        gaps = np.diff(sides)
        worst = max(worst, *(np.abs(gaps) if constraint.equality else -gaps))
    for var in model.component_data_objects(pyo.Var):
        if var.value is not None:
            worst = max(worst, var.lb - var.value if var.has_lb() else 0, var.value - var.ub if var.has_ub() else 0)
    return worst


def check_answer(model, expected, tolerance=1e-6):
    """The loaded point is feasible, has the expected value, and its y is optimal at its x."""
    (objective,) = model.game.inner.component_data_objects(pyo.Objective, active=True)
    close = pytest.approx(expected, rel=tolerance, abs=tolerance)
    assert violation(model) <= 1e-6
    assert pyo.value(objective) == close
    assert inner_value(model.game.inner) == close
