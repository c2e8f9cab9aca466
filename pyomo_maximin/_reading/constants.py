"""The values of expressions without free variables, and the errors for data that has no usable value."""

import math
from numbers import Real
from typing import Any

from pyomo.core import value
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_maximin._errors import ModelError
from pyomo_maximin._reading.term_table import Form


def constant_value(component: Any, expression: Any) -> float:
    """The value of an expression without free variables, which may be infinite. Errors name the component."""
    try:
        result = float(value(expression, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        result = math.nan
    if math.isnan(result):
        raise unusable(component, expression)
    return result


def require_finite(component: Any, form: Form) -> None:
    """Refuse a part of this component's expression if one of its coefficients is infinite or NaN."""
    if not math.isfinite(sum(form.values())):
        raise unusable(component, component.expr)


def unusable(component: Any, *expressions: Any) -> ModelError:
    """The error for expressions with no finite value. It names any Param or fixed variable that is at fault."""
    name = component.name
    for expression in expressions:
        if not hasattr(expression, "is_expression_type"):
            continue
        fixed = [variable for variable in identify_variables(expression) if variable.fixed]
        for datum in *fixed, *identify_mutable_parameters(expression):
            number = value(datum, exception=False)
            if not isinstance(number, Real):
                return ModelError(f"{name} uses {datum.name}, which has no numeric value. Give it one.")
            if not math.isfinite(number):
                return ModelError(f"{name} uses {datum.name}, which is {number}. Give it a finite value.")
    return ModelError(f"{name} holds a number that is NaN, infinite or undefined. Correct its data.")


def free_variables(expression: Any) -> list[Any]:
    """The variables in an expression that are not fixed."""
    return list(identify_variables(expression, include_fixed=False))
