"""The master problem over an integer follower's known replies, where each free x in its rows is a binary digit.

A solve of the follower at x0 gives one cut. Each holds at every x that does not *escape* it, by a change in one of
the cut's digits, or by meeting one of its escape rows.

| outcome at x0         | cut                     | x escapes if                                      |
|-----------------------|-------------------------|---------------------------------------------------|
| an optimal y          | Phi(x) <= the cost of y | it may break a row at y                           |
| no feasible y         | no x is allowed         | a digit changes that may give some row more room  |
| a ray d, c(x0) d < 0  | c(x) @ d >= 0           | a digit changes, provided that x is in the matrix |

The last holds because with the same matrix d is still a ray, so that a feasible follower would be unbounded. All three
use the cost of y or d alone, never the multipliers that came with it. Where x only blocks the columns of a packing
problem, the first is replaced by a plane from which no x escapes (packing.py).
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, as_upper_limits, common_step, scaled
from pyomo_maximin._program.derived import recession_lp
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.pruning import with_arguments
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.integer.packing import Packing
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import outer_form

#: A row with more digits than this that can break it gets a binary of its own.
_FEW_DIGITS = 3
#: In the scaled rows' units: the least step by which a master can tell a broken row from one that holds.
_RESOLUTION = 1e-4


class _Escapes(NamedTuple):
    """An x escapes if one of the ``digits`` differs from the cut's own x, or if it meets a row matrix @ x >= limits."""

    digits: Array
    matrix: Array
    limits: Array

    @classmethod
    def by_digits(cls, digits: Array) -> "_Escapes":
        return cls(digits, matrix=np.zeros((0, len(digits))), limits=np.zeros(0))


class _Cut(NamedTuple):
    """What a solve at x, which ended in this state, says of other x."""

    x: Array
    state: State
    #: The cost of the y or of the ray, as weights on t. It is 0 where there is no feasible y.
    plane: Array
    escapes: _Escapes


