"""The solver object, and Pyomo's command line."""

import json
import subprocess
import sysconfig
from importlib import metadata
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from leaders import market
from published import CONVEX
from reference import condition, game, solve

cb2 = CONVEX["cb2"][0]


def test_it_behaves_like_other_solvers():
    with pyo.SolverFactory("maximin") as solver:
        assert solver.available() and solver.available(exception_flag=False) and solver.license_is_valid()
        assert ".".join(map(str, solver.version())) == metadata.version("pyomo-maximin")
        assert condition(solver.solve(cb2(), keepfiles=False, symbolic_solver_labels=True)) == "locallyOptimal"


def test_options_to_one_solve_do_not_stick():
    solver = pyo.SolverFactory("maximin")
    assert solver.solve(cb2(), max_iter=1).solver.iterations == 1
    assert solver.solve(cb2(), options={"max_iter": 2}).solver.iterations == 2
    assert condition(solver.solve(cb2())) == "locallyOptimal"


def test_options_on_the_solver_apply_until_overridden():
    solver = pyo.SolverFactory("maximin", max_iter=1)
    assert solver.solve(cb2(), max_iter=3).solver.iterations == 3
    assert solver.solve(cb2()).solver.iterations == 1
    solver.options["max_iter"] = 2
    assert solver.solve(cb2()).solver.iterations == 2
    assert condition(pyo.SolverFactory("maximin").solve(cb2())) == "locallyOptimal"


MODEL = """
import pyomo.environ as pyo
from pyomo_maximin import MaximinBlock

model = pyo.AbstractModel()
model.target = pyo.Param()

@model.MaximinBlock()
def game(b):
    b.x = pyo.Var(initialize=0)
    b.inner.y = pyo.Var(bounds=(0, None))
    b.inner.need = pyo.Constraint(expr=b.inner.y >= b.model().target)
    b.inner.cost = pyo.Objective(expr=(1 + b.x) * b.inner.y - pyo.exp(b.x))
"""


def command_line(folder, *arguments):
    (folder / "model.py").write_text(MODEL)
    (folder / "data.dat").write_text("param target := 3;")
    command = [Path(sysconfig.get_path("scripts"), "pyomo"), "solve", "--solver=maximin", "model.py", "data.dat"]
    return subprocess.run([*command, *arguments], cwd=folder, capture_output=True, text=True, check=False)


def test_the_command_line_solves_and_saves(tmp_path):
    run = command_line(tmp_path, "--results-format=json", "--solver-suffix=dual", "--solver-options=tol=1e-10")
    assert run.returncode == 0, run.stdout + run.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    solution, x = results["Solution"][1], pyo.log(3)
    assert results["Solver"][0]["Termination condition"] == "locallyOptimal"
    assert solution["Variable"]["game.x"]["Value"] == pytest.approx(x)
    assert solution["Objective"]["game.inner.cost"]["Value"] == pytest.approx(3 * x)
    assert solution["Constraint"]["game.inner.need"]["Dual"] == pytest.approx(1 + x)
    assert "Status: locallyOptimal" in run.stdout


def test_the_command_line_passes_options(tmp_path):
    run = command_line(tmp_path, "--stream-solver", "--solver-options=max_iter=1 time_limit=60")
    assert "Status: maxIterations" in run.stdout
    run = command_line(tmp_path, "--solver-options=max_itr=1")
    assert run.returncode != 0
    assert "'max_iter'" in run.stdout + run.stderr


def test_options_as_a_string():
    assert pyo.SolverFactory("maximin").solve(cb2(), options="max_iter=2 tee=False").solver.iterations == 2
    with pytest.raises(ValueError, match="'tee' has no value"):
        pyo.SolverFactory("maximin").solve(cb2(), options="tee")


@pytest.mark.parametrize("keyword", [{"options_string": "max_iter=2"}, {"solver_options": {"max_iter": 2}}])
def test_the_keywords_that_carry_options(keyword):
    assert pyo.SolverFactory("maximin").solve(cb2(), logfile=None, **keyword).solver.iterations == 2


def test_the_log_and_the_solution_go_to_their_files(tmp_path, capsys):
    m = cb2()
    results = pyo.SolverFactory("maximin").solve(m, logfile=tmp_path / "run.log", solnfile=str(tmp_path / "run.json"))
    assert (capsys.readouterr().out, len(results.solution)) == ("", 0)
    assert "Status: locallyOptimal" in (tmp_path / "run.log").read_text()
    written = json.loads((tmp_path / "run.json").read_text())
    assert written["Solution"][1]["Variable"]["game.x[0]"]["Value"] == m.game.x[0].value
    with pytest.raises(ValueError, match="logfile"):
        pyo.SolverFactory("maximin").solve(m, logfile=tmp_path / "missing" / "run.log")


def test_a_result_that_is_not_optimal_can_raise():
    solver, m = pyo.SolverFactory("maximin", raise_exception_on_nonoptimal_result=True), cb2()
    start = m.game.x.extract_values()
    with pytest.raises(NoOptimalSolutionError, match="maxIterations"):
        solver.solve(m, max_iter=1)
    assert m.game.x.extract_values() == start
    assert condition(solver.solve(m)) == "locallyOptimal"


def priced():
    """The best x is 2, where y is 1 and the row's multiplier is 3 / 2."""
    return game(lambda x, y: (1 + x[0]) * y[0], lambda x, y: [2 * y[0] >= 2], lambda x: [x[0] <= 2], y_bounds=[(0, 5)])


@pytest.mark.parametrize("duals", [False, True])
def test_a_scaled_models_solution_propagates(duals):
    m, scaling = priced(), pyo.TransformationFactory("core.scale_model")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    inner = m.game.inner
    m.scaling_factor.update([(m.game.x[0], 10), (inner.y[0], 0.1), (inner.rows[1], 7), (inner.cost, 3)])
    if duals:
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    scaled = scaling.create_using(m)
    solve(scaled)
    scaling.propagate_solution(scaled, m)
    assert (m.game.x[0].value, inner.y[0].value) == pytest.approx((2, 1))
    assert not duals or m.dual[inner.rows[1]] == pytest.approx(1.5)


@pytest.mark.parametrize("load", [False, True])
def test_pyomos_own_loading_fills_the_suffixes_of_sub_blocks(load):
    m = priced()
    m.game.inner.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = solve(m, load_solutions=load)
    m.game.x[0].value = None
    m.game.inner.dual.clear()
    m.solutions.select(0) if load else m.solutions.load_from(results)
    assert (m.game.x[0].value, m.game.inner.dual[m.game.inner.rows[1]]) == pytest.approx((2, 1.5))


@pytest.mark.parametrize("options", [{}, {"search": "auto"}])
def test_search_auto_is_the_default(options):
    """A bilevel model is proved by default, and not by search='local'."""
    m = market([(30, 60), (70, 80)], 100, 50, 20)  # at the price of 70 it sells 40, and gains 50 on each
    assert (condition(solve(m, **options)), pyo.value(m.profit)) == ("optimal", pytest.approx(2000))
    assert condition(pyo.SolverFactory("maximin", search="local").solve(m, search="auto")) == "optimal"
    assert condition(solve(m, search="local")) == "locallyOptimal"
