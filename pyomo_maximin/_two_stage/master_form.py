"""The master problem's formulation: a value for each game, held above a copy of y for each of its scenarios."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Entries
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.program import Inner
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import add_feasibility, outer_form, row_bodies
from pyomo_maximin._single_level.forms import make_linear
from pyomo_maximin._two_stage.stages import Scenario, Stages


class MasterForm:
    """Minimises the total, which is held above ``floor``. With guards there is one game, and the floor is finite."""

    def __init__(self, stages: Stages, floor: float, in_use: float, clock: Clock) -> None:
        program, copies = stages.planner()
        first = next((inner for held in copies for _, inner in held), program.inner)
        self.form = form = outer_form(replace(program, inner=first), in_use=in_use)
        form.name, own, robust = "master problem", program.inner.offset, stages.robust
        if robust is not None and not copies and (robust.rows.coefficients.row == 0).any():
            form.objective_scale = float(robust.rows.norms[0])
        free = np.full(len(copies), np.inf)
        self.total = form.add_columns("value", np.full(1, floor / form.objective_scale), np.full(1, np.inf))
        form.gain[self.total] = -1.0
        #: Each game's value.
        self.values = self._value = self.total
        if len(copies) != 1 or robust is not None or own.any():
            self.values = form.add_columns("value", -free, free)
            parts: list[Entries] = [
                form.on_terms(sparse.csr_array(own[None])),
                (0 * self.values, self.values, form.objective_scale),
            ]
            if robust is not None:
                multipliers = form.add_columns("multiplier", robust.lower, np.full(len(robust.lower), np.inf))
                self._robust = np.append(np.arange(program.terms.n + 1), multipliers)
                self._robust_unit = np.append(form.unit[: program.terms.n + 1], np.ones(len(multipliers)))
                self.add_robust_rows(robust.matrix, robust.equal)
                parts.append((np.zeros(1, int), multipliers[:1], float(robust.rows.norms[0])))
            self._above(*parts)
        self._ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
        #: The rows of each scenario that has a copy of y.
        self.rows_of: dict[Scenario, slice] = {}
        for k, held in enumerate(copies):
            self._value = self.values[k : k + 1]
            self._add_scenarios(held, floor if stages.has_guards else -np.inf, clock)
        if len(form.products):
            make_linear(form, self._ranges, clock)

    def robust_values(self, values: Array) -> Array:
        """The columns of the robust rows' counterpart in a solution."""
        return values[self._robust] * self._robust_unit

    def add_robust_rows(self, matrix: Sparse, equal: Array) -> None:
        """Add rows on the columns of the counterpart."""
        entries = matrix.tocoo()
        placed = entries.row, self._robust[entries.col], entries.data * self._robust_unit[entries.col]
        self.form.add_rows("robust", np.where(equal, 0.0, -np.inf), np.zeros(len(equal)), placed)

    def _add_scenarios(self, held: list[tuple[Scenario, Inner]], floor: float, clock: Clock) -> None:
        # Each plane is a linear function of the terms that the value is known to lie above.
        one = np.eye(1, len(self.form.unit))[0]
        planes = [inner.offset + scenario.recourse * one for scenario, inner in held]
        below = [floor * one] if np.isfinite(floor) else []
        below += [p for (s, _), p in zip(held, planes, strict=True) if not len(s.guards) and np.isfinite(p[0])]
        for (scenario, inner), plane in zip(held, planes, strict=True):
            clock.check()
            start = self._height()
            if not (np.isfinite(scenario.recourse) and self._add_plane(scenario, plane, below)):
                self._add_guarded_copy(scenario, inner, floor) if len(scenario.guards) else self._add_copy(inner)
                self.rows_of[scenario] = slice(start, self._height())

    def _height(self) -> int:
        return sum(len(rows.lower) for rows in self.form.rows)

    def _above(self, *parts: Entries, side: float = 0.0) -> None:
        """value >= the parts + side, all in Phi's units."""
        form = self.form
        negated = ((0 * columns, columns, -values / form.objective_scale) for _, columns, values in parts)
        form.add_rows(
            "value",
            np.full(1, side / form.objective_scale),
            np.full(1, np.inf),
            (np.zeros(1, int), self._value, 1.0),
            *negated,
        )

    def _changes(self, scenario: Scenario, weight: float) -> tuple[Entries, float]:
        """The weight times the number of the scenario's guards that differ, as entries and a constant."""
        columns = self.form.columns["x"][scenario.guards]
        return (0 * columns, columns, weight * (1 - 2 * scenario.values)), weight * float(scenario.values.sum())

    def _add_plane(self, scenario: Scenario, plane: Array, below: list[Array]) -> bool:
        """A scenario whose recourse is a number. A guard lowers its row to one that always holds, if there is one."""
        drop = 0.0
        if len(scenario.guards):
            drop = (
                max(image(sparse.csr_array(plane - np.array(below)), self._ranges)[1].min(), 0.0) if below else np.inf
            )
        if np.isfinite(drop):
            entries, constant = self._changes(scenario, -drop)
            self._above(self.form.on_terms(sparse.csr_array(plane[None])), entries, side=constant)
        return bool(np.isfinite(drop))

    def _add_copy(self, inner: Inner) -> None:
        y = add_feasibility(self.form, inner)
        self._above(self.form.on_terms(sparse.csr_array(inner.offset[None])), self._costs(inner, y))

    def _add_guarded_copy(self, scenario: Scenario, inner: Inner, floor: float) -> None:
        """A copy in which every constant is multiplied by a binary. That is 0, and y too, once a guard changes."""
        form = self.form
        is_open = form.add_columns("open", np.zeros(1), np.ones(1), integer=True)
        entries, constant = self._changes(scenario, 1.0)
        form.add_rows("open", np.full(1, 1 - constant), np.full(1, np.inf), entries, (0 * is_open, is_open, 1.0))

        def when_open(rows: Array, terms: Array, values: Array) -> Entries:
            columns = np.repeat(is_open, len(terms))
            columns[terms > 0] = form.multiply(columns[terms > 0], terms[terms > 0].astype(int))
            return rows, columns, values

        y = form.add_columns(
            "y",
            np.minimum(inner.lower, 0),
            np.maximum(inner.upper, 0),
            False if inner.integer is None else inner.integer,
        )
        matrix = row_bodies(form, inner, y)[0]
        shift, bounds = when_open(*form.on_terms(inner.shift)), (np.arange(len(y)), y, 1.0)
        for parts, low, high in (
            ((matrix, shift), inner.row_lower, inner.row_upper),
            ((bounds,), inner.lower, inner.upper),
        ):
            for side, sign in (low, 1.0), (high, -1.0):
                finite, row = np.isfinite(side), np.arange(len(side))
                moved = row, np.repeat(is_open, len(row)), -np.where(finite, side, 0.0)
                limit, free = np.where(finite, 0.0, -sign * np.inf), np.full(len(row), sign * np.inf)
                form.add_rows("feasibility", *((limit, free) if sign > 0 else (free, limit)), *parts, moved)
        offset = when_open(*form.on_terms(sparse.csr_array(inner.offset[None])))
        self._above(offset, self._costs(inner, y), (0 * is_open, is_open, -floor), side=floor)

    def _costs(self, inner: Inner, y: Array) -> Entries:
        column, term, cost = self.form.on_terms(inner.cost)
        return 0 * column, self.form.multiply(term, y[column]), cost
