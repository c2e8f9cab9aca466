"""Solve a Formulation by branch and bound, on the engine that `choice` picks."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_maximin._engines.choice import ENGINES, adapter, for_form, for_milps
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import has_ray, load
from pyomo_maximin._engines.report import Report, Request
from pyomo_maximin._engines.search import Search
from pyomo_maximin._errors import missing_extra
from pyomo_maximin._program.point import State
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status

#: So many nodes that time alone ends a turn.
_MANY_NODES = 10**9


def engine_for(form: Formulation, clock: Clock) -> str | None:
    """The name of the engine that solves this form exactly. None if that would be SCIP, which is missing."""
    return ENGINES.get(for_form(form, clock) or "")


def tree_for(form: Formulation, tolerance: float, clock: Clock) -> Search:
    """A search of the form with all of its links. Raises an ImportError if that needs SCIP, which is missing."""
    if (engine := for_form(form, clock)) is None:
        raise missing_extra("pyscipopt", "global", "A problem that is not linear")
    return adapter(engine)(form, tolerance, clock)


def solve_milp(form: Formulation, tolerance: float, request: Request, clock: Clock) -> Report:
    """Solve a form without its links. UNBOUNDED means only that the relaxation is: there may be no solution at all."""
    with closing(adapter(for_milps(clock))(form.without_links(), tolerance, clock)) as search:
        return _checked(search.grow(replace(request, nodes=None)), form, clock)


def grow_milp(form: Formulation, tolerance: float, request: Request, clock: Clock) -> Generator[Report, None, None]:
    """`solve_milp` in turns, each but the last of which reports ITERATION_LIMIT. Close the generator to give up."""
    request = replace(request, nodes=_MANY_NODES)
    with closing(adapter(for_milps(clock))(form.without_links(), tolerance, clock)) as search:
        while (report := search.grow(request)).status is Status.ITERATION_LIMIT:
            yield report
        yield _checked(report, form, clock)


def _checked(report: Report, form: Formulation, clock: Clock) -> Report:
    """The report, unless it claims UNBOUNDED without a ray. The form is then infeasible, or the engine has erred."""
    if report.status is not Status.UNBOUNDED or has_ray(form, clock):
        return report
    empty = load(form, 0 * form.gain, clock, relaxed=True).solve().state is State.INFEASIBLE
    return Report(Status.INFEASIBLE, -np.inf) if empty else Report(Status.FAILED)
