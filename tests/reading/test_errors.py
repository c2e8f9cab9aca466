"""Bad models and options are refused by name, before anything changes."""

import io
import math

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from published import thesis
from pyomo_maximin import MaximinBlock, ModelError
from reference import solve


def row(expression):
    return lambda m, x, y: m.game.inner.add_component("bad", pyo.Constraint(expr=expression(m, x, y) <= 1))


def outer(build):
    return lambda m, x, y: m.add_component("bad", build(m, x, y))


def inner(build):
    return lambda m, x, y: m.game.inner.add_component("bad", build(m, x, y))


def with_param(number, spoil):
    def both(m, x, y):
        m.p = pyo.Param(mutable=True, within=pyo.Any)
        m.p = 1
        spoil(m, x, y)
        m.p = number

    return both


def valueless(m, x, y):
    m.p = pyo.Param(mutable=True)
    row(lambda m, x, y: m.p * y[1])(m, x, y)


def follower(m, x, y, meddles=False):
    m.other = MaximinBlock()
    m.other.inner.z = pyo.Var(bounds=(0, 1))
    m.other.inner.cost = pyo.Objective(expr=m.other.inner.z)
    if meddles:
        m.other.inner.bad = pyo.Constraint(expr=m.other.inner.z >= y[1])
        m.total = pyo.Objective(expr=m.game.inner.cost + m.other.inner.cost, sense=pyo.maximize)


NONLINEAR = r"game.inner.bad is not linear in the inner variables: "
ROUGH = r"game.inner.bad is not smooth in the outer variables: it takes "
CASES = [
    (row(lambda m, x, y: y[1] * y[2]), NONLINEAR + r"it multiplies game.inner.y\[1\] by game.inner.y\[2\]"),
    (row(lambda m, x, y: y[1] ** 2), NONLINEAR + r"it raises game.inner.y\[1\]"),
    (row(lambda m, x, y: x[1] / y[2]), NONLINEAR + r"it divides by game.inner.y\[2\]"),
    (row(lambda m, x, y: 2 ** y[2]), NONLINEAR + r"it has game.inner.y\[2\] in an exponent"),
    (row(lambda m, x, y: pyo.exp(x[1] + y[1])), NONLINEAR + "it takes exp of"),
    (row(lambda m, x, y: -abs(y[1])), NONLINEAR + "it takes abs of"),
    (row(lambda m, x, y: abs(x[1]) * y[1]), ROUGH + r"abs of game.x\[1\].*s >= e and s >= -e"),
    (row(lambda m, x, y: pyo.floor(x[1]) * y[1]), ROUGH + "floor.*integer"),
    (row(lambda m, x, y: pyo.Expr_if(x[1] >= 0, y[1], y[2])), ROUGH + "Expr_if.*binary"),
    (lambda m, x, y: setattr(y[2], "domain", pyo.Binary), r"game.inner.y\[2\] is an inner variable with the domain"),
    (lambda m, x, y: setattr(x[2], "domain", pyo.RangeSet(1, 9, 2)), r"game.x\[2\] has the domain"),
    (outer(lambda m, x, y: pyo.Constraint(expr=x[1] <= y[1])), r"bad is an outer constraint.*game.inner.y\[1\]"),
    (lambda m, x, y: m.game.inner.cost.deactivate(), "game.inner has no active Objective"),
    (inner(lambda m, x, y: pyo.Objective(expr=y[1])), "several active objectives: game.inner.cost, game.inner.bad"),
    (outer(lambda m, x, y: pyo.Objective(expr=y[1], sense=pyo.maximize)), "bad is not zero-sum"),
    (outer(lambda m, x, y: pyo.Objective(expr=m.game.inner.cost + y[1], sense=-1)), r"disagree on game.inner.y\[1\]"),
    (outer(lambda m, x, y: pyo.Objective(expr=m.game.inner.cost)), "bad is not zero-sum.*Reverse its sense"),
    (outer(lambda m, x, y: pyo.Objective([1, 2], rule=lambda _, i: x[i])), "several active outer objectives"),
    (lambda m, x, y: m.game.deactivate(), "no active MaximinBlock"),
    (inner(lambda m, x, y: MaximinBlock()), "game.inner.bad lies inside"),
    (follower, "several followers.*no outer Objective"),
    (lambda *given: follower(*given, meddles=True), r"other.inner.bad uses game.inner.y\[1\].*another follower"),
    (valueless, "game.inner.bad uses p, which has no numeric value"),
    (with_param(math.nan, row(lambda m, x, y: m.p * y[1])), "game.inner.bad uses p, which is nan"),
    (with_param(math.inf, row(lambda m, x, y: pyo.exp(m.p * x[1]) * y[1])), "game.inner.bad uses p, which is inf"),
    (with_param(math.nan, inner(lambda m, x, y: pyo.Constraint(expr=y[1] <= m.p))), "game.inner.bad uses p"),
    (with_param(math.nan, lambda m, x, y: y[1].setub(m.p)), r"game.inner.y\[1\] uses p"),
    (with_param(0, row(lambda m, x, y: y[1] / m.p)), "game.inner.bad holds .* undefined"),
    (with_param(-1, row(lambda m, x, y: pyo.log(m.p) * y[1])), "game.inner.bad holds .* undefined"),
    (row(lambda m, x, y: math.nan * y[1]), "game.inner.bad holds a number that is NaN"),
    (row(lambda m, x, y: 1e16 * y[1] + math.inf * x[1]), "game.inner.bad holds a number"),
    (lambda m, x, y: x[1].fix(None), r"uses game.x\[1\], which has no numeric value"),
    (lambda m, x, y: x[1].set_value(math.nan, skip_validation=True), r"game.x\[1\] starts at nan"),
    (outer(lambda m, x, y: Disjunction(expr=[[x[1] <= 0], [x[2] <= 0]])), "bad.* is a Disjunct.*gdp.bigm"),
    (inner(lambda m, x, y: pyo.SOSConstraint(var=y, sos=1)), "game.inner.bad is a SOSConstraint"),
    (outer(lambda m, x, y: Complementarity(expr=complements(x[1] >= 0, x[2] >= 0))), "bad is a Complementarity"),
]


