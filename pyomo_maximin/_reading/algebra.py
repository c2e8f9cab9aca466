"""Products, powers, functions and maxima of forms.

Where the operands are numbers, the result is a number. Where they hold only x, it is a term of the table. Where they
hold a y or an atom, it is a sum of atoms if it can be convex or concave, and is refused otherwise.

Each operation takes the component and the expression node from which it comes, for its errors.
"""

import math
from collections.abc import Callable
from typing import Any

from pyomo_maximin._errors import ModelError
from pyomo_maximin._reading.atoms import Atoms
from pyomo_maximin._reading.constants import require_finite, unusable
from pyomo_maximin._reading.refusals import Refusals, brief
from pyomo_maximin._reading.term_table import (
    Form,
    TermTable,
    add_form,
    has_column,
    is_constant,
    negated,
    without_zeros,
)
from pyomo_maximin._reading.variables import Variables


class Algebra:
    """The nonlinear operations on forms. But for a product's factors, no operand may hold a coefficient of 0."""

    def __init__(self, table: TermTable, atoms: Atoms, variables: Variables, refusals: Refusals) -> None:
        self._table, self._atoms, self._variables, self._refusals = table, atoms, variables, refusals

    def add_product(self, component: Any, node: Any, left: Form, right: Form, scale: float, form: Form) -> None:
        """Add ``scale * left * right`` to a form."""
        if has_column(left) and has_column(right):
            left, right = without_zeros(left), without_zeros(right)
        if max(left, default=0) > max(right, default=0):  # so that a factor without y comes first
            left, right = right, left
        if not is_constant(left):
            require_finite(component, left)
            require_finite(component, right)
        if not has_column(left):
            self._table.multiply(left, right, scale, form)
        elif (product := self._atoms.multiply(left, right, node)) is not None:
            add_form(product, scale, form)
        else:
            raise self._refusals.nonlinear(component, "it multiplies {} by {}", left, right)

    def power(self, component: Any, node: Any, base: Form, exponent: float) -> Form:
        """A form raised to a number."""
        if is_constant(base):
            return _folded(component, node, math.pow, base.get(0, 0.0), exponent)
        if not has_column(base):
            return {self._table.function("power", base, exponent): 1.0}
        try:
            return self._atoms.power(base, exponent, node)
        except (OverflowError, ZeroDivisionError):
            raise unusable(component, node) from None

    def variable_power(self, component: Any, node: Any, base: Form, exponent: Form) -> Form:
        """A form raised to another that is not constant."""
        if is_constant(base) and base.get(0, 0.0) > 0:  # b**u = exp(log(b) u)
            argument: Form = {}
            add_form(exponent, math.log(base[0]), argument)
            return self.function(component, node, "exp", without_zeros(argument))
        if has_column(exponent):
            raise self._refusals.nonlinear(component, "it has {} in an exponent", exponent)
        if has_column(base):
            raise self._refusals.nonlinear(component, "it raises {} to a power", base)
        # exp(exponent * log(base)) would forbid a base of 0 or less.
        return {self._table.variable_power(base, exponent): 1.0}

    def function(self, component: Any, node: Any, name: str, argument: Form) -> Form:
        """The smooth function with this name, of a form."""
        if is_constant(argument):
            return _folded(component, node, getattr(math, name), argument.get(0, 0.0))
        if not has_column(argument):
            return {self._table.function(name, argument): 1.0}
        if (form := self._atoms.function(name, argument, node)) is None:
            raise self._refusals.nonlinear(component, f"it takes {name} of {{}}", argument)
        return form

    def extreme(self, component: Any, node: Any, name: str, arguments: list[Form]) -> Form:
        """The "abs", "max" or "min" of forms, as abs(u) = max(u, -u) and min(u, v) = -max(-u, -v)."""
        negatives = [negated(argument) for argument in arguments]
        if name == "min":
            return negated(self._maximum(component, node, negatives))
        return self._maximum(component, node, arguments + negatives if name == "abs" else arguments)

    def _maximum(self, component: Any, node: Any, pieces: list[Form]) -> Form:
        """The greatest of the pieces, after dropping each that the bounds of x keep below another."""
        ranges = [self._variables.affine_range(component, piece) for piece in pieces]
        top = max(range(len(pieces)), key=ranges.__getitem__)
        floor = ranges[top][0]
        kept = [piece for k, piece in enumerate(pieces) if k == top or ranges[k][1] > floor]
        return kept[0] if len(kept) == 1 else self._atoms.maximum(kept, node)


def _folded(component: Any, node: Any, function: Callable[..., float], *arguments: float) -> Form:
    """The constant form of a function of numbers."""
    try:
        return {0: function(*arguments)}
    except (ValueError, ArithmeticError):
        raise ModelError(
            f"{component.name} holds {brief(node)}, which is undefined for the present data. "
            "Correct the Params and fixed variables in it."
        ) from None
