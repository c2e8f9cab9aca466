"""Ways to write a model that cannot change its answer. Each changes a model in place, by a seeded choice."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions


def items(block, kind):
    return list(block.component_data_objects(kind, active=True))


def inner_blocks(m):
    return [block for block in m.block_data_objects() if block.local_name == "inner"]


def extra(block, name, build):
    if block.component(name) is None:
        block.add_component(name, build())
    return block.component(name)


def one_sided(block):
    rows = (row for row in items(block, pyo.Constraint) if not row.equality)
    return [(row, 1 if row.has_ub() else -1) for row in rows if row.has_lb() != row.has_ub()]


def idle_penalties(m, rng):
    """Dear variables that only take room, and one in no row."""
    for inner in inner_blocks(m):
        (cost,), spare = items(inner, pyo.Objective), extra(inner, "spare", lambda: pyo.VarList(bounds=(0, None)))
        added = [spare.add()]
        for row, sign in one_sided(inner)[::2]:
            added.append(spare.add())
            row.set_value((row.lb, row.body + sign * added[-1], row.ub))
        cost.expr = cost.expr + int(cost.sense) * 10.0 ** rng.integers(5, 10) * sum(added)


def big_m(m, rng):
    """A bound on y as a row that an earlier integer would lift by far."""
    owned = {id(v) for inner in inner_blocks(m) for v in items(inner, pyo.Var)}
    switches = [v for v in items(m, pyo.Var) if id(v) not in owned and v.is_integer() and v.has_ub()]
    for inner in inner_blocks(m) if switches else ():
        for y in (y for y in items(inner, pyo.Var) if y.has_ub()):
            switch = switches[rng.integers(len(switches))]
            lifted = y.ub + 10.0 ** rng.integers(5, 10) * (switch.ub - switch)
            extra(inner, "more", pyo.ConstraintList).add(y <= lifted)


def repeated_rows(m, rng):
    """An equation as two rows in other units, and an inequality once more with room to spare."""
    for row in items(m, pyo.Constraint):
        more, factor = extra(row.parent_block(), "more", pyo.ConstraintList), float(rng.choice([0.1, 3, 1e3]))
        if row.equality:
            more.add(factor * row.body <= factor * row.ub)
            row.set_value(row.body >= row.lb)
        elif row.has_ub():
            more.add(-factor * row.body >= -factor * (row.ub + int(rng.integers(2))))


def slack_variables(m, rng):
    for inner in inner_blocks(m):
        for row, sign in one_sided(inner):
            slack = extra(inner, "slack", lambda: pyo.VarList(bounds=(0, None))).add()
            row.set_value(row.body + sign * float(rng.choice([1, 0.25])) * slack == (row.ub if sign > 0 else row.lb))


def other_units(m, rng):
    """Each continuous variable, and each row, in a unit of its own."""
    changes = {}
    for v in (v for v in items(m, pyo.Var) if v.is_continuous()):
        unit = float(rng.choice([-1, 1]) * 10.0 ** rng.integers(-3, 4))
        ends = [None if end is None else end / unit for end in v.bounds]
        v.domain, v.bounds, v.value, changes[id(v)] = pyo.Reals, ends[:: int(np.sign(unit))], None, unit * v
    for objective, expression in [(o, replace_expressions(o.expr, changes)) for o in items(m, pyo.Objective)]:
        objective.expr = expression
    for row in items(m, pyo.Constraint):
        unit, body = 10.0 ** rng.integers(-3, 4), replace_expressions(row.body, changes)
        low, high = (None if side is None else unit * side for side in (row.lb, row.ub))
        row.set_value(unit * body == low if row.equality else (low, unit * body, high))


def large_for_infinite(m, rng):
    """Bounds as rows, and a large number in their place."""
    for v in (v for v in items(m, pyo.Var) if v.is_continuous() and v.has_lb() and v.has_ub()):
        far = 10.0 ** rng.integers(7, 11)
        extra(v.parent_block(), "more", pyo.ConstraintList).add((v.lb, v, v.ub))
        v.domain, v.bounds = pyo.Reals, (-far, far)


WAYS = idle_penalties, big_m, repeated_rows, slack_variables, other_units, large_for_infinite


def rewritten(m, seed):
    """The model after two or three of the ways."""
    rng = np.random.default_rng(seed)
    for k in np.sort(rng.choice(len(WAYS), rng.integers(2, 4), replace=False)):
        WAYS[k](m, rng)
    return m
