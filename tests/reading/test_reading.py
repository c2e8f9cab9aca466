"""What is read means what was written."""

import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

from pyomo_maximin import ModelError
from pyomo_maximin._program.convexity import Convexity
from pyomo_maximin._program.functions import FUNCTIONS
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.model import read
from random_games import seeded, seeds
from reference import check_answer, condition, game, new_game, solve


class Trees:
    """Random expressions on one model. Parts are reused, named, and nested deeply."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.m, _, self.inner = new_game()
        m = self.m
        m.x, m.n = pyo.Var(range(3), bounds=(-2, 2)), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
        self.inner.y = pyo.Var(range(3), bounds=(0, 1))
        m.p, m.zero = pyo.Param(mutable=True, initialize=0.7), pyo.Param(mutable=True, initialize=0)
        m.fixed, m.named = pyo.Var(initialize=-1.3), pyo.Expression(pyo.Any)
        m.fixed.fix()
        self.in_x, self.in_y = [*m.x.values(), m.n, m.p, m.fixed, 2, -0.5], list(self.inner.y.values())

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def keep(self, expression, pool):
        if self.rng.random() < 0.2:
            self.m.named[key := len(self.m.named)] = expression
            expression = self.m.named[key]
        pool.append(expression)
        return expression

    def of_x(self):
        a, b, name = self.pick(self.in_x), self.pick(self.in_x), self.pick([*FUNCTIONS, "sqrt"])
        safe = 0.5 + 0.4 * pyo.sin(a) + int(name == "acosh")
        choices = [a + b, a - b, -a, pyo.sin(a) * b, a / (2 + pyo.cos(b)), pyo.sin(a) ** 3, safe ** pyo.cos(b)]
        choices += [pyo.cos(a) ** self.m.n, 2 ** pyo.sin(a), getattr(pyo, name)(safe), a * self.m.p, safe**-2]
        return self.keep(self.pick(choices), self.in_x)

    def of_y(self):
        u, v, a, m = self.pick(self.in_y), self.pick(self.in_y), self.of_x(), self.m
        choices = [
            u + v,
            u - v + a,
            a * u,
            u * a,
            -u,
            u / (3 + pyo.sin(a)),
            u**1,
            u + m.zero * v**2,
            u + v * v * m.zero,
        ]
        chosen = self.pick([*choices, pyo.Expr_if(m.p >= 0.5, u, v), None])
        if chosen is None:
            chosen = u
            for _ in range(self.pick([5, 15, 40])):
                chosen = 0.9 * chosen + self.pick(self.in_y[:3])
        return self.keep(chosen, self.in_y)

    def random_point(self):
        for var in (*self.m.x.values(), *self.inner.y.values()):
            var.value = self.rng.uniform(*var.bounds)
        self.m.n.value = int(self.rng.integers(4))


@settings(seeded, max_examples=80)
@given(seeds)
def test_every_row_and_the_objective_equal_pyomos_value(seed):
    trees = Trees(seed)
    inner = trees.inner
    inner.rows = pyo.ConstraintList()
    for _ in range(6):
        inner.rows.add(trees.of_y() + inner.y[0] >= trees.pick([trees.of_x, trees.of_y])())
    inner.cost = pyo.Objective(expr=trees.of_y())
    reading = read(trees.m)
    program, lp = reading.program, reading.program.inner
    for _ in range(3):
        trees.random_point()
        t = program.terms.at(reading.present_x()).t
        y = np.array([var.value for var in reading.y]) / program.column_scale
        body = lp.matrix(t) @ y + lp.shift @ t
        slacks = np.minimum(body - lp.row_lower, lp.row_upper - body) / program.row_scale
        written = [pyo.value(row.expr.args[1]) - pyo.value(row.expr.args[0]) for row in reading.rows]
        assert slacks == pytest.approx(written, rel=1e-9, abs=1e-9)
        assert lp.offset @ t + (lp.cost @ t) @ y == pytest.approx(pyo.value(inner.cost), rel=1e-9, abs=1e-9)


@settings(seeded, max_examples=80)
@given(seeds)
def test_every_term_keeps_its_range_and_its_convexity(seed):
    rng = np.random.default_rng(seed)
    m, _, inner = new_game()
    m.x = pyo.Var(range(2), bounds=lambda *_: tuple(np.sort(rng.choice([-7, -1, -0.3, 0, 0.6, 2, 9], 2, False))))
    pool = list(m.x.values())
    for _ in range(8):
        a, b = (rng.normal() * pool[k] + float(rng.integers(2)) for k in rng.integers(len(pool), size=2))
        power = float(rng.choice([-2, -1, -0.5, 0.5, 2, 2.5, 3]))
        pool.append([a * b, a**power, a**b, *[getattr(pyo, rng.choice(list(FUNCTIONS)))(a)] * 3][rng.integers(6)])
    inner.cost = pyo.Objective(expr=sum(pool))
    program = read(m).program
    lower, upper = program.outer.lower, program.outer.upper
    (low, high), known = term_ranges(program.terms, lower, upper).values, Convexity(program)
    for _ in range(30):
        ends = np.clip(rng.uniform(lower - 0.2, upper + 0.2, (2, 2)), lower, upper)
        first, second, middle = (program.terms.at(x).t for x in (*ends, ends.mean(axis=0)))
        # A term counts only where those before it have values, since it may be built on them.
        usable = np.logical_and.accumulate((np.abs([first, second, middle]) < 1e100).all(axis=0))
        first, second, middle = first[usable], second[usable], middle[usable]
        noise = 1e-9 * (1 + abs(first) + abs(second))
        assert (low[usable] <= first + noise).all() and (first - noise <= high[usable]).all()
        assert (middle <= (first + second) / 2 + noise)[known.convex[usable]].all()
        assert (middle >= (first + second) / 2 - noise)[known.concave[usable]].all()


def test_deep_rows_are_not_mistaken_for_one_another():
    m, _, inner = new_game()
    m.x, inner.y = pyo.Var(bounds=(1, 1)), pyo.Var(range(3), range(600), bounds=(0, None))
    inner.rows = pyo.ConstraintList()
    for k in range(3):
        level = 0
        for y in inner.y[k, :]:
            level = 0.5 * level + y
        inner.rows.add(level >= (k + 1) * m.x)
    inner.cost = pyo.Objective(expr=sum(inner.y.values()))
    assert solve(m).problem.lower_bound == pytest.approx(1 + 2 + 3)


def test_a_recurrence_that_uses_each_step_twice_is_read_once():
    def compounded(x, y):
        balance = y[0] + x[0]
        for _ in range(60):
            balance = 1.0625 * balance - 0.03125 * balance
        return balance

    results = solve(game(compounded, x_bounds=(0, 2), y_bounds=[(1, 3)]))
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(3 * 1.03125**60))


@pytest.mark.parametrize(("base", "best"), [((0, 1), 2), ((-3, -2), 9)])
def test_a_variable_exponent_allows_a_base_that_is_not_positive(scip, base, best):
    m = game(lambda x, y: x[0] ** x[1] + (x[1] - 2 * x[0]) * int(base[0] == 0) + y[0], start=[None, None])
    m.game.x.domain = pyo.Integers
    m.game.x[0].bounds, m.game.x[1].bounds = base, (1, 2)
    assert condition(solve(m)) == "optimal"
    check_answer(m, best)


@pytest.mark.parametrize("term", [lambda z, y: z * y**2, lambda z, y: y * y * z, lambda z, y: z * abs(y)])
def test_a_concave_term_is_excused_only_while_its_coefficient_is_zero(term):
    m = game(lambda x, y: x[0] * y[0], x_bounds=(0, 2), y_bounds=[(1, 3)])
    m.z = pyo.Param(mutable=True, initialize=0)
    m.game.inner.cost.expr += term(m.z, m.game.inner.y[0])
    assert solve(m).problem.lower_bound == pytest.approx(2)
    m.z = -1
    with pytest.raises(ModelError, match="cost is not convex"):
        solve(m)


@pytest.mark.parametrize(("name", "factor"), [("cost", 2), ("rows[1]", 0.5), ("rows[1]", 2)])
def test_a_misreading_is_caught_before_success_is_reported(monkeypatch, name, factor):
    honest = ExpressionReader.read

    def careless(reader, component, *parts):
        return {
            k: c * (factor if component.local_name == name else 1) for k, c in honest(reader, component, *parts).items()
        }

    monkeypatch.setattr(ExpressionReader, "read", careless)
    m = game(lambda x, y: x[0] * y[0], lambda x, y: [y[0] >= 1], x_bounds=(0, 2), y_bounds=[(0, 9)])
    results = solve(m, load_solutions=False)
    assert (condition(results), results.problem.upper_bound) == ("solverFailure", math.inf)
    assert name in results.solver.message
    m.solutions.load_from(results)
    assert m.game.x[0].value == 2


def test_an_inner_objective_in_outer_variables_alone_draws_one_warning(caplog):
    with caplog.at_level(logging.WARNING, "pyomo"):
        solve(game(lambda x, y: x[0] * y[0], x_bounds=(0, 1)))
        assert not caplog.records
        solve(game(lambda x, y: x[0], lambda x, y: [y[0] >= x[0]], x_bounds=(0, 1)))
    assert ["game.x[0]" in record.message for record in caplog.records] == [True]


def test_reversing_the_sense_is_advised_only_where_it_is_the_cure():
    m = game(lambda x, y: x[0] * y[0] + y[1], x_bounds=(0, 1), y_bounds=[(0, 1)] * 2)
    m.payoff = pyo.Objective(expr=m.game.inner.cost + m.game.inner.y[1])
    with pytest.raises(ModelError, match="disagree") as refusal:
        solve(m)
    assert "Reverse" not in str(refusal.value)
