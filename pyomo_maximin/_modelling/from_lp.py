"""Turn an ordinary LP into a game in which the outer player controls some of its data."""

import logging
import math
import re
from collections.abc import Iterable, Mapping
from itertools import product
from numbers import Real
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import ConcreteModel, Constraint, Expression, Objective, Param, Reals, Reference, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.expr import MaxExpression, MinExpression, RangedExpression
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.visitor import ExpressionReplacementVisitor, identify_variables

from pyomo_maximin._errors import ModelError
from pyomo_maximin._modelling.blocks import FirstStageBlock, MaximinBlock
from pyomo_maximin._modelling.controls import Bounds, read_controls, read_first_stage
from pyomo_maximin._modelling.suffixes import lies_in


def from_lp(lp: Any, controls: Mapping[Any, Any] | Iterable[tuple[Any, Any]], *, first_stage: Any = ()) -> Any:
    """Build the game in which an opponent chooses some of an LP's data, and the LP then responds.

    Parameters
    ----------
    lp : ConcreteModel
        An LP or a MILP with one active objective. It is copied, and left as it was.
    controls : mapping, or iterable of pairs
        The mutable Params and the Vars that the outer player controls, each with its bounds. A key is a
        component, one member of it, or its name. Bounds are ``(lower, upper)``, where a side is a number,
        None or a mapping by index; or a mapping from the controlled indices to such pairs; or a function
        of the index that returns one; or None. A Var keeps its own bound where none is given.
    first_stage : iterable, optional
        The Vars, members or names that are decided before the outer player moves. They go to a FirstStageBlock
        ``plan``, with the rows that hold no other variable, and the model becomes two-stage robust.

    Returns
    -------
    ConcreteModel
        With the MaximinBlock ``game``, whose ``inner`` block holds the copy. Every component can be
        reached under its own name, and the controlled ones are outer Vars that start at their present
        values. Constraints added to this model restrict the outer player.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> lp = pyo.ConcreteModel()
    >>> lp.price = pyo.Param(mutable=True, initialize=2)
    >>> lp.buy = pyo.Var(bounds=(3, 10))
    >>> lp.cost = pyo.Objective(expr=lp.price * lp.buy)
    >>> worst = from_lp(lp, {"price": (1, 4)})
    >>> results = pyo.SolverFactory("maximin").solve(worst)
    >>> worst.price.value, pyo.value(worst.cost)
    (4.0, 12.0)
    """
    if not isinstance(lp, BlockData) or not lp.parent_component().is_constructed():
        raise ModelError("from_lp needs a concrete Pyomo model. For an abstract one, pass `create_instance(data)`.")
    controlled = read_controls(lp, controls.items() if isinstance(controls, Mapping) else controls)
    planned = read_first_stage(lp, first_stage, controlled)
    copies: dict[Any, Any] = {}  # the copy of each of the LP's components, by its id
    copy = _clone(lp, copies)
    model, plan = ConcreteModel(name=lp.name), FirstStageBlock()
    model.game = MaximinBlock()
    model.game.made_by_from_lp = True
    inner = model.game.inner

    # Make the other players' variables, move the copy under the inner block, and rewrite it in those variables.
    replacements: dict[int, Any] = {}
    outer = [_outer_variable(model, copies[id(component)], bounds, replacements) for component, bounds in controlled]
    if planned:
        model.add_component(unique_component_name(copy, "plan"), plan)
    early = [_outer_variable(plan, copies[id(component)], bounds, replacements) for component, bounds in planned]
    for name, component in list(copy.component_map().items()):
        copy.del_component(component)
        inner.add_component(name, component)
    used = _substitute(model, replacements, [member for variable in early for member in variable.values()])

    # Remove what has been replaced, and keep every name within reach.
    for (component, bounds), variable in zip(planned, early, strict=True):
        for index in bounds:
            if component[index].fixed:
                variable[index].fix()
        _retire(model, copies[id(component)], variable, bounds)
    if planned:
        _move_plan_rows(inner, plan)
    for (component, bounds), variable in zip(controlled, outer, strict=True):
        if not any(id(variable[index]) in used for index in bounds):
            raise ModelError(
                f"{component.name} appears in no objective, constraint or bound of the LP. If they were built "
                f"from its value, as in `value({component.local_name}[i])` or `initialize=`, use the component itself."
            )
        _retire(model, copies[id(component)], variable, bounds)
    for name, component in (*inner.component_map().items(), *plan.component_map().items()):
        if not hasattr(model, name):
            _alias(model, name, component)
    return model


