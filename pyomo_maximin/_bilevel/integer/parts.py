"""The follower's independent parts, and an optimal reply of each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import typical
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, cone
from pyomo_maximin._program.graphs import diagonal_blocks
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING, VERIFIED
from pyomo_maximin._run.clock import Clock

#: The replies that are remembered hold about so many numbers.
_MEMORY = 5_000_000


@dataclass(frozen=True, eq=False)
class Part:
    """Columns of the inner problem that share no row with any other. y is optimal exactly if each part of it is."""

    columns: Array
    rows: Array
    #: Its entries' positions in the inner problem, and a CSC matrix of their pattern.
    entries: Array
    pattern: Sparse


class Reply(NamedTuple):
    """What became of one part at an x. ``y`` is its optimum or, if it is UNBOUNDED, a ray of descent."""

    state: State
    y: Array


class Followers:
    """Solves each part by itself, because branching on several at once multiplies their trees."""

    def __init__(self, inner: Inner, clock: Clock) -> None:
        self.inner, self._clock = inner, clock
        self.integer = np.zeros(len(inner.lower), bool) if inner.integer is None else inner.integer
        self.parts = _parts(inner)
        #: The number of each column's part.
        self.part_of = np.zeros(len(inner.lower), int)
        for number, part in enumerate(self.parts):
            self.part_of[part.columns] = number
        self._relaxed, self._whole = Highs(clock), Highs(clock)
        self._relaxed.set(presolve="off")
        #: The replies so far, by the part's number and its data.
        self._known: dict[tuple[int, bytes], Reply] = {}

    def costs(self, t: Array) -> tuple[Array, Array]:
        """c(x), and the sizes of its terms. A cost that cancels is 0, so that rounding cannot make a ray pay."""
        cost, gross = self.inner.cost @ t, abs(self.inner.cost) @ np.abs(t)
        return np.where(np.abs(cost) > 10 * ROUNDING * gross, cost, 0.0), gross

    def cost_units(self, cost: Array) -> Array:
        """For each part, a unit that suits these costs of its columns."""
        return np.array([typical(cost[part.columns]) for part in self.parts])

    def cost_rows(self, cost: Array) -> Sparse:
        """A row on y for each part's cost, in its unit."""
        places = self.part_of, np.arange(len(cost))
        return sparse.csr_array((cost / self.cost_units(cost)[self.part_of], places), (len(self.parts), len(cost)))

    def regrets(self, t: Array, y: Array, best: Array) -> Array:
        """For each part, whether y costs more than ``best``, beyond rounding.

        An integer column in which the two agree adds nothing to that allowance, however large its cost.
        """
        cost, gross = self.costs(t)
        noise = gross * (VERIFIED * np.abs(y - best) + FEASIBLE * ~self.integer * (np.abs(y) + np.abs(best)))
        return np.bincount(self.part_of, cost * (y - best) - noise, len(self.parts)) > 0

    def whole(self, y: Array) -> Array:
        """The nearest y within the bounds at which the integers are whole."""
        return np.clip(np.where(self.integer, np.round(y), y), self.inner.lower, self.inner.upper) + 0.0

    def replies(self, t: Array) -> list[Reply]:
        """Each part's reply at these terms. A part whose data was met before is not solved again."""
        inner, replies = self.inner, []
        cost, shift, entries = self.costs(t)[0], inner.shift @ t, inner.entries @ t
        varying = inner.varying_values(t).tobytes()
        if len(self._known) * (len(cost) + len(shift) + len(varying)) > _MEMORY * len(self.parts):
            self._known.clear()
        for number, part in enumerate(self.parts):
            moved = entries[part.entries].tobytes() if varying else b""
            key = number, cost[part.columns].tobytes() + shift[part.rows].tobytes() + moved
            if key not in self._known:
                matrix = part.pattern.copy()
                matrix.data = entries[part.entries]
                sides = (inner.row_lower - shift)[part.rows], (inner.row_upper - shift)[part.rows]
                self._known[key] = self._solve(part, cost[part.columns], matrix, sides)
            replies.append(self._known[key])
        return replies

    def joined(self, replies: list[Reply]) -> tuple[State, Array]:
        """The state of the whole inner problem, and its y, given the reply of each part."""
        y = np.zeros(len(self.integer))
        for state in State.INFEASIBLE, State.UNDEFINED, State.UNBOUNDED:
            if any(reply.state is state for reply in replies):
                return state, y
        for part, reply in zip(self.parts, replies, strict=True):
            y[part.columns] = reply.y
        return State.OPTIMAL, y

    def optimum(self, t: Array) -> tuple[State, Array]:
        """The state of the whole inner problem at these terms, and its y."""
        return self.joined(self.replies(t))

    def _solve(self, part: Part, cost: Array, matrix: Sparse, sides: Bounds) -> Reply:
        """Solve one part. Its LP relaxation goes first: that settles most small ones, in a tenth of a MILP's start."""
        integer = self.integer[part.columns]
        bounds = self.inner.lower[part.columns], self.inner.upper[part.columns]
        self._relaxed.load(cost, bounds, matrix, sides)
        solution = self._relaxed.solve()
        if solution.state is State.UNBOUNDED:
            return self._unbounded(cost, bounds, matrix, sides, integer)
        if solution.state is State.UNDEFINED or (
            solution.state is State.OPTIMAL
            and (np.abs(solution.values - solution.values.round())[integer] > FEASIBLE).any()
        ):
            self._whole.load(cost, bounds, matrix, sides, integer)
            solution = self._whole.solve()
        if solution.state is not State.OPTIMAL:
            return Reply(State.INFEASIBLE if solution.state is State.INFEASIBLE else State.UNDEFINED, 0 * cost)
        return Reply(State.OPTIMAL, np.clip(np.where(integer, solution.values.round(), solution.values), *bounds))

    def _unbounded(self, cost: Array, bounds: Bounds, matrix: Sparse, sides: Bounds, integer: Array) -> Reply:
        """The reply of a part whose relaxation is unbounded.

        With rational data the MILP is unbounded too, unless it is infeasible.
        """
        self._whole.load(0 * cost, bounds, matrix, sides, integer)
        if (state := self._whole.solve().state) is not State.OPTIMAL:
            return Reply(state, 0 * cost)
        self._relaxed.load(cost, (-1.0 * np.isinf(bounds[0]), 1.0 * np.isinf(bounds[1])), matrix, cone(*sides))
        ray = self._relaxed.solve()
        if ray.state is State.OPTIMAL and cost @ ray.values < 0:
            return Reply(State.UNBOUNDED, ray.values)
        return Reply(State.UNDEFINED, 0 * cost)


def _parts(inner: Inner) -> list[Part]:
    """The diagonal blocks of the matrix. Rows without a column go with the first."""
    height, width = len(inner.row_lower), len(inner.lower)
    _, of_row, of_column = diagonal_blocks(inner.entry_row, inner.entry_column, (height, width))
    count = of_column.max(initial=0) + 1
    of_row, of_entry = np.where(of_row < count, of_row, 0), of_column[inner.entry_column]
    parts = []
    for columns, rows, entries in zip(*(_grouped(of, count) for of in (of_column, of_row, of_entry)), strict=True):
        starts = np.append(np.searchsorted(inner.entry_column[entries], columns), len(entries))
        structure = np.ones(len(entries)), np.searchsorted(rows, inner.entry_row[entries]), starts
        parts.append(Part(columns, rows, entries, pattern=sparse.csc_array(structure, (len(rows), len(columns)))))
    return parts


def _grouped(owner: Array, count: int) -> list[Array]:
    """The items of each owner, in their order."""
    return np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner, minlength=count))[:-1])
