"""The errors for an expression that cannot be read. Each names the component and the way out."""

import math
from numbers import Real
from typing import Any

from pyomo.core import Objective, value
from pyomo.core import expr as nodes
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_maximin._errors import ModelError
from pyomo_maximin._reading.atoms import Atom, Atoms
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.term_table import Form

_BINARY = "Choose the branch with a binary outer variable."
_INTEGER = "Use an integer outer variable n, with n <= e <= n + 1 - gap for floor(e) or the like for ceil(e)."
_EXTREME = (
    "It is read only where its player wants abs or max small, or min large: in the inner objective, or with a constant "
    "factor in an outer constraint or objective. Elsewhere, write it with new variables"
)
_SMOOTHINGS = {
    "abs": f"{_EXTREME}: s >= e and s >= -e hold s above abs(e), and a binary can hold it there exactly.",
    "Expr_if": _BINARY,
    "floor": _INTEGER,
    "ceil": _INTEGER,
    "max": f"{_EXTREME}, and a binary for each argument.",
    "min": f"{_EXTREME}, and a binary for each argument.",
}


class OutsideClass(ModelError):
    """A part is nonlinear in y or not smooth in x. A coefficient of 0 excuses that."""


class Refusals:
    """Describes the parts that are outside the problem class, in the names of the y that have been met."""

    def __init__(self, components: Components, atoms: Atoms, y: list[Any]) -> None:
        self._components, self._atoms, self._y = components, atoms, y
        #: Whether the y are by now read as outer variables.
        self.lifted = False

    def of_atom(self, component: Any, atom: Atom) -> ModelError:
        """For an atom in a place that can take none."""
        node, argument = atom.node, atom.arguments[0]
        if atom.name == "max":
            error = self.not_smooth(component, node.getname(), node)
        elif isinstance(node, nodes.ProductExpression):
            error = self.nonlinear(component, "it multiplies {} by {}", argument, atom.arguments[-1])
        elif isinstance(node, nodes.DivisionExpression):
            error = self.nonlinear(component, "it divides by {}", argument)
        elif isinstance(node, nodes.PowExpression):
            fault = "it has {} in an exponent" if atom.name == "exp" else "it raises {} to a power"
            error = self.nonlinear(component, fault, argument)
        else:
            error = self.nonlinear(component, f"it takes {node.getname()} of {{}}", argument)
        return ModelError(*error.args)

    def nonlinear(self, component: Any, fault: str, *forms: Form) -> ModelError:
        """The fault has a place for a y of each form. One that holds no y holds an abs, a max or a min of x."""
        atoms = self._atoms
        for form in forms:
            if not atoms.columns(form):
                return OutsideClass(*self.of_atom(component, atoms.known[min(atoms.held(form))]).args)
        names = (self._y[atoms.columns(form)[-1]].name for form in forms)
        beyond = ", nor a sum of convex terms that can be read" if component.ctype is Objective else ""
        return OutsideClass(
            f"{component.name} is not linear in the inner variables{beyond}: {fault.format(*names)}. "
            f"Fix {'one of them' if len(forms) > 1 else 'it'}, or declare it outside the inner block, which hands it "
            "to the outer player."
        )

    def not_smooth(self, component: Any, name: str, node: Any) -> ModelError:
        """For a function, with this name, that has kinks or jumps or is not known."""
        variables = free_variables(node)
        way_out = _SMOOTHINGS.get(name, "Write it with Pyomo's own smooth functions.")
        for variable in variables:
            if self._components.owner(variable) in self._components.followers and not self.lifted:
                hint = way_out if name in ("abs", "max", "min") else "Fix it, or give it to the outer player."
                return OutsideClass(
                    f"{component.name} is not linear in the inner variables: it takes {name} of {variable.name}. {hint}"
                )
        return OutsideClass(
            f"{component.name} is not smooth in the outer variables: it takes {name} of {variables[0].name}. {way_out}"
        )


def unusable(component: Any, expression: Any) -> ModelError:
    """Blame a Param or a fixed variable if one is at fault."""
    name = component.name
    for part in expression if isinstance(expression, tuple) else (expression,):
        if not hasattr(part, "is_expression_type"):
            continue
        fixed = [variable for variable in identify_variables(part) if variable.fixed]
        for datum in *fixed, *identify_mutable_parameters(part):
            number = value(datum, exception=False)
            if not isinstance(number, Real):
                return ModelError(f"{name} uses {datum.name}, which has no numeric value. Give it one.")
            if not math.isfinite(number):
                return ModelError(f"{name} uses {datum.name}, which is {number}. Give it a finite value.")
    return ModelError(f"{name} holds a number that is NaN, infinite or undefined. Correct its data.")


def free_variables(node: Any) -> list[Any]:
    """The variables in an expression that are not fixed."""
    return list(identify_variables(node, include_fixed=False))


def brief(node: Any) -> str:
    """An expression as it is named in an error."""
    text = str(node)
    return text if len(text) <= 60 else text[:57] + "..."
