"""The single-level forms of one problem, made ready for an engine.

`conditions` has the mathematics of each form. This module supplies the bounds on the multipliers, and makes the
products linear. A dual with bounded multipliers never overrates an x at which the inner LP is feasible, and is exact at
each x for which some optimal multipliers lie within the bounds. Those from `multiplier_bounds` serve every x. Those
from `Forms.tighten` serve every x that matches the incumbent, which is all that a proof needs.
"""

from collections.abc import Generator, Iterator
from copy import copy
from functools import cached_property

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import narrow_bounds, supply_bounds
from pyomo_maximin._program.arrays import Bounds
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import LARGEST
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import (
    add_dual,
    add_feasibility,
    add_fritz_john,
    add_kkt,
    outer_form,
    side_owners,
)
from pyomo_maximin._single_level.linearisation import linearise, relax_products
from pyomo_maximin._single_level.multiplier_bounds.derive import PATIENCE, multiplier_bounds
from pyomo_maximin._single_level.penalties import penalised
from pyomo_maximin._single_level.removed_columns import with_constant_matrix
from pyomo_maximin._single_level.violation import normalise_ray
from pyomo_maximin._single_level.whole_multipliers import declare_whole, multiplier_steps

#: Each bound costs an LP. Where it would not make a product linear, it is worth that only in a small problem.
_MOST_OPTIONAL_BOUNDS = 200
#: The most rounds of tightening, and the most work in them, in LPs times the inner LP's size.
_MOST_ROUNDS, _TIGHTENING_WORK = 8, 2_000_000
#: A MILP is no faster for multipliers' ranges narrower than this, and loses accuracy with wider ones.
_TOLERABLE = 1e4
#: Another round follows one that has narrowed ranges to this share, for more than the second share of the multipliers.
_NARROWER, _MANY = 0.7, 0.25
#: The cutoff lies this far below the incumbent, relative to its terms, so that rounding cannot cut it off.
_CUTOFF_MARGIN = 1e-5


