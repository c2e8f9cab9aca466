"""The master problem's formulation: a value for each game, held above a copy of y for each of its scenarios.

    min  total
    s.t. total >= floor,   total >= own(p) + (the robust rows' worst objective) + sum of value[g],
         p meets its own rows and the robust rows' counterpart,
         and for each scenario x of each game g:
             value[g] >= offset(p, x) + cost(p, x) @ y[x],   y[x] meets the inner rows at (p, x).

It leaves out the other x, so its optimum is at most the larger of the floor and the best plan's worst case.
A scenario with closers has no force once one of them changes. With guards there is one game, and the floor is finite.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Entries
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.program import Inner
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import add_feasibility, outer_form, row_bodies
from pyomo_maximin._single_level.forms import bound_factors
from pyomo_maximin._single_level.linearisation import linearise
from pyomo_maximin._two_stage.robust.counterpart import Counterpart
from pyomo_maximin._two_stage.stages import Scenario, Stages

#: A bound that the rows imply is moved outward by this share of its size, or of 1 if that is more.
_ROOM = 1e-3


class MasterForm:
    """Builds that `form` for the active scenarios. ``in_use`` is the size of the costs that are paid."""

    def __init__(self, stages: Stages, floor: float, in_use: float, clock: Clock) -> None:
        program, copies = stages.planner()
        robust, own = stages.robust, program.inner.offset
        # The objective's scale comes from the costs of some copy of y, or else from the robust objective.
        some_copy = next((inner for held in copies for _, inner in held), program.inner)
        self.form = form = outer_form(replace(program, inner=some_copy), in_use=in_use)
        form.name = "master problem"
        if robust is not None and not copies and (robust.rows.coefficients.row == 0).any():
            form.objective_scale = float(robust.rows.norms[0])

        #: The column of the total, and that of each game's value. They are the same where nothing else adds to it.
        self.total = self.values = form.add_columns(
            "value", np.full(1, floor / form.objective_scale), np.full(1, np.inf)
        )
        form.gain[self.total] = -1.0
        if len(copies) != 1 or robust is not None or own.any():
            self.values = form.add_columns("value", np.full(len(copies), -np.inf), np.full(len(copies), np.inf))
            parts = [self._on_terms(own), (0 * self.values, self.values, form.objective_scale)]
            self._hold_above(self.total, *parts, *([] if robust is None else [self._add_counterpart(robust)]))

        self._ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
        #: The rows of each scenario that has a copy of y.
        self.rows_of: dict[Scenario, slice] = {}
        for k, held in enumerate(copies):
            self._add_scenarios(self.values[k : k + 1], held, floor if stages.has_guards else -np.inf, clock)
        if len(form.products):
            self._linearise(clock)

    @property
    def height(self) -> int:
        """The number of rows."""
        return sum(len(rows.lower) for rows in self.form.rows)

    def robust_values(self, values: Array) -> Array:
        """The counterpart's columns in a solution."""
        return values[self._robust_columns] * self._robust_unit

    def add_robust_rows(self, matrix: Sparse, equal: Array) -> None:
        """Add ``matrix @ columns <= 0`` on the counterpart's columns, with equality where ``equal``."""
        entries = matrix.tocoo()
        placed = entries.row, self._robust_columns[entries.col], entries.data * self._robust_unit[entries.col]
        self.form.add_rows("robust", np.where(equal, 0.0, -np.inf), np.zeros(len(equal)), placed)

    def _linearise(self, clock: Clock) -> None:
        """Replace the products by rows, where their factors have bounds or the rows imply some.

        An implied bound of the plan is kept well outside the row that implies it. If it were within the LP's tolerance
        of that row, a plan could rest on the bound and miss the row, and its game would have no y.
        """
        form, plan = self.form, self.form.columns["x"]
        continuous = plan[~form.integer[plan]]
        no_lower, no_upper = continuous[np.isinf(form.lower[continuous])], continuous[np.isinf(form.upper[continuous])]
        bound_factors(form, self._ranges, clock)
        form.lower[no_lower] -= _ROOM * np.maximum(np.abs(form.lower[no_lower]), 1.0)
        form.upper[no_upper] += _ROOM * np.maximum(np.abs(form.upper[no_upper]), 1.0)
        linearise(form)

    def _add_counterpart(self, robust: Counterpart) -> Entries:
        """Add the counterpart's columns and rows, and return the worst value of its objective."""
        form, width = self.form, robust.rows.width
        added = form.add_columns("multiplier", robust.lower, np.full(len(robust.lower), np.inf))
        self._robust_columns = np.append(np.arange(width), added)
        self._robust_unit = np.append(form.unit[:width], np.ones(len(added)))
        self.add_robust_rows(robust.matrix, robust.equal)
        return np.zeros(1, int), added[:1], float(robust.rows.norms[0])

    def _add_scenarios(self, value: Array, held: list[tuple[Scenario, Inner]], floor: float, clock: Clock) -> None:
        """Hold one game's value above its scenarios. One whose recourse is a number is a *plane* in t, with no y."""
        one = np.eye(1, len(self.form.unit))[0]
        planes = {s: inner.offset + s.recourse * one for s, inner in held if np.isfinite(s.recourse)}
        always_below = [floor * one] if np.isfinite(floor) else []
        always_below += [plane for scenario, plane in planes.items() if not len(scenario.closers)]
        for scenario, inner in held:
            clock.check()
            if scenario in planes and self._add_plane(value, scenario, planes[scenario], always_below):
                continue
            start = self.height
            if len(scenario.closers):
                self._add_guarded_copy(value, scenario, inner, floor)
            else:
                y = add_feasibility(self.form, inner)
                self._hold_above(value, self._on_terms(inner.offset), self._costs(inner, y))
            self.rows_of[scenario] = slice(start, self.height)

    def _add_plane(self, value: Array, scenario: Scenario, plane: Array, always_below: list[Array]) -> bool:
        """Add ``value >= plane @ t - drop * (the closers that have changed)``. Returns False if no drop is enough.

        The drop lowers the plane, for every plan, to one that the value always lies above.
        """
        drop = 0.0
        if len(scenario.closers):
            _, most_above = image(sparse.csr_array(plane - np.array(always_below)), self._ranges)
            drop = max(most_above.min(), 0.0)
        if np.isfinite(drop):
            entries, constant = self._changes(scenario, -drop)
            self._hold_above(value, self._on_terms(plane), entries, constant=constant)
        return bool(np.isfinite(drop))

    def _add_guarded_copy(self, value: Array, scenario: Scenario, inner: Inner, floor: float) -> None:
        """Add a copy of y in which everything that holds no y is multiplied by a binary `open`::

            open >= 1 - (the closers that have changed)
            open * row_lower <= A(t) @ y + open * shift @ t <= open * row_upper,   open * lower <= y <= open * upper
            value >= open * offset @ t + cost(t) @ y + (1 - open) * floor

        Once a closer changes, open = 0 and y = 0 meet these for every value above the floor.
        """
        form = self.form
        is_open = form.add_columns("open", np.zeros(1), np.ones(1), integer=True)
        changes, constant = self._changes(scenario, 1.0)
        form.add_rows("open", np.full(1, 1 - constant), np.full(1, np.inf), changes, (0 * is_open, is_open, 1.0))

        integer = False if inner.integer is None else inner.integer
        y = form.add_columns("y", np.minimum(inner.lower, 0), np.maximum(inner.upper, 0), integer)
        matrix, shift = row_bodies(form, inner, y)
        self._add_scaled_sides(is_open, inner.row_lower, inner.row_upper, matrix, self._times(is_open, shift))
        self._add_scaled_sides(is_open, inner.lower, inner.upper, (np.arange(len(y)), y, 1.0))
        offset = self._times(is_open, self._on_terms(inner.offset))
        self._hold_above(value, offset, self._costs(inner, y), (0 * is_open, is_open, -floor), constant=floor)

    def _add_scaled_sides(self, binary: Array, lower: Array, upper: Array, *bodies: Entries) -> None:
        """Add ``binary * lower <= bodies <= binary * upper``, where those sides are finite."""
        row, free = np.arange(len(lower)), np.full(len(lower), np.inf)

        def minus(side: Array) -> Entries:
            return row, np.repeat(binary, len(row)), -np.where(np.isfinite(side), side, 0.0)

        self.form.add_rows("feasibility", np.where(np.isfinite(lower), 0.0, -free), free, *bodies, minus(lower))
        self.form.add_rows("feasibility", -free, np.where(np.isfinite(upper), 0.0, free), *bodies, minus(upper))

    def _times(self, binary: Array, on_terms: Entries) -> Entries:
        """Entries on the terms, multiplied by a binary column."""
        rows, terms, values = on_terms
        columns, varies = np.repeat(binary, len(terms)), terms > 0
        columns[varies] = self.form.multiply(columns[varies], terms[varies].astype(int))
        return rows, columns, values

    def _hold_above(self, value: Array, *parts: Entries, constant: float = 0.0) -> None:
        """Add ``value >= the parts + constant``. Those are in Phi's units, and the column in the objective's."""
        scale = self.form.objective_scale
        negated = ((0 * columns, columns, -values / scale) for _, columns, values in parts)
        self.form.add_rows("value", np.full(1, constant / scale), np.full(1, np.inf), (0 * value, value, 1.0), *negated)

    def _changes(self, scenario: Scenario, weight: float) -> tuple[Entries, float]:
        """The weight times the number of the scenario's closers that have changed, as entries and a constant."""
        columns, was = self.form.columns["x"][scenario.closers], scenario.closer_values
        return (0 * columns, columns, weight * (1 - 2 * was)), weight * float(was.sum())

    def _on_terms(self, weights: Array) -> Entries:
        """``weights @ t``."""
        return self.form.on_terms(sparse.csr_array(weights[None]))

    def _costs(self, inner: Inner, y: Array) -> Entries:
        """``cost(t) @ y``."""
        column, term, cost = self.form.on_terms(inner.cost)
        return 0 * column, self.form.multiply(term, y[column]), cost
