"""Phi as an object, for study and for outside optimisers."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet

from pyomo_maximin._errors import ModelError
from pyomo_maximin._interface.answer import on_own_scale
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.thesis.direction import Ascent, steepest_ascent
from pyomo_maximin._oracle.multipliers import Multipliers
from pyomo_maximin._oracle.solutions import Solutions
from pyomo_maximin._program.arrays import Array, dense
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.terms import TermValues
from pyomo_maximin._reading.integer_follower import require_multipliers
from pyomo_maximin._reading.model import Reading, read_game
from pyomo_maximin._run.clock import Clock

#: A relative slack or multiplier up to this counts as 0, so that a solver's answer lies on its kinks.
_TIES = 1e-7
_NO_DERIVATIVES = "Phi then has a value and a y, but no derivatives."


class Phi:
    """The inner LP's optimal value as a function of the outer variables.

    The model is read once, with its present data, and never changed. An x is a sequence in the
    order of `variables`, or a mapping from Vars or their names. Variables that a mapping leaves out
    take their values on the model.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_maximin import MaximinBlock
    >>> m = pyo.ConcreteModel()
    >>> m.game = MaximinBlock()
    >>> m.game.x = pyo.Var()
    >>> m.game.inner.y = pyo.Var(bounds=(-1, 1))
    >>> m.game.inner.cost = pyo.Objective(expr=m.game.x * m.game.inner.y)
    >>> phi = Phi(m)  # minus the size of x
    >>> phi([2]), phi.at([0]).derivative([1]), phi.at([0]).is_stationary()
    (-2.0, -1.0, True)
    """

    def __init__(self, model: Any) -> None:
        self._reading = read_game(model, "Phi")
        if self._reading.program.leader is not None:
            name = self._reading.objective.name
            raise ModelError(
                f"Phi is the value of a zero-sum game, and {name} or a leader's constraint makes this one general."
            )
        self._domain = Domain(self._reading.program, Clock())
        #: The outer variables that the model uses, in the order of their declaration.
        self.variables: tuple[Any, ...] = tuple(self._reading.x)

    def __call__(self, x: Any = None) -> float:
        """The value at x."""
        return self.at(x).value

    def at(self, x: Any = None) -> "Evaluation":
        """Solve the inner LP at x, which need not lie in X. The default is the model's present x."""
        reading = self._reading
        given = vector(reading, x, reading.present_x(), "x")
        return Evaluation(reading, self._domain, self._domain.at(reading.complete(given)))

    def loss(self, x: Any) -> tuple[float, Array]:
        """What the outer player wants small, with its gradient: for ``scipy.optimize.minimize(..., jac=True)``.

        That is -Phi in a max-min problem and Phi in a min-max one. It is infinite where the LP has no optimum.
        """
        require_multipliers(self._reading, _NO_DERIVATIVES)
        point = self.at(x)._point
        if not point.solved:
            return np.inf, np.zeros(len(self.variables))
        return -point.value + 0.0, -self._reading.user_gradient(point.terms, point.gradient)

    @property
    def start(self) -> Array:
        """The x at which the solver would start."""
        return first_guess(self._reading.program)[: len(self.variables)]

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The bounds of each outer variable. A missing one is infinite."""
        outer = self._reading.program.outer
        return list(zip(outer.lower.tolist(), outer.upper.tolist(), strict=True))[: len(self.variables)]

    @property
    def constraints(self) -> list[Any]:
        """The outer constraints, as ``scipy.optimize.NonlinearConstraint``: the equations, and the others."""
        from scipy.optimize import NonlinearConstraint

        reading, outer = self._reading, self._reading.program.outer

        def at(x: Array) -> TermValues:
            return reading.program.terms.at(reading.complete(x))

        def group(chosen: Array) -> Any:
            rows = outer.rows[chosen]

            def jacobian(x: Array) -> Array:
                return reading.user_gradient(terms := at(x), dense(rows @ terms.jacobian))

            return NonlinearConstraint(
                lambda x: rows @ at(x).t, outer.row_lower[chosen], outer.row_upper[chosen], jacobian
            )

        equal = outer.row_lower == outer.row_upper
        own = np.arange(len(equal)) >= (0 if reading.extremes is None else reading.extremes.rows)
        return [group(np.flatnonzero(chosen)) for chosen in (equal & own, ~equal & own) if chosen.any()]


class Evaluation:
    """The inner LP at one x, from `Phi.at`. Mappings are keyed by the model's own components.

    Without an optimum, only `status`, `value`, `x` and `allowed` can be read.
    """

    def __init__(self, reading: Reading, domain: Domain, point: Point) -> None:
        self._reading, self._domain, self._point = reading, domain, point
        self._sign = reading.program.sign
        #: "optimal", "infeasible", "unbounded", or "undefined" if a function has no value here.
        self.status: str = point.state.value
        #: Phi(x). Without an optimum it is the worst for the outer player: -inf in max-min, inf in min-max.
        self.value: float = self._sign * point.value + 0.0

    def __repr__(self) -> str:
        return f"<Evaluation: {self.status}, value {self.value:.10g}>"

    @property
    def x(self) -> ComponentMap:
        """The outer variables."""
        return self._by_variable(self._point.x)

    @property
    def allowed(self) -> bool:
        """Whether x meets the outer bounds and constraints. Integrality is not tested."""
        outer, point = self._reading.program.outer, self._point
        inside = (np.maximum(outer.lower - point.x, point.x - outer.upper) <= _TIES * outer.unit).all()
        return bool(inside and point.terms.defined and self._domain.contains(point.terms, _TIES))

    @cached_property
    def y(self) -> ComponentMap:
        """An optimal y."""
        return ComponentMap(zip(self._reading.y, (self._reading.user_y(self._own.y) + 0.0).tolist(), strict=True))

    @cached_property
    def multipliers(self) -> ComponentMap:
        """The dual of each inner constraint and the reduced cost of each y, signed as in ``dual`` and ``rc``."""
        require_multipliers(self._reading, _NO_DERIVATIVES)
        rows, columns = self._reading.user_multipliers(self._own.duals, self._own.reduced)
        return ComponentMap(rows + columns)

    @property
    def active(self) -> list[Any]:
        """The inner constraints that `y` meets with equality."""
        constraints, rows = self._reading.rows, Multipliers(self._own, self._domain.clock, _TIES).rows
        return list(ComponentSet(constraints[i] for i in rows if i < len(constraints)))

    @property
    def gradient(self) -> ComponentMap:
        """The gradient of the Lagrangian in x, for these y and multipliers. It is Phi's where both are unique."""
        return self._by_variable(self._sign * self._reading.user_gradient(self._point.terms, self._smooth.gradient))

    @property
    def regular(self) -> bool:
        """Whether the gradients in y of the active constraints and bounds are linearly independent."""
        return self._lambda.regular

    def derivative(self, direction: Any) -> float:
        """The one-sided derivative along a direction, given as an x is. A mapping's missing entries are 0.

        It is exact on ridges and in valleys. Where the direction leaves the domain, it is infinite as `value` is.
        """
        way = vector(self._reading, direction, np.zeros(len(self._reading.x)), "direction")
        if self._reading.extremes is not None:
            way = self._reading.extremes.speeds(self._point.terms, way)
        length = float(np.abs(way / self._reading.program.outer.unit).max(initial=0.0)) or 1.0
        slope = Solutions(self._smooth, _TIES).derivative(way / length, self._lambda, self._domain.clock)
        return self._sign * length * slope + 0.0

    @property
    def steepest(self) -> ComponentMap:
        """The unit direction, within X and the domain, in which the outer player gains fastest. Zero if none gains."""
        ascent = self._ascent
        noise = _TIES * float(np.linalg.norm(ascent.point.gradient))
        return self._by_variable(ascent.vector / ascent.slope if ascent.slope > noise else 0 * ascent.vector)

    @property
    def slope(self) -> float:
        """The rate at which the outer player gains along `steepest`."""
        return self._ascent.slope

    def is_stationary(self, tol: float = 1e-6) -> bool:
        """Theorem 2.3 of the thesis: whether every optimal multiplier has an optimal y with a gradient within ``tol``.

        The parts of the gradient that lead out of X or the domain do not count. A maximum passes, but so may a saddle.
        """
        return self.allowed and self.slope <= tol

    @property
    def _solved(self) -> Point:
        if not self._point.solved:
            raise ValueError(f"The inner LP is {self.status} at this x, so it has no solution to examine.")
        return self._point

    @property
    def _smooth(self) -> Point:
        require_multipliers(self._reading, _NO_DERIVATIVES)
        return self._solved

    @cached_property
    def _own(self) -> Point:
        return on_own_scale(self._reading, self._solved, self._domain.clock)

    @cached_property
    def _lambda(self) -> Multipliers:
        return Multipliers(self._smooth, self._domain.clock, _TIES)

    @cached_property
    def _ascent(self) -> Ascent:
        return steepest_ascent(self._domain, self._smooth, _TIES)

    def _by_variable(self, values: Array) -> ComponentMap:
        return ComponentMap(zip(self._reading.x, (values + 0.0).tolist(), strict=False))


