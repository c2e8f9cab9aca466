"""Constraints as rows with constant bounds, and variables' bounds."""

import math
from typing import Any

import numpy as np
from pyomo.core.expr import RangedExpression

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.term_table import Form

#: HiGHS takes a bound of this size as no bound, and so does everything here.
_INFINITE = 1e20


class Rows:
    """Rows ``lower <= form <= upper``. A range whose sides move or cross becomes two rows."""

    def __init__(self, reader: ExpressionReader) -> None:
        self._reader = reader
        self.constraints: list[Any] = []
        self.forms: list[Form] = []
        self.lower: list[float] = []
        self.upper: list[float] = []

    def add(self, constraint: Any) -> None:
        """Read one constraint."""
        relation, reader = constraint.expr, self._reader
        if relation.__class__ is RangedExpression:
            lower, body, upper = relation.args
            if _moves(lower) or _moves(upper):
                for side, low, high in (lower, 0.0, math.inf), (upper, -math.inf, 0.0):
                    if _moves(side):
                        self.append(constraint, reader.read(constraint, body, side), low, high)
                    elif side is not None:
                        bound = reader.number(constraint, side)
                        low, high = (bound, high) if low == 0 else (low, bound)
                        self.append(constraint, reader.read(constraint, body), low, high)
                return
        else:
            lower, body, upper = constraint.to_bounded_expression()
        low = -math.inf if lower is None else reader.number(constraint, lower)
        high = math.inf if upper is None else reader.number(constraint, upper)
        form = reader.read(constraint, body)
        if low > high:
            self.append(constraint, dict(form), low, math.inf)
            low = -math.inf
        self.append(constraint, form, low, high)

    def append(self, constraint: Any, form: Form, low: float, high: float) -> None:
        """Add a row, and move the form's constant to its sides."""
        if low >= _INFINITE or high <= -_INFINITE:
            raise ModelError(f"{constraint.name} has an infinite side that nothing can meet. Correct its data.")
        constant = form.pop(0, 0.0)
        self.constraints.append(constraint)
        self.forms.append(form)
        self.lower.append(low - constant if low > -_INFINITE else -math.inf)
        self.upper.append(high - constant if high < _INFINITE else math.inf)

    def extend(self, other: "Rows") -> None:
        """Add all of another's rows."""
        self.constraints += other.constraints
        self.forms += other.forms
        self.lower += other.lower
        self.upper += other.upper


def _moves(side: Any) -> bool:
    return hasattr(side, "is_potentially_variable") and side.is_potentially_variable()


def is_integer(variable: Any) -> bool:
    """Whether a variable's domain is a run of integers. One that is not an interval either is refused."""
    if variable.is_continuous():
        return False
    first, _, step = variable.domain.get_interval()
    if not (step == 1 and variable.is_integer() and (first is None or first == int(first))):
        raise ModelError(
            f"{variable.name} has the domain {variable.domain}, which is neither an interval nor a run "
            "of integers. Use Reals, Integers or Binary, with bounds and constraints."
        )
    return True


def read_bounds(reader: ExpressionReader, variables: list[Any]) -> tuple[Array, Array]:
    """The variables' bounds, with those of their domains."""
    pairs = []
    for variable in variables:
        try:
            pairs.append(variable.bounds)
        except (TypeError, ValueError, ArithmeticError) as error:
            for side in variable.lower, variable.upper:
                if side is not None:
                    reader.number(variable, side)
            raise ModelError(f"{variable.name} has an unusable bound: {error} Correct its data.") from None
    lower = np.array([-math.inf if low is None else low for low, _ in pairs], float)
    upper = np.array([math.inf if high is None else high for _, high in pairs], float)
    for k in np.flatnonzero(~((lower < _INFINITE) & (upper > -_INFINITE))):
        raise ModelError(f"{variables[k].name} has the bounds {pairs[k]}, which no number meets. Correct them.")
    return np.where(lower > -_INFINITE, lower, -np.inf), np.where(upper < _INFINITE, upper, np.inf)
