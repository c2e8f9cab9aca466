"""The master problem: the high-point relaxation, with what each known reply says about the follower's cost.

For a reply y' of one part, either x makes y' infeasible, which is an *escape*, or the part's cost is at most c(x) @ y'.
For a ray w of descent, either x escapes by making it no ray, or c(x) @ w >= 0.
"""

from collections import Counter, deque
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation, typical
from pyomo_maximin._engines.highs.relaxation import narrow_bounds
from pyomo_maximin._program.arrays import Array, Sparse, cone, scaled
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.point import State
from pyomo_maximin._program.recourse import continuous_rows
from pyomo_maximin._proofs.free_sets.alternatives import Alternative, add_alternatives
from pyomo_maximin._proofs.free_sets.continuous import Patterns, add_duality
from pyomo_maximin._proofs.free_sets.escapes import Escapes
from pyomo_maximin._proofs.free_sets.strengthening import add_free_steps, as_choice, picks_one, sampled_x
from pyomo_maximin._proofs.free_sets.trials import Trial, Trials

#: At most so many columns have their bounds narrowed by LPs, to make the big-M small.
_MOST_NARROWED = 100
#: Parts of up to so many columns are sampled.
_SMALL_PART = 100


class Master:
    """Collects the alternatives that the replies give, and writes the form anew for each round."""

    def __init__(self, trials: Trials) -> None:
        self._high_point, self._followers, self._program = trials.high_point, trials.followers, trials.keeper.program
        self._base = form = trials.high_point.copy("master problem")
        inner, parts = self._program.inner, self._followers.parts
        sizes = scaled(inner.cost, columns=form.unit)
        #: Each part's cost is a column, in a unit of its own.
        self._units = np.array([typical(sizes[part.columns].data) for part in parts])
        self._costs = self._add_costs()
        add_free_steps(form, self._high_point, self._units[self._followers.part_of])
        entering = np.union1d(inner.shift.indices, inner.entries.indices)
        loose = np.append(self._costs, entering[form.upper[entering] - form.lower[entering] > 1])
        deque(narrow_bounds(form, loose, trials.keeper.run.clock, every=len(loose) <= _MOST_NARROWED), maxlen=0)
        add_duality(form, self._high_point, self._followers, self._units)

        priced = continuous_rows(self._program)
        #: For each part, whether a continuous x enters its rows.
        self._priced = [bool(priced[part.rows].any()) for part in parts]
        self._picks_one = [picks_one(inner, part) for part in parts]
        self._patterns, self._escapes = Patterns(self._high_point, priced), Escapes(self._program, form)
        self._groups: list[list[Alternative]] = []
        self._lessons: Counter[tuple[int, bytes, bytes]] = Counter()

    def form(self, *, big_m: bool = True) -> Formulation:
        """The master as it stands."""
        form = self._high_point.copy(self._base.name, self._base)
        if self._groups:
            add_alternatives(form, self._groups, big_m=big_m)
        return self._high_point.finished(form)

    def learn(self, trial: Trial) -> bool:
        """Add what the parts that did better, or are unbounded, have to say. Returns whether any of it is new."""
        before, t = len(self._groups), self._program.terms.at(trial.x).t
        unbounded = np.array([reply.state is State.UNBOUNDED for reply in trial.replies], bool)
        for is_ray, numbers in (False, np.flatnonzero(trial.regrets)), (True, np.flatnonzero(unbounded)):
            y = np.zeros(len(trial.y))
            for number in numbers:
                y[self._followers.parts[number].columns] = trial.replies[number].y
            bodies = self._bodies(y, is_ray) if len(numbers) else None
            for number in numbers:
                if self._priced[number] and not is_ray:
                    self._add_pattern(int(number), t, y, bodies)
                else:
                    self._add_plane(int(number), t, y, bodies, is_ray)
        return len(self._groups) > before

    def sample(self) -> Iterator[None]:
        """Learn the replies at the points of `sampled_x`, where the parts are small and many or x prices them.

        A part with few replies then needs no further round. It yields between the points.
        """
        inner, parts = self._program.inner, self._followers.parts
        if not (inner.costs_vary or len(parts) > 1) or max(len(part.columns) for part in parts) > _SMALL_PART:
            return
        known = set()
        for x in sampled_x(self._program):
            if (terms := self._program.terms.at(x)).defined:
                y, fresh = np.zeros(len(inner.lower)), []
                for number, reply in enumerate(self._followers.replies(terms.t)):
                    key = number, reply.y.tobytes()
                    if reply.state is State.OPTIMAL and not self._priced[number] and key not in known:
                        known.add(key)
                        fresh.append(number)
                        y[parts[number].columns] = reply.y
                bodies = self._bodies(y, False)
                for number in fresh:
                    self._add_plane(number, terms.t, y, bodies, False)
            yield None

    def _add_costs(self) -> Array:
        """A column for each part's cost, with the bounds that the box gives it."""
        form, count = self._base, len(self._units)
        column, places, values = self._high_point.costs(form, self._program.inner.cost, self._high_point.y)
        owner, (made, first, second) = self._followers.part_of[column], form.products.T
        form.lower[made], form.upper[made] = product(*((form.lower[k], form.upper[k]) for k in (first, second)))
        rows = owner, places, values / self._units[owner]
        costs = form.add_columns("cost", *image(form.gather(count, rows), (form.lower, form.upper)))
        form.add_rows("cost", np.zeros(count), np.zeros(count), rows, (np.arange(count), costs, -1.0))
        return costs

    def _bodies(self, y: Array, is_ray: bool) -> Sparse:
        """The rows' bodies at y, or their change along a ray, as a map from t."""
        inner = self._program.inner
        places = inner.entry_row, np.arange(len(inner.entry_row))
        gathered = sparse.csr_array((y[inner.entry_column], places), (len(inner.row_lower), len(inner.entry_row)))
        bodies = sparse.csr_array(gathered @ inner.entries + (0.0 if is_ray else 1.0) * inner.shift)
        bodies.eliminate_zeros()
        return bodies

    def _add_plane(self, number: int, t: Array, y: Array, bodies: Sparse, is_ray: bool) -> None:
        """c(x) @ y - cost >= 0 for a reply, or c(x) @ y >= 0 for a ray, unless x escapes."""
        inner, part = self._program.inner, self._followers.parts[number]
        rows = part.rows[inner.entered[part.rows]]
        if (visits := self._visit(number, y[part.columns], t, bodies[rows])) is None:
            return
        plane = y[part.columns] @ inner.cost[part.columns] * self._base.unit / self._units[number]
        values = np.append(plane[plane != 0], 0.0 if is_ray else -1.0)
        bound = Alternative(np.append(np.flatnonzero(plane), self._costs[number]), values, 0.0)
        if self._picks_one[number] and not is_ray:
            bound = as_choice(self._high_point, part, y) or bound
        sides = inner.row_lower[rows], inner.row_upper[rows]
        sides, none = cone(*sides) if is_ray else sides, np.zeros(len(t), bool)
        self._groups.append([bound, *self._escapes.of(bodies[rows], sides, t, by_moves=visits > 1, changed=none)])

    def _add_pattern(self, number: int, t: Array, y: Array, bodies: Sparse) -> None:
        """The part's cost is at most that of the LP with these integers, unless x takes room from a hard row."""
        inner, part, patterns = self._program.inner, self._followers.parts[number], self._patterns
        rows = part.rows[(inner.entered & patterns.hard)[part.rows]]
        visits = self._visit(number, (y * self._followers.integer)[part.columns], t, bodies[rows])
        if visits is None or (cost := patterns.add(self._base, part, t, y, self._units[number])) is None:
            return
        bound = Alternative(np.append(cost[0], self._costs[number]), np.append(cost[1], -1.0), 0.0)
        # The LP may use all the room that a row with continuous y has now, so there any loss of room is an escape.
        low, high = (
            np.where(patterns.mixed[rows] & np.isfinite(side[rows]), bodies[rows] @ t, side[rows])
            for side in (inner.row_lower, inner.row_upper)
        )
        frozen = patterns.frozen_terms(part)
        self._groups.append(
            [bound, *self._escapes.of(bodies[rows], (low, high), t, by_moves=visits > 1, changed=frozen)]
        )

    def _visit(self, number: int, reply: Array, t: Array, bodies: Sparse) -> int | None:
        """How often this reply has come with these rows as they are, or None if there is no more to learn from it.

        One that comes a second time has slipped through a row's tolerance, so then x itself is made to move.
        """
        key = number, reply.tobytes(), t[bodies.indices].tobytes()
        self._lessons[key] += 1
        return self._lessons[key] if self._lessons[key] <= 1 + bool(bodies.nnz) else None
