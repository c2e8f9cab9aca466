"""Models and results that the first release pickled (format 1) still load and solve.

Each file holds the same five objects, under the version of Pyomo that wrote it. In `solved` and `fresh`, two buyers
need 3 and 6 units, at 1 each up to 12 - x and at 9 beyond. The worst x is 10, where they pay 11 + 38.
"""

import pickle
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.version import version_info

from reference import condition, solve


@pytest.fixture
def stored():
    """The newest file that is no newer than the Pyomo installed."""
    files = (Path(__file__).parent / "format_1").glob("pyomo-*.pickle")
    versions = {tuple(map(int, path.stem.removeprefix("pyomo-").split("."))): path for path in files}
    return pickle.loads(versions[max(version for version in versions if version <= version_info[:3])].read_bytes())


def test_a_solved_model_keeps_its_answer_and_solves_again(stored):
    m = stored["solved"]
    assert (m.x.value, m.dual[m.game[2].inner.demand]) == (10, pytest.approx(9))
    m.x.setub(9)
    assert (condition(solve(m.clone())), solve(m).problem.lower_bound) == ("optimal", pytest.approx(3 + 30))


def test_results_load_into_their_model(stored):
    m, results = stored["fresh"], stored["results"]
    m.solutions.load_from(results)
    assert (condition(results), pyo.value(m.total)) == ("optimal", pytest.approx(49))
    assert results.solver.history[-1]["x"] == {"x": 10}


def test_a_game_from_an_lp_keeps_its_names(stored):
    solve(worst := stored["from_lp"])
    assert (worst.price.value, pyo.value(worst.cost)) == (4, 12)


def test_a_transformed_model_is_solved_and_recovered(stored):
    pyo.SolverFactory("highs").solve(m := stored["transformed"])
    assert pyo.TransformationFactory("maximin.single_level").recover(m) == pytest.approx(49)