class Replies:
    """The cuts in hand, on a problem whose free x in the rows are binary."""

    def __init__(self, program: Program, clock: Clock) -> None:
        self._program, self._clock = program, clock
        inner, outer = program.inner, program.outer
        self._ranges = term_ranges(program.terms, outer.lower, outer.upper).values
        self._digits = x_in_rows(program) & outer.free
        self._rows_linear = bool((np.append(inner.shift.indices, inner.entries.indices) <= program.terms.n).all())
        self._packing = Packing.recognise(program)
        self._cuts: list[_Cut] = []
        self._visits: Counter[bytes] = Counter()

    def add(self, point: Point) -> bool:
        """Cut off the master's claim at this point. Returns False if nothing more can be learnt from it.

        A master that returns to a point has escaped within its tolerances, so the second cut has no escape rows.
        """
        self._visits[point.x.tobytes()] += 1
        visits = self._visits[point.x.tobytes()]
        cut = None
        if visits <= 2:
            if point.state is State.OPTIMAL:
                cut = self._reply_cut(point, by_digits=visits > 1)
            elif point.state is State.INFEASIBLE:
                cut = self._infeasibility_cut(point.x)
            elif point.state is State.UNBOUNDED:
                cut = self._ray_cut(point.x)
        if cut is not None:
            self._cuts.append(cut)
        return cut is not None

    def _reply_cut(self, point: Point, *, by_digits: bool) -> _Cut:
        inner, x = self._program.inner, point.x
        if self._packing is not None:
            return _Cut(x, State.OPTIMAL, self._packing.plane(point.y, x), _Escapes.by_digits(np.zeros(len(x), bool)))
        escapes = self._breaking(point, by_digits=by_digits) if self._rows_linear else _Escapes.by_digits(self._digits)
        return _Cut(x, State.OPTIMAL, inner.offset + point.y @ inner.cost, escapes)

    def _infeasibility_cut(self, x: Array) -> _Cut:
        inner, n, digits = self._program.inner, len(x), self._digits
        if self._rows_linear and not len(inner.varying):  # a change that only takes room cannot help
            rows = as_upper_limits(inner.shift[:, 1 : n + 1], inner.row_lower, inner.row_upper)[0]
            gives_room = rows.data * (1 - 2 * x)[rows.indices] < 0
            digits = digits & (np.bincount(rows.indices, gives_room, n) > 0)
        return _Cut(x, State.INFEASIBLE, np.zeros(len(inner.offset)), _Escapes.by_digits(digits))

    def _ray_cut(self, x: Array) -> _Cut | None:
        inner = self._program.inner
        ray = Oracle(self._program.terms, recession_lp(inner), self._clock).at(x)
        if not (ray.solved and ray.value < 0):
            return None
        return _Cut(x, State.UNBOUNDED, ray.y @ inner.cost, _Escapes.by_digits(self._digits & bool(len(inner.varying))))

    def _breaking(self, point: Point, *, by_digits: bool) -> _Escapes:
        """Escapes that include every x at which the point's y breaks a row.

        With y held, a row reads  row @ (x - x0) <= room,  and a change of digit k takes  row[k] * (1 - 2 x0[k]).
        - By digits: those that take least, and together no more than the room, cannot break it. Any other might.
        - By a row:  row @ (x - x0) >= room, or the next multiple above the room if the entries share a step.
        """
        inner, x, n = point.inner, point.x, len(point.x)
        body = point.matrix @ point.y + inner.shift @ point.terms.t
        slopes = inner.activity_map(point.y)[:, 1 : n + 1]
        rows, room = as_upper_limits(slopes, inner.row_lower - body, inner.row_upper - body)
        room = np.maximum(room, 0) + FEASIBLE
        takes = scaled(rows, columns=(1 - 2 * x) * self._digits).maximum(0)
        digits, matrix, limits = np.zeros(n, bool), [], []
        for i in np.flatnonzero(takes.sum(axis=1) > room).tolist():
            row, taken = rows[[i]].toarray()[0] * self._digits, takes[[i]].toarray()[0]
            step = common_step(row[row != 0])
            breaks_at = step * (np.floor(room[i] / step) + 1) if step else room[i]
            if by_digits or np.count_nonzero(taken) <= _FEW_DIGITS or breaks_at < _RESOLUTION * np.abs(row).max():
                order = np.argsort(taken)
                digits[order[np.cumsum(taken[order]) > room[i]]] = True
            else:
                matrix.append(row)
                limits.append(row @ x + breaks_at * (1 - FEASIBLE))
        return _Escapes(digits, np.reshape(matrix, (len(limits), n)), np.array(limits))

    def master(self, ceiling: float, in_use: float) -> Formulation | None:
        """Maximise a value under the cuts, up to a ceiling. None if a plane has no lower bound to be lifted from.

        With e the number of a cut's digits that differ from its x, plus its escape rows that are met, the rows are

            value <= plane @ t + lift * e   for a reply, where lift is the ceiling less the plane's least value,
            0     <= plane @ t + lift * e   for a ray, where lift is minus that least value,
            1     <= e                      for an x without a feasible y.
        """
        form = outer_form(self._program, in_use=in_use)
        form.name, scale = "master problem", form.objective_scale
        value = form.add_columns("value", np.full(1, -np.inf), np.full(1, ceiling / scale))
        form.gain[value] = 1.0
        cuts = self._cuts
        if not cuts:
            return form
        planes = sparse.csr_array(np.array([cut.plane for cut in cuts]))
        is_reply = np.array([cut.state is State.OPTIMAL for cut in cuts], float)
        forbids = np.array([cut.state is State.INFEASIBLE for cut in cuts])
        escapable = np.array([cut.escapes.digits.any() or len(cut.escapes.limits) > 0 for cut in cuts])
        depth = np.maximum(is_reply * ceiling - image(planes, self._ranges)[0], 0) / scale
        lift = np.where(forbids, 1.0, np.where(escapable, depth, 0.0))
        if not np.isfinite(lift).all():
            return None

        broken, owner = self._add_escape_rows(form)
        # Digit k differs from x0's by  x0[k] + (1 - 2 x0[k]) * x[k].
        digits, points = np.array([cut.escapes.digits for cut in cuts]), np.array([cut.x for cut in cuts])
        i, k = np.nonzero(digits)
        every = np.arange(len(cuts))
        form.add_rows(
            "plane",
            forbids - lift * (digits * points).sum(axis=1),
            np.full(len(cuts), np.inf),
            form.on_terms(planes / scale),
            (every, np.repeat(value, len(cuts)), -is_reply),
            (i, form.columns["x"][k], lift[i] * (1 - 2 * points[i, k])),
            (owner, broken, lift[owner]),
        )
        return form

    def _add_escape_rows(self, form: Formulation) -> tuple[Array, Array]:
        """Give each escape row a binary b, with  row @ x >= least + (limit - least) * b. Returns each b and its cut."""
        escapes, x = [cut.escapes for cut in self._cuts], form.columns["x"]
        matrix = sparse.csr_array(np.vstack([escape.matrix for escape in escapes]))
        limits = np.concatenate([escape.limits for escape in escapes])
        least = image(matrix, (self._ranges[0][x], self._ranges[1][x]))[0]
        count, entries = len(limits), matrix.tocoo()
        broken = form.add_columns("broken", np.zeros(count), np.ones(count), integer=True)
        parts = (entries.row, x[entries.col], entries.data), (np.arange(count), broken, least - limits)
        form.add_rows("broken", least, np.full(count, np.inf), *parts)
        return broken, np.repeat(np.arange(len(escapes)), [len(escape.limits) for escape in escapes])


def x_in_rows(program: Program) -> Array:
    """Which x enter the inner rows, directly or through a term."""
    inner, terms = program.inner, program.terms
    used = np.zeros(terms.size, bool)
    used[inner.shift.indices] = used[inner.entries.indices] = True
    return with_arguments(terms, used)[1 : terms.n + 1]
