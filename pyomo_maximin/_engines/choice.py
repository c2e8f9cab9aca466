"""Which engine takes a form: the one that ``mip_solver`` names if it can, and otherwise HiGHS or SCIP."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.search import Search
from pyomo_maximin._errors import import_extra
from pyomo_maximin._program.terms import Terms
from pyomo_maximin._run.clock import Clock

#: Each value of ``mip_solver``, with the engine's name in the log.
ENGINES = {"highs": "HiGHS", "scip": "SCIP", "gurobi": "Gurobi"}
#: The library of each engine that is optional, and the extra that holds it.
_EXTRAS = {"scip": ("pyscipopt", "global"), "gurobi": ("gurobipy", "gurobi")}
#: The highest power that is written out as products for Gurobi.
_HIGHEST_POWER = 8


def adapter(engine: str) -> type[Search]:
    """An engine's class of search. Raises an ImportError that says how to install one that is missing."""
    if engine in _EXTRAS:
        import_extra(*_EXTRAS[engine], f"mip_solver={engine!r}")
    return import_module(f"pyomo_maximin._engines.{engine}.tree").Tree


def for_milps(clock: Clock) -> str:
    """The engine for a linear form."""
    return clock.mip_solver or "highs"


def for_links(terms: Terms, clock: Clock) -> str | None:
    """The engine for a form with pairs, products and these terms. None if that would be SCIP, which is missing."""
    if clock.mip_solver == "gurobi" and is_polynomial(terms):
        return "gurobi"
    return "scip" if find_spec("pyscipopt") else None


def for_form(form: Formulation, clock: Clock) -> str | None:
    """The engine that solves a form exactly. None if that would be SCIP, which is missing."""
    return for_milps(clock) if form.linear else for_links(form.terms, clock)


def is_polynomial(terms: Terms) -> bool:
    """Whether every term is a product or a small whole power, so that bilinear rows can define it."""
    return all(
        operation == "product"
        or (operation == "power" and np.isin(level.exponents[part], range(1, _HIGHEST_POWER + 1)).all())
        for level in terms.levels
        for operation, part in level.operations
    )