def position(reading: Reading, key: Any) -> int:
    """Where an outer variable, or its name, stands in x."""
    name = key if isinstance(key, str) else getattr(key, "name", repr(key))
    if name not in reading.positions:
        names = list(reading.positions)
        raise ValueError(
            f"{name} is not a free outer variable that the model uses. "
            f"Those are {', '.join(names[:8])}{', ...' * (len(names) > 8)}."
        )
    return reading.positions[name]


def vector(reading: Reading, given: Any, default: Array, what: str) -> Array:
    """A user's x or direction as an array."""
    if given is None or isinstance(given, Mapping):
        values = default.copy()
        for key, value in _entries(given or {}):
            values[position(reading, key)] = value
    else:
        values = np.array(given, float).ravel()
        if len(values) != len(default):
            raise ValueError(f"The {what} has {len(values)} entries, but there are {len(default)} outer variables.")
    for k in np.flatnonzero(~np.isfinite(values)):
        raise ValueError(f"The {what} has no finite value for {reading.program.outer.names[k]}. Give it one.")
    return values


def _entries(given: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """Each single variable or name, with its value. An indexed Var may come with a mapping or a sequence."""
    for key, value in given.items():
        if isinstance(key, str) or not (hasattr(key, "is_indexed") and key.is_indexed()):
            yield key, value
        elif isinstance(value, Mapping):
            yield from ((key[index], entry) for index, entry in value.items())
        else:
            yield from zip(key.values(), value, strict=True)
