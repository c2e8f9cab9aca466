"""The errors for an expression that cannot be read. Each names the component and the way out."""

from typing import Any

import numpy as np
from pyomo.core import Objective
from pyomo.core import expr as nodes

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.terms import Terms, rows_using
from pyomo_maximin._reading.atoms import Atom, Atoms
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.constants import free_variables
from pyomo_maximin._reading.term_table import Form
from pyomo_maximin._reading.variables import Variables

#: The most characters of an expression that an error shows.
_LONGEST = 60

_BINARY = "Choose the branch with a binary outer variable."
_INTEGER = "Use an integer outer variable n, with n <= e <= n + 1 - gap for floor(e) or the like for ceil(e)."
_EXTREME = (
    "It is read only where its player wants abs or max small, or min large: in the inner objective, or with a constant "
    "factor in an inequality or an outer objective. Elsewhere, write it with new variables"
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

    def __init__(self, components: Components, atoms: Atoms, variables: Variables) -> None:
        self._components, self._atoms, self._variables = components, atoms, variables

    def of_atom(self, component: Any, atom: Atom) -> ModelError:
        """The error for an atom in a place that cannot take it."""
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
        """The error for an operation on these forms. ``fault`` has a ``{}`` for the name of a y in each.

        A form that holds no y holds an abs, a max or a min of x, and the error is then about that.
        """
        atoms = self._atoms
        for form in forms:
            if not atoms.columns(form):
                return OutsideClass(*self.of_atom(component, atoms.known[min(atoms.held(form))]).args)
        names = (self._variables.y[atoms.columns(form)[-1]].name for form in forms)
        beyond = ", nor a sum of convex terms that can be read" if component.ctype is Objective else ""
        return OutsideClass(
            f"{component.name} is not linear in the inner variables{beyond}: {fault.format(*names)}. "
            f"Fix {'one of them' if len(forms) > 1 else 'it'}, or declare it outside the inner block, which hands it "
            "to the outer player."
        )

    def not_smooth(self, component: Any, name: str, node: Any) -> ModelError:
        """The error for a function, with this name, that has kinks or jumps or is not known."""
        variables = free_variables(node)
        way_out = _SMOOTHINGS.get(name, "Write it with Pyomo's own smooth functions.")
        for variable in variables:
            if self._components.owner(variable) in self._components.followers and not self._variables.copies_y:
                hint = way_out if name in ("abs", "max", "min") else "Fix it, or give it to the outer player."
                return OutsideClass(
                    f"{component.name} is not linear in the inner variables: it takes {name} of {variable.name}. {hint}"
                )
        return OutsideClass(
            f"{component.name} is not smooth in the outer variables: it takes {name} of {variables[0].name}. {way_out}"
        )


def of_another_follower(component: Any, y: Any) -> ModelError:
    """The error for a follower's objective or row that uses another follower's variable."""
    return ModelError(
        f"{component.name} uses {y.name}, which belongs to another follower. "
        "Followers share only outer variables: put both under one inner block."
    )


def brief(node: Any) -> str:
    """An expression as it is named in an error."""
    text = str(node)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


def first_used(matrix: Sparse, terms: Terms, chosen: Array) -> int:
    """The first of the chosen x with which ``matrix @ t`` changes, so that an error can name it. There must be one."""
    every = np.arange(terms.n)
    return next(k for k in np.flatnonzero(chosen).tolist() if rows_using(matrix, terms, every == k).any())