def _clone(lp: Any, copies: dict[Any, Any]) -> Any:
    """Clone without Pyomo's error about initialisers that cannot be copied. A constructed model needs none."""

    def matters(record: logging.LogRecord) -> bool:
        return not re.search(r"uncopyable field '_?(init|rule)", record.getMessage())

    logger = logging.getLogger("pyomo.core")
    logger.addFilter(matters)
    try:
        return lp.clone(copies)
    finally:
        logger.removeFilter(matters)


def _move_plan_rows(inner: Any, plan: Any) -> None:
    """Give the planner the rows in first-stage variables alone. A component that has others too keeps its place."""
    for component in list(inner.component_objects(Constraint, active=True)):
        rows = {index: row for index, row in component.items() if row.active and _is_plan_row(row, plan)}
        home, name = component.parent_block(), component.local_name
        if rows and len(rows) == len(component):
            home.del_component(component)
            plan.add_component(unique_component_name(plan, name), component)
            _alias(home, name, component)
        elif rows:
            plan.add_component(
                unique_component_name(plan, f"{name}_plan"),
                Constraint(list(rows), rule={i: row.expr for i, row in rows.items()}),
            )
            for row in rows.values():
                row.deactivate()


def _is_plan_row(row: Any, plan: Any) -> bool:
    """Whether a row has free variables, and all are the plan's."""
    owners = (lies_in(variable, plan) for variable in identify_variables(row.expr, include_fixed=False))
    return next(owners, False) and all(owners)


def _outer_variable(model: Any, component: Any, bounds: dict[Any, Bounds], replacements: dict[int, Any]) -> Any:
    """Add the Var that takes a component's place, and note each member in ``replacements``.

    Members of a Param that nobody controls are fixed.
    """
    is_param = component.ctype is Param
    indices = list(component.keys() if is_param else bounds)
    units = component.get_units() if is_param else component[indices[0]].get_units()
    variable = Var(indices, units=units) if component.is_indexed() else Var(units=units)
    name = component.name if is_param or len(bounds) == len(component) else f"{component.name}_outer"
    model.add_component(unique_component_name(model, name), variable)
    for index in indices:
        old, new = component[index], variable[index]
        present = value(old, exception=False)
        infinite = isinstance(present, Real) and math.isinf(present)
        # An infinite limit stays a number, because no row can hold an infinite variable.
        replacements[id(old)] = present if infinite and index not in bounds else new
        new.set_value(None if infinite and index in bounds else present, skip_validation=True)
        if index not in bounds:
            new.fix()
            continue
        domain = component.domain if is_param else old.domain
        unrestricted = not hasattr(domain, "get_interval") or domain.get_interval() == (None, None, None)
        new.domain = Reals if unrestricted else domain
        own = (None, None) if is_param else (old.lower, old.upper)
        new.bounds = tuple(mine if side is None else side for side, mine in zip(bounds[index], own, strict=True))
    return variable


class _Replacer(ExpressionReplacementVisitor):
    """Puts the outer variables into expressions, and notes which were needed."""

    def __init__(self, replacements: dict[int, Any]) -> None:
        super().__init__(replacements, descend_into_named_expressions=False, remove_named_expressions=False)
        self.used: set[int] = set()

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        if id(child) in self.substitute:
            self.used.add(id(self.substitute[id(child)]))
        return super().beforeChild(node, child, index)


