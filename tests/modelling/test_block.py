import io
import pickle

import pyomo.environ as pyo
import pytest

from published import thesis
from pyomo_maximin import MaximinBlock
from reference import new_game, solve


def fill(game, top=2):
    """max over x in [0, top] of min over y >= x of y, which is top."""
    game.x = pyo.Var(bounds=(0, top))
    game.inner.y = pyo.Var()
    game.inner.above = pyo.Constraint(expr=game.inner.y >= game.x)
    game.inner.cost = pyo.Objective(expr=game.inner.y)


def by_rule(m):
    m.game = MaximinBlock(rule=lambda game: fill(game))


def by_decorator(m):
    @m.MaximinBlock()
    def game(block):
        fill(block)


def by_index(m):
    m.games = MaximinBlock([2], rule=fill)


@pytest.mark.parametrize("declare", [by_rule, by_decorator, by_index])
@pytest.mark.parametrize("abstract", [False, True])
def test_every_way_to_declare_a_game(declare, abstract):
    m = pyo.AbstractModel() if abstract else pyo.ConcreteModel()
    declare(m)
    results = solve(m.create_instance() if abstract else m)
    assert results.problem.lower_bound == pytest.approx(2)


def test_a_game_can_be_filled_before_it_joins_a_model():
    game = MaximinBlock(concrete=True)
    fill(game)
    m = pyo.ConcreteModel()
    m.game = game
    assert solve(m).problem.lower_bound == pytest.approx(2)


def test_the_game_itself_can_be_passed_to_solve():
    m, game, _ = new_game()
    fill(game)
    solve(m.game)
    assert game.inner.y.value == pytest.approx(2)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_solves_on_its_own(copy):
    m = thesis()
    other = copy(m)
    solve(other)
    assert pyo.value(other.game.inner.cost) == pytest.approx(0, abs=1e-8)
    assert m.game.x.extract_values() == {1: -12, 2: 3}


def test_pprint_and_display_show_the_inner_block():
    m = thesis()
    solve(m)
    for show in m.pprint, m.display:
        text = io.StringIO()
        show(ostream=text)
        assert "link" in text.getvalue()


def test_inner_cannot_be_replaced():
    _, game, _ = new_game()
    with pytest.raises(ValueError, match="reserved"):
        game.inner = pyo.Block()


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_an_ordinary_solver_refuses_the_model(name):
    m, game, _ = new_game()
    fill(game)
    with pytest.raises(ValueError, match=r"(?i)multiple|objective"):
        pyo.SolverFactory(name).solve(m)
    assert game.x.value is None


@pytest.mark.parametrize("suffix", ["lp", "nl", "mps", "gms", "bar"])
def test_the_writers_refuse_the_model(suffix, tmp_path):
    m, game, _ = new_game()
    fill(game)
    with pytest.raises((ValueError, RuntimeError), match=r"NeedsMaximinSolver|use_solver_maximin"):
        m.write(str(tmp_path / f"model.{suffix}"))
