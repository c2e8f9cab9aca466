"""Write each nonlinear term in a way that SCIP's numerics can carry.

SCIP treats a point as infeasible when an expression passes 1e20 there, or when the argument of a logarithm or a
negative power comes within 1e-9 of 0. Either would cut off allowed x in silence. `overflow` judges the terms that
still grow too large.
"""

import math
from typing import Any

import numpy as np
from pyscipopt import cos, exp, log, quicksum, sin, sqrt
from pyscipopt.scip import buildGenExprObj

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.intervals import term_ranges

#: An argument below this is too close to a pole.
_NEAR_POLE = 1e-6
#: Beyond this argument, a hyperbolic function is written so that nothing in it grows.
_SATURATED = 8.0
#: The most values of an integer exponent that are written out.
_MOST_EXPONENTS = 30

#: Each function in those that SCIP has.
_FUNCTIONS = {
    "exp": exp,
    "sin": sin,
    "cos": cos,
    "tan": lambda u: sin(u) / cos(u),
    "sinh": lambda u: (exp(u) - exp(-u)) / 2,
    "cosh": lambda u: (exp(u) + exp(-u)) / 2,
    "tanh": lambda u: 1 - 2 / (exp(2 * u) + 1),
    "asinh": lambda u: log(u + sqrt(u**2 + 1)),
    "acosh": lambda u: log(u + sqrt(u**2 - 1)),
}
#: Each inverse function of u as a variable w: its range, and an expression that is 0.
_INVERSES = {
    "asin": (-math.pi / 2, math.pi / 2, lambda u, w: sin(w) - u),
    "acos": (0.0, math.pi, lambda u, w: cos(w) - u),
    "atan": (-math.pi / 2, math.pi / 2, lambda u, w: sin(w) - u * cos(w)),
}


class TermBuilder:
    """Builds a form's terms on a SCIP model, knowing their ranges."""

    def __init__(self, model: Any, form: Formulation) -> None:
        self._model, terms = model, form.terms
        self._ranges = term_ranges(terms, form.x(form.lower), form.x(form.upper))
        #: Why SCIP may miss some x, if it may.
        self.doubt: str | None = None
        #: For each term, whether its second argument is a whole combination of integer x.
        self._whole_exponent = np.zeros(terms.size, bool)
        whole = np.append(True, form.integer[1 : terms.size])
        for level in terms.levels:
            broken = level.second.copy()
            broken.data = 1.0 * (~whole[broken.indices] | (broken.data != np.round(broken.data)))
            self._whole_exponent[level.start : level.stop] = broken.sum(axis=1) == 0

    def build(self, k: int, operation: str, u: Any, v: Any) -> Any:
        """Term k, from its arguments."""
        low, high = (float(side[k]) for side in self._ranges.first)
        if operation == "product":
            return u * v
        if operation == "power":
            return self._power(u, v, low, high)
        if operation == "variable_power":
            return self._variable_power(k, u, v, low, high)
        if operation in ("log", "log10"):
            return self._log(u, low, high) / (math.log(10) if operation == "log10" else 1)
        if operation == "atanh":
            return (self._log(1 + u, 1 + low, 1 + high) - self._log(1 - u, 1 - high, 1 - low)) / 2
        if operation == "tanh" and max(-low, high) > _SATURATED:
            return (exp(u - abs(u)) - exp(-u - abs(u))) / (1 + exp(-2 * abs(u)))
        if operation == "asinh" and -low > _SATURATED:  # u + sqrt(u**2 + 1) cancels
            return self._defined_by(-math.inf, math.inf, lambda w: (exp(w) - exp(-w)) / 2 - u)
        if operation in _INVERSES:
            least, most, equation = _INVERSES[operation]
            return self._defined_by(least, most, lambda w: equation(u, w))
        return _FUNCTIONS[operation](u)

    def _defined_by(self, low: float, high: float, equation: Any) -> Any:
        """A new variable w within these bounds, with ``equation(w) == 0``."""
        variable = self._model.addVar(lb=low if low > -math.inf else None, ub=high if high < math.inf else None)
        self._model.addCons(equation(variable) == 0)
        return buildGenExprObj(variable)

    def _log(self, u: Any, low: float, high: float) -> Any:
        """log(u) for u in [low, high]. Near 0 it is the w with exp(w) = u, which admits more points, not fewer."""
        if low >= _NEAR_POLE or high <= 0:
            return log(u)
        return self._defined_by(math.log(low) if low > 0 else -math.inf, math.log(high), lambda w: exp(w) - u)

    def _power(self, u: Any, exponent: float, low: float, high: float) -> Any:
        """u ** exponent for u in [low, high]. Near a pole it goes through `_log`."""
        if exponent > 0 or low >= _NEAR_POLE or high <= -_NEAR_POLE:
            return u**exponent
        if low >= 0 or exponent != round(exponent):
            return exp(exponent * self._log(u, low, high))
        if high <= 0:
            return (-1) ** exponent * exp(exponent * self._log(-u, -high, -low))
        return u**exponent

    def _variable_power(self, k: int, u: Any, v: Any, low: float, high: float) -> Any:
        """u ** v, as exp(v log u). Where u may be 0 or less, a whole v gets a binary for each of its values."""
        least, most = (float(side[k]) for side in self._ranges.second)
        if low <= 0 and self._whole_exponent[k] and least >= 0 and most - least < _MOST_EXPONENTS:
            chosen = {p: self._model.addVar(vtype="B") for p in range(round(least), round(most) + 1)}
            self._model.addCons(quicksum(chosen.values()) == 1)
            self._model.addCons(quicksum(p * switch for p, switch in chosen.items()) - v == 0)
            return sum(buildGenExprObj(switch) * (u**p if p else 1) for p, switch in chosen.items())
        if low <= 0:
            self.doubt = "a base that may be 0 or less has a variable exponent, and SCIP sees only positive bases"
        return exp(v * self._log(buildGenExprObj(u), low, high))
