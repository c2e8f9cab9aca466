"""Problems with published optima. Each entry of a table is (builder, optimum).

The finite minimax problems are from L. Luksan and J. Vlcek, "Test problems for nonsmooth
unconstrained and linearly constrained optimization", report V-798, 2000.
"""

import math

import pyomo.environ as pyo

from reference import POSITIVE, game, new_game


def thesis(start=(-12, 3)):
    """S. Charnyi's test problem, section 3.1. Its optimum is 0."""
    m, game, inner = new_game()
    x = game.x = pyo.Var([1, 2], initialize=dict(zip([1, 2], start, strict=True)))
    y = inner.y = pyo.Var([1, 2], bounds=(0, 5))
    inner.link = pyo.Constraint(expr=x[1] + x[2] + y[1] + 2 * y[2] <= 4)
    inner.cost = pyo.Objective(expr=-(x[1] ** 2) * y[1] - x[2] ** 2 * y[2])
    return m


def finite_minimax(start, pieces, rows=lambda *x: []):
    """min over x of the largest piece, with the inner player mixing the pieces."""

    def build():
        m, game, inner = new_game()
        game.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
        values = pieces(*game.x.values())
        game.rows = pyo.ConstraintList(rule=rows(*game.x.values()))
        y = inner.y = pyo.Var(range(len(values)), bounds=(0, None))
        inner.mix = pyo.Constraint(expr=sum(y.values()) == 1)
        inner.cost = pyo.Objective(expr=sum(f * y[i] for i, f in enumerate(values)), sense=pyo.maximize)
        return m

    return build


def _rosen_suzuki(a, b, c, d):
    base = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    limits = [
        0,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ]
    return [base + 10 * limit for limit in limits]


def _shor(*x):
    centres = ["00000", "21113", "12112", "14122", "32101", "02101", "11111", "10121", "00210", "11200"]
    weights = [1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5]
    return [
        weight * sum((v - int(digit)) ** 2 for v, digit in zip(x, centre, strict=True))
        for weight, centre in zip(weights, centres, strict=True)
    ]


def _maxquad(*x):
    def piece(k):
        span = range(1, 11)
        a = {(i, j): math.exp(min(i, j) / max(i, j)) * math.cos(i * j) * math.sin(k) for i in span for j in span}
        for i in span:
            a[i, i] = i / 10 * abs(math.sin(k)) + sum(abs(a[i, j]) for j in span if j != i)
        linear = sum(math.exp(i / k) * math.sin(i * k) * x[i - 1] for i in span)
        return sum(c * x[i - 1] * x[j - 1] for (i, j), c in a.items()) - linear

    return [piece(k) for k in range(1, 6)]


def _spiral(a, b):
    r = pyo.sqrt(a**2 + b**2)
    return [(a - r * pyo.cos(r)) ** 2 + 0.005 * r**2, (b - r * pyo.sin(r)) ** 2 + 0.005 * r**2]


def _rational_exp(a, b, c, d, e):
    grid = [k / 10 - 1 for k in range(21)]
    errors = [(a + b * t) / (1 + c * t + d * t**2 + e * t**3) - math.exp(t) for t in grid]
    return errors + [-error for error in errors]


def _hilbert(*x):
    rows = [sum(v / (i + j + 1) for j, v in enumerate(x)) for i in range(len(x))]
    return rows + [-row for row in rows]


def _cb2(a, b):
    return [a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * pyo.exp(b - a)]


def _ql(a, b):
    return [a**2 + b**2 + 10 * extra for extra in (0, 4 - 4 * a - b, 6 - a - 2 * b)]


def _crescent(a, b):
    return [a**2 + (b - 1) ** 2 + b - 1, -(a**2) - (b - 1) ** 2 + b + 1]


def _mad1(a, b):
    return [a**2 + b**2 + a * b - 1, pyo.sin(a), -pyo.cos(b)]


def _mad4(a, b):
    return [-pyo.exp(a - b), pyo.sinh(a - 1) - 1, -pyo.log(b) - 1]


CONVEX = {
    "cb2": (finite_minimax([2, 2], _cb2), 1.9522245),
    "dem": (finite_minimax([1, 1], lambda a, b: [5 * a + b, -5 * a + b, a**2 + b**2 + 4 * b]), -3),
    "ql": (finite_minimax([-1, 5], _ql), 7.2),
    "shor": (finite_minimax([0, 0, 0, 0, 1], _shor), 22.600162),
    "maxquad": (finite_minimax([1] * 10, _maxquad), -0.8414083),
    "rosen_suzuki": (finite_minimax([0] * 4, _rosen_suzuki), -44),
}

OTHERS = {
    "thesis": (thesis, 0),
    "spiral": (finite_minimax([1.41831, -4.79462], _spiral), 0),
    "exp": (finite_minimax([0.5, 0, 0, 0, 0], _rational_exp), 0.00012237125),
    "crescent": (finite_minimax([-1.5, 2], _crescent), 0),
    "mifflin1": (finite_minimax([0.8, 0.6], lambda a, b: [-a, -a + 20 * (a**2 + b**2 - 1)]), -1),
    "maxq": (finite_minimax([*range(1, 11), *range(-11, -21, -1)], lambda *x: [v**2 for v in x]), 0),
    "goffin": (finite_minimax([k - 24.5 for k in range(50)], lambda *x: [50 * v - sum(x) for v in x]), 0),
    "mxhilb": (finite_minimax([1] * 50, _hilbert), 0),
    "mad1": (finite_minimax([1, 2], _mad1, lambda a, b: [a + b >= 0.5]), -0.38965952),
    "mad4": (finite_minimax([-1, 0.01], _mad4, lambda a, b: [0.05 * a - b >= -0.5]), -0.44891079),
}


def heat_exchangers():
    """The feasibility test of a linear network, from Grossmann and Floudas (1987). Its worst violation is 8.8."""
    m, game, inner = new_game()
    nominal = {1: 620, 3: 388, 5: 583, 8: 313}
    t = game.inlet = pyo.Var(list(nominal), initialize=nominal, bounds=lambda _, k: (nominal[k] - 10, nominal[k] + 10))
    u = inner.outlet = pyo.Var([2, 4, 6, 7], bounds=(0, 1000))
    inner.cooling, inner.violation = pyo.Var(), pyo.Var()
    balances = [
        1.5 * (t[1] - u[2]) == 2 * (u[4] - t[3]),
        t[5] - u[6] == 2 * (563 - u[4]),
        u[6] - u[7] == 3 * (393 - t[8]),
        inner.cooling == 1.5 * (u[2] - 350),
    ]
    limits = [t[3] - u[2], u[4] - u[6], t[8] - u[7], 393 - u[6], u[7] - 323]
    inner.rows = pyo.ConstraintList(rule=balances + [limit <= inner.violation for limit in limits])
    inner.cost = pyo.Objective(expr=inner.violation)
    return m


def big_m_trap():
    """From Pineda and Morales (2018), where a big-M that looks safe cuts off the optimum, 102."""
    return game(
        lambda x, y: x[0] + y[0],
        lambda x, y: [100 * x[0] - y[0] <= 100],
        start=[0.5],
        x_bounds=(0, 2),
        y_bounds=POSITIVE,
    )


COUPLED = {"heat_exchangers": (heat_exchangers, 8.8), "big_m_trap": (big_m_trap, 102)}
