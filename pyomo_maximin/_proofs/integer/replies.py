"""The master problem over the follower's known replies, for any bounded integer x in its rows.

A reply's cost bounds Phi wherever the reply stays feasible. Each x in the rows is written in binary digits, and the
bound is lifted out of the way once x escapes: by breaking one of the reply's rows, or by changing a digit that might.

Two more kinds of cut exclude an x at which the follower has no optimum. Where it is infeasible, it stays so until a
digit changes that can give some row room. Where it has a ray d with c(x) @ d < 0, every allowed x that has the same
matrix meets c(x) @ d >= 0. All three use the cost of y or d alone, never the multipliers that came with it.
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
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.integer.packing import Packing
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import outer_form

#: A row with more digits than this that can break it gets a binary of its own.
_FEW_DIGITS = 3
#: In the scaled rows' units: the least step by which a master can tell a broken row from one that holds.
_RESOLUTION = 1e-4


class Reply(NamedTuple):
    """``value <= plane @ t``, unless a digit differs from x's or a row ``matrix @ x >= limits`` is broken into.

    Without a plane, x has no feasible y, and one of those digits must differ.
    """

    x: Array
    plane: Array | None
    digits: Array
    matrix: Array
    limits: Array
    #: The weight of the value: 0 for a ray, whose cost must not be negative.
    weight: float = 1.0


class Replies:
    """The replies in hand, on a problem whose x in the rows are binary."""

    def __init__(self, program: Program, clock: Clock) -> None:
        self._program, self._clock, inner, outer = program, clock, program.inner, program.outer
        self._ranges = term_ranges(program.terms, outer.lower, outer.upper).values
        self._entering = entering_rows(program) & outer.free
        self._linear = max(inner.shift.indices.max(initial=0), inner.entries.indices.max(initial=0)) <= program.terms.n
        self._packing = Packing.recognise(program)
        self._replies: list[Reply] = []
        self._visits: Counter[bytes] = Counter()

    def add(self, point: Point) -> bool:
        """Cut off the master's claim at this point. Returns False if nothing more can be learnt from it."""
        inner, x, n = self._program.inner, point.x, len(point.x)
        self._visits[x.tobytes()] += 1
        visits, none = self._visits[x.tobytes()], (np.zeros((0, n)), np.zeros(0))
        if visits > 2 or point.state is State.UNDEFINED:
            return False
        if point.state is State.INFEASIBLE:
            digits = self._entering.copy()
            if self._linear and not len(inner.varying):  # a change that only takes room cannot help
                rows = as_upper_limits(inner.shift[:, 1 : n + 1], inner.row_lower, inner.row_upper)[0]
                digits &= np.bincount(rows.indices, rows.data * (1 - 2 * x)[rows.indices] < 0, n) > 0
            self._replies.append(Reply(x, None, digits, *none))
        elif point.state is State.UNBOUNDED:
            ray = Oracle(self._program.terms, recession_lp(inner), self._clock).at(x)
            if not ray.value < 0 or not ray.solved:
                return False
            self._replies.append(Reply(x, ray.y @ inner.cost, self._entering & bool(len(inner.varying)), *none, 0.0))
        elif self._packing is not None:
            self._replies.append(Reply(x, self._packing.plane(point.y, x), np.zeros(n, bool), *none))
        elif self._linear:
            self._replies.append(
                Reply(x, inner.offset + point.y @ inner.cost, *self._escapes(point, by_digits=visits > 1))
            )
        else:
            self._replies.append(Reply(x, inner.offset + point.y @ inner.cost, self._entering, *none))
        return True

    def _escapes(self, point: Point, *, by_digits: bool) -> tuple[Array, Array, Array]:
        """The digits whose change may break the reply, and the rows that say so exactly.

        A row breaks only if x takes more than its room. Digits that together take no more than that can be ignored.
        Where the row's entries are multiples of a step, x must take the next multiple above the room.
        """
        inner, x, n = point.inner, point.x, len(point.x)
        body = point.matrix @ point.y + inner.shift @ point.terms.t
        rows, room = as_upper_limits(
            inner.activity_map(point.y)[:, 1 : n + 1], inner.row_lower - body, inner.row_upper - body
        )
        takes, room = scaled(rows, columns=(1 - 2 * x) * self._entering).maximum(0), np.maximum(room, 0) + FEASIBLE
        digits, matrix, limits = np.zeros(n, bool), [], []
        for i in np.flatnonzero(takes.sum(axis=1) > room).tolist():
            row, taken = rows[[i]].toarray()[0] * self._entering, takes[[i]].toarray()[0]
            step = common_step(row[row != 0])
            least = step * (np.floor(room[i] / step) + 1) if step else room[i]
            if by_digits or np.count_nonzero(taken) <= _FEW_DIGITS or least < _RESOLUTION * np.abs(row).max():
                order = np.argsort(taken)
                digits[order[np.cumsum(taken[order]) > room[i]]] = True
            else:
                matrix.append(row)
                limits.append(row @ x + least * (1 - FEASIBLE))
        return digits, np.reshape(matrix, (len(limits), n)), np.array(limits)

    def master(self, ceiling: float, in_use: float) -> Formulation | None:
        """Maximise the least plane that applies, up to a ceiling.

        Each reply gives the row

            weight * value <= plane @ t + lift * (the digits that differ from its x + its rows that are broken),

        where lift is the ceiling less the plane's least value. None if a plane has no bound from which to be lifted.
        """
        form = outer_form(self._program, in_use=in_use)
        form.name, scale, x = "master problem", form.objective_scale, form.columns["x"]
        value = form.add_columns("value", np.full(1, -np.inf), np.full(1, ceiling / scale))
        form.gain[value] = 1.0
        replies = self._replies
        if not replies:
            return form
        planes = sparse.csr_array(np.array([0 * form.unit if r.plane is None else r.plane for r in replies]))
        weights = np.array([0.0 if r.plane is None else r.weight for r in replies])
        forbids = np.array([r.plane is None for r in replies])
        digits, points = np.array([r.digits for r in replies]), np.array([r.x for r in replies])
        owner = np.repeat(np.arange(len(replies)), [len(r.limits) for r in replies])
        escapes = digits.any(axis=1) | (np.bincount(owner, minlength=len(replies)) > 0)
        lift = np.where(
            forbids,
            1.0,
            np.where(escapes, np.maximum(weights * ceiling - image(planes, self._ranges)[0], 0) / scale, 0.0),
        )
        if not np.isfinite(lift).all():
            return None
        matrix, limits = (
            sparse.csr_array(np.vstack([r.matrix for r in replies])),
            np.concatenate([r.limits for r in replies]),
        )
        least, entries = image(matrix, (self._ranges[0][x], self._ranges[1][x]))[0], matrix.tocoo()
        broken = form.add_columns("broken", 0 * limits, 0 * limits + 1, integer=True)
        parts = (entries.row, x[entries.col], entries.data), (np.arange(len(limits)), broken, least - limits)
        form.add_rows("broken", least, np.full(len(limits), np.inf), *parts)
        i, k = np.nonzero(digits)
        every = np.arange(len(replies))
        form.add_rows(
            "plane",
            forbids - lift * (digits * points).sum(axis=1),
            np.full(len(replies), np.inf),
            form.on_terms(planes / scale),
            (every, np.repeat(value, len(every)), -weights),
            (i, x[k], lift[i] * (1 - 2 * points[i, k])),
            (owner, broken, lift[owner]),
        )
        return form


def entering_rows(program: Program) -> Array:
    """Which x enter the inner rows."""
    inner, terms = program.inner, program.terms
    used = np.zeros(terms.size, bool)
    used[inner.shift.indices] = used[inner.entries.indices] = True
    for level in reversed(terms.levels):
        held = used[level.start : level.stop]
        used[level.first[held].indices] = used[level.second[held].indices] = True
    return used[1 : terms.n + 1]