def listing(model):
    text = io.StringIO()
    for var in model.component_data_objects(pyo.Var):
        print(var.name, var.value, var.fixed, file=text)
    for item in model.component_data_objects((pyo.Block, pyo.Constraint, pyo.Objective)):
        print(item.name, item.active, file=text)
    return text.getvalue()


@pytest.mark.parametrize(("spoil", "message"), CASES)
def test_a_bad_model_is_refused_by_name_and_left_alone(spoil, message):
    m = thesis()
    spoil(m, m.game.x, m.game.inner.y)
    before = listing(m)
    with pytest.raises(ModelError, match=message):
        solve(m)
    assert listing(m) == before


def test_what_is_not_a_concrete_model_is_refused():
    with pytest.raises(ModelError, match="create_instance"):
        solve(pyo.AbstractModel())
    with pytest.raises(ModelError, match="not a str"):
        solve("model.lp")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 3}, "no option 'max_iters'. Did you mean 'max_iter'"),
        ({"method": "trustregion"}, "Did you mean 'trust_region'"),
        ({"search": "globl"}, "Did you mean 'global'"),
        ({"tol": 0}, "tol=0 is invalid"),
        ({"tol": math.nan}, "tol=nan is invalid"),
        ({"max_iter": 2.5}, "an integer"),
        ({"time_limit": -1}, "time_limit=-1 is invalid"),
        ({"tee": "perhaps"}, "True or False"),
    ],
)
def test_a_bad_option_is_refused_wherever_it_is_given(options, message):
    for call in (
        lambda: solve(thesis(), **options),
        lambda: solve(thesis(), options=options),
        lambda: pyo.SolverFactory("maximin", **options).solve(thesis()),
        lambda: pyo.SolverFactory("maximin", options=options).solve(thesis()),
    ):
        with pytest.raises(ValueError, match=message):
            call()