def _substitute(model: Any, replacements: dict[int, Any], planned: list[Any]) -> set[int]:
    """Rewrite the copy in the outer variables, and return the ids of those that it uses."""
    replacer, inner = _Replacer(replacements), model.game.inner
    for item in inner.component_data_objects((Expression, Objective, Constraint)):
        if item.expr is not None and (rewritten := replacer.walk_expression(item.expr)) is not item.expr:
            item.set_value(rewritten if item.ctype is not Constraint else _oriented(item, rewritten, replacer))
    inner_variables = [var for var in inner.component_data_objects(Var) if id(var) not in replacements] + planned
    _bounds_to_rows(inner_variables, inner, replacer)
    _bounds_to_rows(list(model.component_data_objects(Var, descend_into=False)), model.game, replacer)
    return replacer.used


def _bounds_to_rows(variables: list[Any], block: Any, replacer: _Replacer) -> None:
    """Turn each bound that holds controlled data into a row on the block, because a Var's bound cannot hold a Var."""
    rows = {}
    for variable, side in product(variables, ("lower", "upper")):
        limits = [] if variable.fixed else _limits(getattr(variable, side), side)
        rewritten = [replacer.walk_expression(limit) for limit in limits]
        if all(new is old for new, old in zip(rewritten, limits, strict=True)):
            continue
        name = variable.getname(True, relative_to=variable.model())
        for k, limit in enumerate(filter(is_potentially_variable, rewritten), 1):
            row = variable - limit >= 0 if side == "lower" else variable - limit <= 0
            rows[name, side if k == 1 else f"{side} {k}"] = row
        constant = [limit for limit in rewritten if not is_potentially_variable(limit)]
        setattr(variable, side, (max if side == "lower" else min)(constant, key=value, default=None))
    if rows:
        block.add_component(unique_component_name(block, "bound"), Constraint(list(rows), rule=rows))


def _limits(bound: Any, side: str) -> list[Any]:
    """The separate limits in a bound. Pyomo merges a lower bound with the domain's by max, and an upper one by min."""
    if isinstance(bound, MaxExpression if side == "lower" else MinExpression):
        return [limit for part in bound.args for limit in _limits(part, side)]
    return [bound]


def _oriented(constraint: Any, rewritten: Any, replacer: _Replacer) -> Any:
    """The rewritten relation, with the same body as before.

    Pyomo would take a side that now holds a Var for the body, and the multiplier would change its sign.
    """
    if isinstance(rewritten, RangedExpression):
        return rewritten
    lower, body, upper = constraint.to_bounded_expression()
    side = upper if lower is None else lower
    if side is None or not is_potentially_variable(moved := replacer.walk_expression(side)):
        return rewritten
    difference = replacer.walk_expression(body) - moved
    return difference == 0 if constraint.equality else difference <= 0 if lower is None else difference >= 0


def _retire(model: Any, component: Any, variable: Any, controlled: Iterable[Any]) -> None:
    """Take the replaced members out of the copy, and let their name lead to the outer variables."""
    home, name = component.parent_block(), component.local_name
    if component.ctype is Param or len(variable) == len(component):
        home.del_component(component)
        _alias(home, name, variable)
        # Initialisers and shared argument lists may still hold its members, which cannot be cloned once it is freed.
        _alias(model.game, "_replaced", (*getattr(model.game, "_replaced", ()), component))
        return
    members = dict(component.items()) | dict(variable.items())
    for index in controlled:
        del component[index]
    if home is model.game.inner:
        model.add_component(unique_component_name(model, name), Reference(members))


def _alias(block: Any, name: str, component: Any) -> None:
    """Set a plain attribute. Unlike a Reference, it leaves a scalar scalar and lists nothing twice."""
    object.__setattr__(block, name, component)