class Forms:
    """Builds each form when it is first needed.

    ``dual_bound`` is the user's bound on the multipliers, and ``in_use`` the size of the costs that are paid.
    ``natural`` forms are for a user: unscaled, in the rows as written, and with few pairs.
    """

    def __init__(
        self, program: Program, clock: Clock, dual_bound: float | None, *, natural: bool = False, in_use: float = np.inf
    ) -> None:
        self.in_use = in_use
        #: Whether `tighten` met a multiplier that has no bound.
        self.unbounded = False
        self._tightened = False
        #: The bounds that `tighten` found for the multiplier of each side of a row, in a form's units.
        self._narrowed: Bounds | None = None
        if program.linear and dual_bound is None and not (natural or program.measures_violation):
            program = with_constant_matrix(program)
        self._program, self._clock, self._dual_bound, self._natural = program, clock, dual_bound, natural

    def on_clock(self, clock: Clock) -> "Forms":
        """A copy, with what has been built so far, that builds the rest on another clock and leaves this one alone."""
        other = copy(self)
        other._clock = clock
        return other

    @cached_property
    def may_be_linear(self) -> bool:
        """Whether the data is affine in x, and only integer variables enter the inner rows."""
        program, inner = self._program, self._program.inner
        entering = np.union1d(inner.shift.indices, inner.entries.indices)
        return (
            program.linear and inner.integer is None and bool(program.outer.integer[entering[entering > 0] - 1].all())
        )

    @cached_property
    def outer(self) -> Formulation:
        """X alone."""
        return self._begin("outer constraints")

    @cached_property
    def domain(self) -> Formulation:
        """The part of X on which the inner LP is feasible."""
        form = self._begin("constraints of both players")
        add_feasibility(form, self._program.inner)
        return self._finish(form)

    @cached_property
    def dual(self) -> Formulation:
        """The dual alone, which overrates an x at which the inner LP is infeasible."""
        return self._finish(self.bilinear_dual(penalties=True))

    @cached_property
    def feasible_dual(self) -> Formulation:
        """The dual with a feasible copy of y."""
        return self._finish(self.bilinear_dual("dual form with a feasible y", feasible=True, penalties=True))

    @property
    def dual_is_bounded(self) -> bool:
        """Whether every multiplier that stands in a product with x has bounds."""
        dual = self.dual
        return bool(np.isfinite(dual.upper - dual.lower)[dual.products[:, 2]].all())

    def kkt(self, *, tied: bool = False) -> Formulation:
        """The optimality conditions, with complementarity as pairs."""
        form = self._begin("KKT form" + " with strong duality" * tied)
        add_kkt(form, self._program.inner, self._limits, tied=tied)
        return self._finish(form)

    def for_scip(self) -> list[Formulation]:
        """The forms that are worth a try on a global solver, the most promising first."""
        inner = self._program.inner
        if not inner.rows_vary:
            return [self.feasible_dual]
        # With x in the sides alone, the KKT form's rows are linear, and strong duality would spoil that.
        dual, kkt = self.dual, self.kkt(tied=bool(len(inner.varying)))
        if self.dual_is_bounded:
            return [dual, kkt]
        if not len(inner.varying):
            return [kkt, self.kkt(tied=True)]
        normalised = self._begin("Fritz John form")
        add_fritz_john(normalised, inner)
        return [kkt, self._finish(normalised)]

    def tighten(self, incumbent: Point | None, enough: float = _TOLERABLE) -> Iterator[None]:
        """Bound the multipliers that x multiplies, by LPs over the dual's relaxation. It yields between them.

        Only x that match the incumbent matter, so the dual's value is held above it. Each round narrows the
        envelopes, and so the next round's bounds. It stops once each range is ``enough``, in units of the
        objective's scale, or at the first multiplier that has no bound.
        """
        program = self._program
        if self._tightened or program.measures_violation or not (program.inner.rows_vary and program.linear):
            return
        self._tightened, rounds = True, _MOST_ROUNDS
        yield from self._wait_for_limits()
        while rounds:
            form = self.bilinear_dual()
            factors = np.unique(form.products[:, 2])
            before = (form.upper - form.lower)[factors]
            rounds = min(rounds, _TIGHTENING_WORK // max(len(factors) * program.inner.size, 1))
            # Without an incumbent, or where a round is too much work, only the missing bounds are supplied.
            to_match = incumbent if rounds else None
            if (before <= enough).all() or (to_match is None and np.isfinite(before).all()):
                break
            if not (yield from self._narrow(form, to_match)):
                self.unbounded = True
                return
            narrower = (form.upper - form.lower)[factors] < _NARROWER * before
            rounds = max(rounds - 1, 0) if narrower.mean() > _MANY else 0
        self.__dict__.pop("dual", None)

    def _narrow(self, form: Formulation, incumbent: Point | None = None) -> Generator[None, None, bool]:
        """Bound each multiplier that x multiplies over a bilinear dual's relaxation, and keep those bounds.

        Without an ``incumbent``, only infinite bounds are replaced. Returns False at a multiplier that has no bound.
        """
        factors = np.unique(form.products[:, 2])
        relax_products(form)
        if incumbent is not None:
            floor = (incumbent.value - _CUTOFF_MARGIN * incumbent.size) / form.objective_scale - _CUTOFF_MARGIN
            held = np.flatnonzero(form.gain)
            form.add_rows("cutoff", np.full(1, floor), np.full(1, np.inf), (0 * held, held, form.gain[held]))
        for column in narrow_bounds(form, factors, self._clock, every=incumbent is not None):
            if np.isinf(form.upper[column] - form.lower[column]):
                return False
            yield None
        self._narrowed = form.lower[form.columns["dual"]], form.upper[form.columns["dual"]]
        return True

    def _wait_for_limits(self) -> Iterator[None]:
        """Derive bounds with ever more patience, so that other ways to prove get their turns in between.

        Once the first try has run out of time, it sees whether the dual's own rows bound the multipliers.
        """
        patience, entered = PATIENCE / 2, self._program.inner.entered
        while True:
            start = self._clock.elapsed
            low, high = self._limits = self._derived(patience)
            if np.isfinite(high - low)[entered].all() or self._clock.elapsed - start < patience:
                return
            if patience < PATIENCE and (yield from self._narrow(self.bilinear_dual())):
                return
            patience *= 3
            yield None

    def _derived(self, patience: float) -> Bounds:
        return multiplier_bounds(self._program, self._ranges, self._clock, self._dual_bound, self.in_use, patience)

    def bilinear_dual(self, name: str = "dual form", *, feasible: bool = False, penalties: bool = False) -> Formulation:
        """The dual, perhaps with a feasible copy of y, before its products are made linear.

        With ``penalties``, the rows that x shuts need no products.
        """
        program, limits = self._program, self._limits
        form, inner, shut = self._begin(name), program.inner, np.zeros(len(program.inner.row_lower), bool)
        if feasible:
            add_feasibility(form, inner)
        if penalties and limits is not None and not (self._natural or program.measures_violation):
            row_limits = limits if self._narrowed is None else self._by_row(self._narrowed, form)
            inner, shut = penalised(program, row_limits, self._ranges, LARGEST * form.objective_scale)
        add_dual(form, inner, limits)
        if self._narrowed is not None:
            # A shut row's multiplier may always be 0, since the penalty can do its job.
            low, high = self._narrowed
            columns, may_be_zero = form.columns["dual"], shut[side_owners(inner.row_lower, inner.row_upper)]
            form.lower[columns] = np.where(may_be_zero, np.minimum(low, 0), low)
            form.upper[columns] = np.where(may_be_zero, np.maximum(high, 0), high)
        elif shut.any() and limits is not None and (steps := multiplier_steps(program, limits)) is not None:
            declare_whole(form, program, steps, ~program.inner.entered)
        if program.measures_violation:
            normalise_ray(form, program.inner)
        return form

    def _by_row(self, by_side: Bounds, form: Formulation) -> Bounds:
        """The range of each row's multiplier in the Program's units, which is the sum of those of its sides."""
        inner = self._program.inner
        owner, height = side_owners(inner.row_lower, inner.row_upper), len(inner.row_lower)
        low, high = (np.bincount(owner, end, height) * form.objective_scale for end in by_side)
        return low, high

    def why_scip(self) -> str:
        """What keeps the problem from being a MILP, as the subject of a sentence."""
        if not self._program.linear:
            return "A proof for a model that is nonlinear in x (search='multistart' gives an answer without one)"
        if not self.may_be_linear:
            return "A proof with continuous x in the inner rows (search='multistart' gives an answer without one)"
        factors = np.zeros(0, int) if self.unbounded else self.dual.products[:, 1]
        if len(factors):
            name = self._program.outer.names[factors[0] - 1]
            return f"{name} enters the inner rows, but has no bounds within {LARGEST:g}. Without them, the proof"
        if not self.unbounded and self.dual.linear:
            return "Where x multiplies a y that has no bounds, ruling out the x that leave no feasible y"
        if self._dual_bound is not None:
            return (
                f"dual_bound={self._dual_bound:g} is too large for HiGHS's tolerances. Unless it is lowered, the proof"
            )
        return "No bound on the inner multipliers could be derived. Unless you give one as dual_bound=, the proof"

    @cached_property
    def _ranges(self) -> Bounds:
        outer = self._program.outer
        return term_ranges(self._program.terms, outer.lower, outer.upper).values

    @cached_property
    def _limits(self) -> Bounds | None:
        """The derived bounds on each row's multiplier. None where x enters no row, so that none is needed."""
        return self._derived(np.inf if self._natural else PATIENCE) if self._program.inner.rows_vary else None

    def _begin(self, name: str) -> Formulation:
        self._clock.check()
        form = outer_form(self._program, natural=self._natural, in_use=self.in_use)
        form.name = name
        return form

    def _finish(self, form: Formulation) -> Formulation:
        return make_linear(form, self._ranges, self._clock, pairs=not self._natural) if len(form.products) else form


def make_linear(form: Formulation, ranges: Bounds, clock: Clock, *, pairs: bool = True) -> Formulation:
    """Bound the factors of the form's products, and replace each product that can be by rows."""
    bound_factors(form, ranges, clock)
    linearise(form, pairs=pairs)
    return form


def bound_factors(form: Formulation, ranges: Bounds, clock: Clock) -> None:
    """Give the terms their ``ranges``, and the other factors of products the bounds that the LP relaxation implies."""
    terms = form.columns["term"]
    form.lower[terms], form.upper[terms] = ranges[0][terms], ranges[1][terms]
    factors = np.setdiff1d(form.products[:, 1:], terms)
    if np.isinf(form.upper - form.lower)[factors].sum() > _MOST_OPTIONAL_BOUNDS:
        factors = np.unique(form.products[form.integer[form.products[:, 1]], 1:])
    supply_bounds(form, factors, clock)


def without_objective(form: Formulation) -> Formulation:
    """The form as a question of feasibility."""
    bare = copy(form)
    bare.gain = 0 * form.gain
    return bare


def capped(form: Formulation, ceiling: float) -> Formulation:
    """The form with the lesser of its objective and a ceiling as the objective."""
    limited, held = without_objective(form), np.flatnonzero(form.gain)
    value = limited.add_columns("value", np.full(1, -np.inf), np.full(1, ceiling / form.objective_scale))
    entries = (0 * held, held, form.gain[held]), (0 * value, value, -1.0)
    limited.add_rows("value", np.zeros(1), np.full(1, np.inf), *entries)
    limited.gain[value] = 1.0
    return limited
