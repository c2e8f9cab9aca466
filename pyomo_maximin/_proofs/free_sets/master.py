"""The master problem: the high-point relaxation, with what each known reply says about the follower's cost.

Each part of the follower has a column for its cost, and every allowed point meets these disjunctions:

- For a reply y' of the part, its cost is at most c(x) @ y', or x makes y' infeasible, which is an *escape*.
- For a ray w of descent, c(x) @ w >= 0, or x escapes by making w no ray. Otherwise the part has no optimum.
- Where a continuous x enters the part's rows, the first holds with the LP of `Patterns` in place of y'.
"""

from collections import Counter, deque
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.integer.high_point import times_columns
from pyomo_maximin._bilevel.integer.parts import Reply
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
from pyomo_maximin._proofs.leader_forms import add_switches
from pyomo_maximin._run.clock import Clock

#: At most so many columns have their bounds narrowed by LPs, to make the big-M small.
_MOST_NARROWED = 100
#: A pair gets a binary if its columns have bounds up to this, in the form's units.
_LARGEST = 1e4
#: Parts of up to so many columns are sampled.
_SMALL_PART = 100


class Master:
    """Collects the disjunctions that the replies give, and writes the form anew for each round."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._high_point, self._followers, self._program = trials.high_point, trials.followers, trials.keeper.program
        inner, parts = self._program.inner, self._followers.parts
        #: The form without the disjunctions.
        self._base = form = trials.high_point.form.copy("master problem")
        sizes = scaled(inner.cost, columns=form.unit)
        #: The unit of each part's cost, and its column.
        self._units = np.array([typical(sizes[part.columns].data) for part in parts])
        self._costs = self._add_costs()
        add_free_steps(form, self._high_point, self._units[self._followers.part_of])
        self._narrow_big_m(trials.keeper.run.clock)
        add_duality(form, self._high_point, self._followers, self._units, trials.keeper.run.clock)

        continuous = continuous_rows(self._program)
        #: For each part, whether a continuous x enters its rows.
        self._needs_patterns = [bool(continuous[part.rows].any()) for part in parts]
        self._picks_one = [picks_one(inner, part) for part in parts]
        self._patterns = Patterns(inner)
        self._escapes = Escapes(self._program, form)
        self._groups: list[list[Alternative]] = []
        #: How often each part's reply has come, with each value of the terms in its rows.
        self._visits: Counter[tuple[int, bytes, bytes]] = Counter()

    def form(self, *, big_m: bool = True) -> Formulation:
        """The master as it stands. ``big_m`` lets binaries stand for its bounded pairs and alternatives."""
        form = self._base.copy()
        if big_m and len(form.pairs):
            bounded = (np.maximum(-form.lower, form.upper) <= _LARGEST)[form.pairs].all(axis=1)
            switched, form.pairs = form.pairs[bounded], form.pairs[~bounded]
            add_switches(form, switched)
        if self._groups:
            add_alternatives(form, self._groups, big_m=big_m)
        return self._high_point.finished(form)

    def learn(self, trial: Trial) -> bool:
        """Add the replies of the parts that did better, and the rays of those that are unbounded.

        Returns whether any of that is new.
        """
        before, t = len(self._groups), self._program.terms.at(trial.x).t
        unbounded = [number for number, reply in enumerate(trial.replies) if reply.state is State.UNBOUNDED]
        self._add(np.flatnonzero(trial.regrets).tolist(), trial.replies, t)
        self._add(unbounded, trial.replies, t, is_ray=True)
        return len(self._groups) > before

    def sample(self) -> Iterator[None]:
        """Learn the replies at the points of `sampled_x`, where the parts are small and many or x prices them.

        A part with few replies then needs no further round. The points are offered too, with a pause after each.
        """
        inner, parts = self._program.inner, self._followers.parts
        if not (inner.costs_vary or len(parts) > 1) or max(len(part.columns) for part in parts) > _SMALL_PART:
            return
        known = set()
        for x in sampled_x(self._program):
            if (terms := self._program.terms.at(x)).defined:
                replies, fresh = self._followers.replies(terms.t), []
                for number, reply in enumerate(replies):
                    key = number, reply.y.tobytes()
                    if reply.state is State.OPTIMAL and not self._needs_patterns[number] and key not in known:
                        known.add(key)
                        fresh.append(number)
                self._add(fresh, replies, terms.t)
                self._trials.conduct(x, self._followers.joined(replies)[1], "sample")
            yield None

    def _add_costs(self) -> Array:
        """Add a column for each part's cost, with the bounds that the box gives it, and return the columns."""
        form, count = self._base, len(self._units)
        column, places, values = times_columns(form, self._program.inner.cost, self._high_point.y)
        products, first, second = form.products.T
        factors = (form.lower[first], form.upper[first]), (form.lower[second], form.upper[second])
        form.lower[products], form.upper[products] = product(*factors)
        part = self._followers.part_of[column]
        sums = part, places, values / self._units[part]
        costs = form.add_columns("cost", *image(form.gather(count, sums), (form.lower, form.upper)))
        form.add_rows("cost", np.zeros(count), np.zeros(count), sums, (np.arange(count), costs, -1.0))
        return costs

    def _narrow_big_m(self, clock: Clock) -> None:
        """Narrow by LPs the bounds that the big-M come from: those of the costs, and of the terms in the rows."""
        form, inner = self._base, self._program.inner
        in_rows = np.union1d(inner.shift.indices, inner.entries.indices)
        loose = np.append(self._costs, in_rows[form.upper[in_rows] - form.lower[in_rows] > 1])
        deque(narrow_bounds(form, loose, clock, every=len(loose) <= _MOST_NARROWED), maxlen=0)

    def _add(self, numbers: list[int], replies: list[Reply], t: Array, *, is_ray: bool = False) -> None:
        """Add a disjunction for the reply, or the ray, that each of these parts gave at these terms."""
        if not numbers:
            return
        y = np.zeros(len(self._program.inner.lower))
        for number in numbers:
            y[self._followers.parts[number].columns] = replies[number].y
        bodies = self._bodies(y, is_ray)
        for number in numbers:
            if self._needs_patterns[number] and not is_ray:
                self._add_pattern(number, t, y, bodies)
            else:
                self._add_plane(number, t, y, bodies, is_ray)

    def _bodies(self, y: Array, is_ray: bool) -> Sparse:
        """The map from t to the rows' bodies A(t) @ y + shift @ t, or for a ray to A(t) @ y alone."""
        inner = self._program.inner
        places = inner.entry_row, np.arange(len(inner.entry_row))
        times_y = sparse.csr_array((y[inner.entry_column], places), (len(inner.row_lower), len(inner.entry_row)))
        bodies = sparse.csr_array(times_y @ inner.entries + (0.0 if is_ray else 1.0) * inner.shift)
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
        sides = inner.row_lower[rows], inner.row_upper[rows]
        if is_ray:
            sides = cone(*sides)
        elif self._picks_one[number]:
            bound = as_choice(self._high_point, part, y) or bound
        self._groups.append([bound, *self._escapes.of(bodies[rows], sides, t, by_moves=visits > 1)])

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
        escapes = self._escapes.of(bodies[rows], (low, high), t, by_moves=visits > 1, frozen=frozen)
        self._groups.append([bound, *escapes])

    def _visit(self, number: int, reply: Array, t: Array, bodies: Sparse) -> int | None:
        """Count how often this reply has come with these rows as they are. None if there is no more to learn from it.

        One that comes a second time has slipped through a row's tolerance, so then x itself is made to move.
        """
        key = number, reply.tobytes(), t[bodies.indices].tobytes()
        self._visits[key] += 1
        return self._visits[key] if self._visits[key] <= (2 if bodies.nnz else 1) else None
