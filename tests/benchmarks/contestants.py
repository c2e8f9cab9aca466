"""One timed solve by each contestant. Building the model is never timed."""

import resource
import sys
from time import perf_counter

import pyomo.environ as pyo

#: Seconds. A peer that takes longer has lost.
PATIENCE = 120


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _through_pyomo(name, model, **options):
    solver, before = pyo.SolverFactory(name), peak_megabytes()
    solver.available()  # which imports it
    start = perf_counter()
    results = solver.solve(model, **options)
    report = {"seconds": perf_counter() - start, "peak": peak_megabytes(), "added": peak_megabytes() - before}
    if pyo.check_optimal_termination(results):
        report["value"] = pyo.value(model.game.inner.cost if name == "maximin" else next(_objectives(model)))
    return report, results


def _objectives(model):
    return model.component_data_objects(pyo.Objective)


def maximin(case):
    """The whole call to solve, reading included."""
    report, results = _through_pyomo("maximin", case.game())
    return report | results.solver.seconds | {"lp_solves": results.solver.lp_solves}


def floor(case):
    """One ordinary solve of the inner LP."""
    return _through_pyomo("highs", case.inner_lp())[0]


def highs(case):
    """The hand-written dual, where it is an LP or a MILP."""
    return _through_pyomo("highs", case.dual())[0]


def pounce(case):
    """The hand-written dual, through an NL file."""
    import pyomo_pounce  # noqa: F401

    return _through_pyomo("pounce", case.dual(), options={"max_wall_time": PATIENCE})[0]


def ipopt(case):
    """The hand-written dual. Only IPOPT's own solve is timed, not CasADi's derivation."""
    import casadi

    problem, arguments = case.dual_in_casadi(casadi)
    options = {"print_level": 0, "sb": "yes", "max_wall_time": PATIENCE}
    solver = casadi.nlpsol("dual", "ipopt", problem, {"print_time": False, "ipopt": options})
    start = perf_counter()
    answer = solver(**arguments)
    report = {"seconds": perf_counter() - start}
    return report | {"value": -float(answer["f"])} if solver.stats()["success"] else report
