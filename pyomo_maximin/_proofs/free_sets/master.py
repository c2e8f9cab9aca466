"""The master problem: the high-point relaxation, with what each known reply says about the follower's cost.

For a reply y' of one part, either x makes y' infeasible, which is an *escape*, or the part's cost is at most c(x) @ y'.
For a ray w of descent, either x escapes by making it no ray, or c(x) @ w >= 0.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation, typical
from pyomo_maximin._engines.highs.relaxation import narrow_bounds
from pyomo_maximin._program.arrays import Array, Sparse, cone, scaled
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.point import State
from pyomo_maximin._program.pruning import with_arguments
from pyomo_maximin._program.recourse import continuous_rows
from pyomo_maximin._proofs.free_sets.alternatives import Alternative, add_alternatives
from pyomo_maximin._proofs.free_sets.continuous import Patterns, add_duality
from pyomo_maximin._proofs.free_sets.grids import grid_step, with_room
from pyomo_maximin._proofs.free_sets.trials import Trial, Trials

#: Of a row's largest entry: the least difference by which a MILP engine can tell a broken row from one that holds.
_RESOLUTION = 1e-4
#: At most so many columns have their bounds narrowed by LPs, to make the big-M small.
_MOST_NARROWED = 100


class Master:
    """Collects the alternatives that the replies give, and writes the form anew for each round."""

    def __init__(self, trials: Trials) -> None:
        self._high_point, self._followers, self._program = trials.high_point, trials.followers, trials.keeper.program
        self._base = form = trials.high_point.copy("master problem")
        inner, followers = self._program.inner, self._followers
        gross = scaled(inner.cost, columns=form.unit)
        #: Each part's cost is a column, in a unit of its own.
        self._units = np.array([typical(gross[part.columns].data) for part in followers.parts])
        column, places, values = trials.high_point.costs(form, inner.cost, trials.high_point.y)
        rows = followers.part_of[column], places, values / self._units[followers.part_of[column]]
        count, (made, first, second) = len(self._units), form.products.T
        form.lower[made], form.upper[made] = product(*((form.lower[k], form.upper[k]) for k in (first, second)))
        self._costs = form.add_columns("cost", *image(form.gather(count, rows), (form.lower, form.upper)))
        form.add_rows("cost", np.zeros(count), np.zeros(count), rows, (np.arange(count), self._costs, -1.0))
        entering = np.union1d(inner.shift.indices, inner.entries.indices)
        loose = np.append(self._costs, entering[form.upper[entering] - form.lower[entering] > 1])
        for _ in narrow_bounds(form, loose, trials.keeper.run.clock, every=len(loose) <= _MOST_NARROWED):
            pass
        add_duality(form, trials.high_point, followers, self._units)
        priced = continuous_rows(self._program)
        self._patterns = Patterns(trials.high_point, priced)
        self._priced = [bool(priced[part.rows].any()) for part in followers.parts]
        self._groups: list[list[Alternative]] = []
        self._lessons: Counter[tuple[int, bytes]] = Counter()

    def form(self, *, big_m: bool = True) -> Formulation:
        """The master as it stands."""
        form = self._high_point.copy(self._base.name, self._base)
        if self._groups:
            add_alternatives(form, self._groups, big_m=big_m)
        return self._high_point.finished(form)

    def learn(self, trial: Trial) -> bool:
        """Add what the parts that did better have to say. Returns whether any of it is new."""
        before, t = len(self._groups), self._program.terms.at(trial.x).t
        for weight, chosen in (1.0, trial.regrets), (0.0, [reply.state is State.UNBOUNDED for reply in trial.replies]):
            if not np.any(chosen):
                continue
            y = np.zeros(len(trial.y))
            for number in np.flatnonzero(chosen):
                y[self._followers.parts[number].columns] = trial.replies[number].y
            bodies = self._bodies(y, weight)
            for number in np.flatnonzero(chosen).tolist():
                self._add(number, trial.x, t, y, weight, bodies)
        return len(self._groups) > before

    def _bodies(self, y: Array, weight: float) -> Sparse:
        """The rows' bodies at y, or along a ray, as a map from t."""
        inner = self._program.inner
        places = inner.entry_row, np.arange(len(inner.entry_row))
        gathered = sparse.csr_array((y[inner.entry_column], places), (len(inner.row_lower), len(inner.entry_row)))
        bodies = sparse.csr_array(gathered @ inner.entries + weight * inner.shift)
        bodies.eliminate_zeros()
        return bodies

    def _add(self, number: int, x: Array, t: Array, y: Array, weight: float, bodies: Sparse) -> None:
        inner, form, part = self._program.inner, self._base, self._followers.parts[number]
        sides = (inner.row_lower, inner.row_upper) if weight else cone(inner.row_lower, inner.row_upper)
        rows, cost, name = part.rows[inner.entered[part.rows]], None, y[part.columns]
        if weight and self._priced[number]:
            name, rows = name[self._followers.integer[part.columns]], rows[self._patterns.hard[rows]]
            # The rows that hold continuous y are kept as they are at x, so any change that takes room escapes.
            sides = tuple(np.where(self._patterns.mixed & np.isfinite(side), bodies @ t, side) for side in sides)
        # A reply that comes again at the same x slipped through a row's tolerance, so the second time x must change.
        key = number, name.tobytes() + t[bodies[rows].indices].tobytes() + bytes([int(weight)])
        self._lessons[key] += 1
        if self._lessons[key] > 1 + bool(len(rows)):
            return
        if weight and self._priced[number]:
            if (cost := self._patterns.add(form, part, t, y, self._units[number])) is None:
                return
        else:
            plane = y[part.columns] @ inner.cost[part.columns] * form.unit / self._units[number]
            cost = np.flatnonzero(plane), plane[plane != 0]
        group = [Alternative(np.append(cost[0], self._costs[number]), np.append(cost[1], -weight), 0.0)]
        moving = np.zeros((2, len(t)), bool)
        for i in rows.tolist():
            span = slice(bodies.indptr[i], bodies.indptr[i + 1])
            for sign, side in (-1.0, sides[0][i]), (1.0, sides[1][i]):
                if np.isfinite(side):
                    row = bodies.indices[span], sign * bodies.data[span]
                    group += self._escape(*row, sign * side, t, moving, exact=self._lessons[key] == 1)
        if weight and self._priced[number]:
            moving |= self._patterns.frozen_terms(part)
        self._groups.append(group + self._moves(moving, x))

    def _escape(
        self, terms: Array, values: Array, side: float, t: Array, moving: Array, *, exact: bool
    ) -> list[Alternative]:
        """The alternative that ``values @ t[terms]`` passes the side, if an engine can tell that from its value now.

        Otherwise the terms whose rise or fall would raise the row are marked in ``moving``.
        """
        form, free = self._base, self._base.lower[terms] < self._base.upper[terms]
        limit, terms, values = side - values[~free] @ t[terms[~free]], terms[free], values[free]
        if not len(terms):
            return []
        whole = form.integer[terms].all()
        step, peak = grid_step(values) if whole else 0.0, np.abs(values * form.unit[terms]).max()
        threshold = step * (np.floor(with_room(limit) / step) + 1) if step else limit
        loose = (
            with_arguments(self._program.terms, np.isin(np.arange(len(t)), terms))[1 : form.terms.n + 1]
            if not whole
            else None
        )
        continuous = loose is not None and (loose & self._program.outer.free & ~self._program.outer.integer).any()
        if continuous or (exact and threshold - values @ t[terms] >= _RESOLUTION * peak):
            return [Alternative(terms, values * form.unit[terms] / peak, threshold / peak)]
        most = product((values, values), (form.lower[terms], form.upper[terms]))[1].sum()
        if most > with_room(limit):
            moving[(values < 0).astype(int), terms] = True
        return []

    def _moves(self, moving: Array, x: Array) -> list[Alternative]:
        """The alternatives that an integer x rises or falls by 1, as marked. Inside a nonlinear term it may do either."""
        terms, outer = self._program.terms, self._program.outer
        inside = with_arguments(terms, moving.any(axis=0) & (np.arange(terms.size) > terms.n))
        side, k = np.nonzero((moving | inside)[:, 1 : terms.n + 1] & outer.free)
        signs = 1.0 - 2 * side
        return [
            Alternative(np.array([1 + j]), np.array([sign]), sign * x[j] + 1) for j, sign in zip(k, signs, strict=True)
        ]
