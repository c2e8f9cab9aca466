"""The high-point relaxation in dense arrays, laid out so that every branch only moves a bound.

Let z be the form's columns that are not fixed. Then

    v = (z, matrix @ z)    holds the value of each column and row, and
    s = (v, -v)            lets a lower bound be written as an upper one.

A position in s is a *key*, and a node is a vector of limits, s <= limits. The matrix has three groups of rows: both
players' rows, the *x part* ``shift @ t`` of each of the follower's rows that x enters, and the cost of each of the
follower's parts. The last two have no limits until a branch gives them some.
"""

from itertools import takewhile

import numpy as np

from pyomo_maximin._bilevel.integer.high_point import HighPoint
from pyomo_maximin._bilevel.integer.parts import Followers
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import INTEGRAL, NEGLIGIBLE
from pyomo_maximin._proofs.free_sets.grids import grid_steps, with_room


class Space:
    """The arrays of a linear form, for a follower with constant costs and a constant matrix."""

    def __init__(self, high_point: HighPoint, form: Formulation, followers: Followers) -> None:
        inner = high_point.program.inner
        self.form, self._y = form, high_point.y
        constant = np.eye(1, len(inner.offset))[0]
        #: On y: the follower's costs, its matrix, and each part's cost in a unit of its own.
        self.cost = inner.cost @ constant
        self.usage = inner.matrix(constant).toarray()
        self.cost_rows = followers.cost_rows(self.cost).toarray()

        # The three groups of rows, on all the form's columns.
        rows, (low, high) = form.stacked()
        entered = np.flatnonzero(inner.entered)
        x_parts = form.gather(len(entered), form.on_terms(inner.shift[entered])).toarray()
        costs = np.zeros((len(followers.parts), len(form.lower)))
        costs[:, self._y] = self.cost_rows
        matrix = np.vstack([rows.toarray(), x_parts, costs])

        #: The form's columns that make up z, and the values of the fixed ones.
        self.free = free = np.flatnonzero(form.lower < form.upper)
        self._fixed = np.where(form.lower < form.upper, 0.0, form.lower)
        #: The lengths of z and of v.
        self.width, self.size = len(free), len(free) + len(matrix)
        self.matrix, self.integer = np.asfortranarray(matrix[:, free]), form.integer[free]
        #: What the fixed columns add to each row. It is not part of v.
        self.base = matrix @ self._fixed
        #: The leader's value is ``gain @ z + offset``.
        self.gain = form.gain[free] * form.objective_scale
        self.offset = float(form.objective_scale * form.gain @ self._fixed)
        #: The positions in z of the x that enter the follower's rows.
        self.linking = np.flatnonzero(x_parts[:, free].any(axis=0))
        self._locate(entered, len(inner.row_lower), len(low))

        #: For each key, a number of which all its values at whole points are multiples, or 0.
        self.step = np.tile(np.append(1.0 * self.integer, grid_steps(self.matrix, self.integer)), 2)
        self._divisor = np.where(self.step > 0, self.step, 1.0)
        #: For each key, by how much it must miss a threshold for a branch to cut off the point.
        peaks = np.append(np.ones(self.width), np.abs(self.matrix).max(axis=1, initial=0.0))
        self.margin = np.tile(INTEGRAL * peaks + NEGLIGIBLE, 2)
        no_limit = np.full(len(matrix) - len(low), np.inf)
        upper = np.concatenate([form.upper[free], np.append(high, no_limit) - self.base])
        lower = np.concatenate([form.lower[free], np.append(low, -no_limit) - self.base])
        #: The root's limits.
        self.limits = self.rounded_down(np.append(upper, -lower))

    def _locate(self, entered: Array, inner_rows: int, form_rows: int) -> None:
        """Find the position in v of each y, of each of the follower's rows and x parts, and of each part's cost.

        It is -1 for a y that is fixed, and for the x part of a row that x does not enter.
        """
        position = np.full(len(self.form.lower), -1)
        position[self.free] = np.arange(self.width)
        self.of_y = position[self._y]
        earlier = takewhile(lambda group: group.name != "follower", self.form.rows)
        self.of_row = self.width + sum(len(group.lower) for group in earlier) + np.arange(inner_rows)
        self.of_x_part = np.full(inner_rows, -1)
        self.of_x_part[entered] = self.width + form_rows + np.arange(len(entered))
        self.of_cost = np.arange(self.size - len(self.cost_rows), self.size)

    def opposite(self, keys: Array) -> Array:
        """The keys of the same values with the other sign.

        As an index, ``keys - size`` does the same more cheaply, because a negative one counts from the end.
        """
        return (keys + self.size) % (2 * self.size)

    def point(self, z: Array) -> tuple[Array, Array]:
        """The outer variables and y."""
        columns = self._fixed.copy()
        columns[self.free] = z
        return self.form.x(columns), columns[self._y]

    def rounded_down(self, limits: Array, keys: Array | slice = slice(None)) -> Array:
        """The largest values that these keys can take at whole points, within the limits."""
        step = self._divisor[keys]
        return np.where(self.step[keys] > 0, step * np.floor(with_room(limits) / step), limits)

    def beyond(self, limits: Array, keys: Array) -> Array:
        """Thresholds that every whole point above the limits reaches. Without a step, they are the limits."""
        return self.rounded_down(limits, keys) + self.step[keys]
