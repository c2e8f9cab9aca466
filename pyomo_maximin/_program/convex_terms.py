"""The part of the inner objective that is not linear in y: a sum of convex functions of one column each.

A function of a longer expression has a column and an equation of its own, and a quadratic form is a sum of squares.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds, Sparse, scaled


class Shape(IntEnum):
    """A strictly convex function f(u)."""

    #: u**p, negated if 0 < p < 1. Unless p is even and positive, it needs u >= 0.
    POWER = 0
    EXP = 1
    #: -log(u)
    LOG = 2
    #: u log(u)
    ENTROPY = 3


@dataclass(frozen=True)
class ConvexTerms:
    """The sum over k of ``(weight @ t)[k] * f[k](u[k])``, where ``u = factor * y[column] + constant``.

    No weight is negative anywhere in X, and the bounds of y keep each u within the closure of its function's domain.
    The methods take and give one value for each term, or one row of values for each of several points.
    """

    column: Array
    shape: Array
    exponent: Array
    factor: Array
    constant: Array
    weight: Sparse

    @cached_property
    def squares(self) -> Array:
        """Which terms are squares."""
        return (self.shape == Shape.POWER) & (self.exponent == 2)

    @cached_property
    def quadratic(self) -> bool:
        """Whether all the terms are squares."""
        return bool(self.squares.all())

    @cached_property
    def one_sided(self) -> Array:
        """Which functions need u >= 0."""
        even = (self.shape == Shape.POWER) & (self.exponent > 0) & (self.exponent % 2 == 0)
        return ~even & (self.shape != Shape.EXP)

    @cached_property
    def steep(self) -> Array:
        """Which have an infinite slope at u = 0."""
        return self.one_sided & ((self.shape != Shape.POWER) | (self.exponent < 1))

    @cached_property
    def weights_vary(self) -> bool:
        """Whether x enters a weight."""
        return bool(self.weight.indices.any())

    @property
    def unit_costs(self) -> Sparse:
        """The map from t to each term's coefficient, as on y**2. It stands beside the costs where a scale is sought."""
        return scaled(self.weight, np.abs(self.factor) ** np.where(self.shape == Shape.POWER, self.exponent, 1.0))

    def touches(self, width: int) -> Array:
        """Which of so many columns have a term."""
        return np.bincount(self.column, minlength=width) > 0

    def only(self, chosen: Array) -> "ConvexTerms":
        """Some of the terms, by a mask or by their numbers, on the same columns."""
        fields = self.column, self.shape, self.exponent, self.factor, self.constant, self.weight
        return ConvexTerms(*(field[chosen] for field in fields))

    def renumbered(self, new_column: Array) -> "ConvexTerms | None":
        """The terms with each column j renamed ``new_column[j]``, or dropped if that is -1. None if none is left."""
        terms = self.only(new_column[self.column] >= 0)
        return replace(terms, column=new_column[terms.column]) if len(terms.column) else None

    def arguments(self, y: Array) -> Array:
        """u, given the value of each term's column."""
        u = self.factor * y + self.constant
        return u if self.quadratic else np.where(self.one_sided, np.maximum(u, 0.0), u)

    def values(self, y: Array) -> Array:
        """f(u), without the weights. It is infinite at a pole."""
        return self._derivative(y, 0)

    def slopes(self, y: Array) -> Array:
        """The derivative of f(u) in y."""
        return self._derivative(y, 1) * self.factor

    def bends(self, y: Array) -> Array:
        """The second derivative of f(u) in y."""
        return self._derivative(y, 2) * self.factor**2

    def _derivative(self, y: Array, order: int) -> Array:
        u, p = self.arguments(y), self.exponent
        if self.quadratic:
            return u * u if order == 0 else 2 * u if order == 1 else np.full(u.shape, 2.0)
        with np.errstate(all="ignore"):
            power = np.where((p > 0) & (p < 1), -1.0, 1.0) * (1, p, p * (p - 1))[order] * u ** (p - order)
            if not self.shape.any():
                return power
            log = np.log(u)
            minus_log = -log if order == 0 else -1 / u if order == 1 else u**-2.0
            entropy = np.where(u > 0, u * log, 0.0) if order == 0 else log + 1 if order == 1 else 1 / u
            return np.choose(self.shape, (power, np.exp(u), minus_log, entropy))

    def ray_bounds(self, lower: Array, upper: Array, in_force: Array) -> Bounds:
        """Bounds on a ray, less the directions in which a term that is in force grows faster than any linear cost."""
        superlinear = np.where(self.shape == Shape.POWER, self.exponent > 1, self.shape != Shape.LOG)
        # But for exp, a function is superlinear as u falls, or has no value far below 0.
        cannot_rise, cannot_fall = in_force & superlinear, in_force & (self.shape != Shape.EXP)
        lower, upper = lower.copy(), upper.copy()
        upper[self.column[np.where(self.factor > 0, cannot_rise, cannot_fall)]] = 0.0
        lower[self.column[np.where(self.factor > 0, cannot_fall, cannot_rise)]] = 0.0
        return lower, upper
