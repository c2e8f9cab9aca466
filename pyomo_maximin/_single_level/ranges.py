"""How large each term can be."""

from typing import Any

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program


def term_ranges(program: Program) -> tuple[Array, Array]:
    """Bounds on t over the box of x, by Pyomo's interval arithmetic."""
    outer, size = program.outer, program.terms.size
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    lower[: len(outer.lower) + 1], upper[: len(outer.lower) + 1] = [1, *outer.lower], [1, *outer.upper]
    if program.linear:
        return lower, upper

    from pyomo import core
    from pyomo.common.errors import PyomoException
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    def apply(name: str, argument: Any) -> Any:
        return getattr(core, name)(argument)

    x = core.Var(range(len(outer.lower)), bounds=lambda _, k: (float(outer.lower[k]), float(outer.upper[k])))
    x.construct()
    for k, term in enumerate(program.terms.symbolic(list(x.values()), apply)):
        if k > len(x):
            try:
                low, high = compute_bounds_on_expr(term)
            except (PyomoException, ArithmeticError, ValueError):
                continue
            lower[k], upper[k] = -np.inf if low is None else low, np.inf if high is None else high
    return lower, upper
