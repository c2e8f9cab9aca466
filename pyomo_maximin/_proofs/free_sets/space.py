"""The high-point relaxation in dense arrays, laid out so that every branch only moves a bound.

With z for the free columns, v = (z, matrix @ z) and s = (v, -v). A node is a vector of limits, s <= limits. A position
in s is a key. Beside both players' rows, the matrix has a row for the x part of each of the follower's rows, and one
for the cost of each of its parts. Those have no bounds until a branch gives them some.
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
        inner, self.form, self._y = high_point.program.inner, form, high_point.y
        rows, (low, high) = form.stacked()
        earlier = takewhile(lambda group: group.name != "follower", form.rows)
        first, height = sum(len(group.lower) for group in earlier), len(inner.row_lower)
        #: The follower's costs and its matrix, on y.
        constant = np.eye(1, len(inner.offset))[0]
        self.cost, self.usage = inner.cost @ constant, inner.matrix(constant).toarray()
        parts, costs = followers.parts, np.zeros((len(followers.parts), len(form.lower)))
        #: Each part's cost, in a unit of its own.
        self.cost_rows = costs[:, self._y] = followers.cost_rows(self.cost).toarray()
        entered = np.flatnonzero(inner.entered)
        x_parts = form.gather(len(entered), form.on_terms(inner.shift[entered])).toarray()
        matrix, extra = np.vstack([rows.toarray(), x_parts, costs]), np.full(len(entered) + len(parts), np.inf)

        #: The form's columns that are free, and the values of the others.
        self.free = free = np.flatnonzero(form.lower < form.upper)
        self._held = np.where(form.lower < form.upper, 0.0, form.lower)
        self.width, self.matrix = len(free), np.asfortranarray(matrix[:, free])
        self.size = self.width + len(matrix)
        #: What the held columns add to each row.
        self.base = matrix @ self._held
        self.gain, self.offset = (
            form.gain[free] * form.objective_scale,
            float(form.objective_scale * form.gain @ self._held),
        )
        self.integer = form.integer[free]

        #: The position in v of each y (-1 if it is held), follower's row, x part (-1 if it has none) and part's cost.
        position = np.full(len(form.lower), -1)
        position[free] = np.arange(len(free))
        self.of_y, self.of_row = position[self._y], self.width + first + np.arange(height)
        self.of_x_part = np.full(height, -1)
        self.of_x_part[entered] = self.width + len(low) + np.arange(len(entered))
        self.of_cost = self.size - len(parts) + np.arange(len(parts))
        #: The free columns that enter the follower's rows.
        self.linking = np.flatnonzero(x_parts[:, free].any(axis=0))

        #: For each key, a number of which all its values at whole points are multiples, or 0.
        self.step = np.tile(np.append(1.0 * self.integer, grid_steps(self.matrix, self.integer)), 2)
        #: For each key, by how much it must miss a threshold for a branch to cut off the point.
        peaks = np.append(np.ones(self.width), np.abs(self.matrix).max(axis=1, initial=0.0))
        self.margin = np.tile(INTEGRAL * peaks + NEGLIGIBLE, 2)
        self._divisor = np.where(self.step > 0, self.step, 1.0)
        upper = np.concatenate([form.upper[free], np.append(high, extra) - self.base])
        lower = np.concatenate([form.lower[free], np.append(low, -extra) - self.base])
        self.limits = self.rounded_down(np.append(upper, -lower))

    def opposite(self, keys: Array) -> Array:
        """The keys of the same values with the other sign."""
        return (keys + self.size) % (2 * self.size)

    def point(self, z: Array) -> tuple[Array, Array]:
        """The outer variables and y."""
        columns = self._held.copy()
        columns[self.free] = z
        return self.form.x(columns), columns[self._y]

    def rounded_down(self, limits: Array, keys: Array | slice = slice(None)) -> Array:
        """The largest values that these keys can take at whole points, within the limits."""
        step = self._divisor[keys]
        return np.where(self.step[keys] > 0, step * np.floor(with_room(limits) / step), limits)

    def beyond(self, limits: Array, keys: Array) -> Array:
        """Thresholds that every whole point above the limits reaches. Without a step, they are the limits."""
        return self.rounded_down(limits, keys) + self.step[keys]
