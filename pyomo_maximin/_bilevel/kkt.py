"""The bilevel problem as one: the leader's objective and rows, over the follower's optimality conditions."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.concave import is_concave_leader
from pyomo_maximin._bilevel.revenue import identity_weights, multiply_out, without_products
from pyomo_maximin._bilevel.slopes import missing_multipliers, with_slopes_as_costs
from pyomo_maximin._engines.formulation import Entries, Formulation
from pyomo_maximin._engines.highs.relaxation import supply_bounds
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, scaled
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Inner, Leader, Outer, Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.substitution import substitute_terms, without_constants
from pyomo_maximin._program.terms import Terms, widened
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import add_optimality, outer_form
from pyomo_maximin._single_level.forms import make_linear

#: Costs within this factor of one another have one scale, whichever are in use.
_SPREAD = 64


class KKT:
    """The form, with its pairs and products as they are, and where each part of a solution stands in it.

    Other forms of the problem only add columns to this one, so their solutions begin with one of its own.
    """

    def __init__(self, program: Program, clock: Clock, *, natural: bool = False) -> None:
        #: Why a bound for the form may not be one for the problem, if it may not.
        self.doubt = missing_multipliers(program, clock)
        in_use = np.inf if natural else _costs_in_use(program, clock)
        #: The problem with an LP follower, and without the products that strong duality has removed.
        self.program, weights = _simplest(program, clock)
        self.form = form = outer_form(self.program, natural=natural, in_use=in_use)
        form.name = "KKT form"
        self.y, self.rows, self.bounds = add_optimality(form, self.program.inner)
        self._add_objective(program.inner, weights)
        self._link_copies()
        self._link_prices()
        convex, (k, j) = program.inner.curvature, self._leader.copies.T
        #: The copies in which some slope is not linear. An engine needs bounds on them.
        self._arguments = form.columns["x"][k[np.isin(j, () if convex is None else convex.column[~convex.squares])]]
        #: The columns that are neither terms of x nor products: with x itself, they decide all the others.
        self.plain = np.setdiff1d(np.arange(1, len(form.lower)), np.append(form.columns["term"], form.products[:, 0]))
        self.ranges = term_ranges(self.program.terms, self.program.outer.lower, self.program.outer.upper).values

    @property
    def has_curved_slopes(self) -> bool:
        """Whether the follower has a convex term that is not a square."""
        return bool(len(self._arguments))

    @property
    def _leader(self) -> Leader:
        assert self.program.leader is not None
        return self.program.leader

    def _add_objective(self, inner: Inner, weights: Bounds | None) -> None:
        """The leader's terms, and the linear part of the identities: multipliers times sides, less constant costs."""
        form = self.form
        form.gain[: len(form.unit)] = self._leader.objective * form.unit / form.objective_scale
        if weights is not None:
            form.gain[self.y] -= weights[0] * (inner.cost @ np.eye(1, len(inner.offset))[0]) / form.objective_scale
            for sides, weight in zip((self.bounds, self.rows), weights, strict=True):
                form.gain[sides.multiplier] += weight[sides.owner] * sides.value

    def _link_copies(self) -> None:
        """copy = column_scale * y."""
        form, (k, j) = self.form, self._leader.copies.T
        row, zeros, copies = np.arange(len(k)), np.zeros(len(k)), form.columns["x"][k]
        shares = self.program.column_scale[j] / form.unit[copies]
        form.add_rows("copy", zeros, zeros, (row, copies, 1.0), (row, self.y[j], -shares))

    def _link_prices(self) -> None:
        """price = the sum of its rows' multipliers, in the user's units."""
        form, program, prices = self.form, self.program, self._leader.prices
        priced, row = np.unique(prices[:, 0], return_inverse=True)
        columns, zeros = form.columns["x"][priced], np.zeros(len(priced))
        chosen = sparse.csr_array((np.ones(len(row)), (row, prices[:, 1])), (len(priced), len(program.row_scale)))
        in_units = scaled(chosen, form.objective_scale / form.unit[columns], program.row_scale * program.row_weight)
        sums = in_units[:, self.rows.owner].tocoo()
        parts = (np.arange(len(priced)), columns, 1.0), (sums.row, self.rows.multiplier[sums.col], -sums.data)
        form.add_rows("price", zeros, zeros, *parts)

    def duals(self, columns: Array) -> Array:
        """The inner rows' multipliers in a solution."""
        height = len(self.program.inner.row_lower)
        return self.form.objective_scale * np.bincount(self.rows.owner, columns[self.rows.multiplier], height)

    def columns_at(self, point: Point) -> Array:
        """The plain columns that stand for a follower's solution. The others are 0."""
        form, program, leader = self.form, self.program, self._leader
        x, columns, slacks = point.x.copy(), np.zeros(len(form.lower)), []
        x[leader.copies[:, 0]] = (point.y * program.column_scale)[leader.copies[:, 1]]
        prices = (point.duals * program.row_scale * program.row_weight)[leader.prices[:, 1]]
        x[leader.prices[:, 0]] = np.bincount(leader.prices[:, 0], prices, len(x))[leader.prices[:, 0]]
        columns[form.columns["x"]], columns[self.y] = x / form.unit[form.columns["x"]], point.y
        body = point.matrix @ point.y + point.inner.shift @ point.terms.t
        for sides, multipliers, bodies in (self.rows, point.duals, body), (self.bounds, point.reduced, point.y):
            own = multipliers[sides.owner] / form.objective_scale
            columns[sides.multiplier] = np.where(sides.sign * own < 0, 0.0, own)
            slacks.append(np.maximum(sides.sign * (bodies[sides.owner] - sides.value), 0)[sides.sign != 0])
        columns[form.pairs[:, 0]] = np.concatenate(slacks)
        return columns

    def copy(self, name: str) -> Formulation:
        """The form, to be changed."""
        form = copy(self.form)
        form.name, form.lower, form.upper, form.gain = name, form.lower.copy(), form.upper.copy(), form.gain.copy()
        return form

    def add_strong_duality(self, form: Formulation, costs: Entries, group: Bounds | None = None) -> None:
        """Hold each follower's cost at or below its dual's value.

        ``costs`` are by inner column, and ``group`` numbers the independent parts of the columns and of the rows.
        """
        inner = self.program.inner
        of_column, of_row = group or (np.zeros(len(inner.lower), int), np.zeros(len(inner.row_lower), int))
        side, term, value = form.on_terms(inner.shift[self.rows.owner])
        count = 1 + max(of_column.max(initial=0), of_row.max(initial=0))
        form.add_rows(
            "duality",
            np.zeros(count),
            np.full(count, np.inf),
            (of_column[costs[0]], costs[1], -costs[2] / form.objective_scale),
            (of_row[self.rows.owner[side]], form.multiply(term, self.rows.multiplier[side]), -value),
            (of_row[self.rows.owner], self.rows.multiplier, self.rows.value),
            (of_column[self.bounds.owner], self.bounds.multiplier, self.bounds.value),
        )

    def tied(self) -> Formulation:
        """The form with strong duality too, which is redundant but tightens relaxations."""
        form = self.copy("KKT form with strong duality")
        column, term, cost = form.on_terms(self.program.inner.cost)
        self.add_strong_duality(form, (column, form.multiply(term, self.y[column]), cost))
        return form

    def finished(self, form: Formulation, clock: Clock, *, pairs: bool = True) -> Formulation:
        """A form with its terms bounded, and its products made linear where that is exact."""
        terms, ranges = form.columns["term"], self.ranges
        if len(self._arguments):
            supply_bounds(form, self._arguments, clock)
            ranges = term_ranges(form.terms, form.x(form.lower), form.x(form.upper)).values
        form.lower[terms], form.upper[terms] = ranges[0][terms], ranges[1][terms]
        return make_linear(form, ranges, clock, pairs=pairs) if len(form.products) else form

    @cached_property
    def flat(self) -> Program:
        """The form without its pairs, as a smooth problem in the plain columns that any local method can climb."""
        form, count = self.form, len(self.plain)
        terms, link = self._in_plain_columns()
        matrix, sides = form.stacked()
        rows, row_lower, row_upper = without_constants(matrix @ link, *sides)
        outer = Outer(
            names=("",) * count,
            lower=form.lower[self.plain],
            upper=form.upper[self.plain],
            integer=np.zeros(count, bool),
            start=np.full(count, np.nan),
            unit=np.ones(count),
            rows=rows,
            row_lower=row_lower,
            row_upper=row_upper,
            row_names=("",) * len(row_lower),
        )
        return Program.without_follower(terms, outer, objective=form.objective_scale * form.gain @ link)

    def _in_plain_columns(self) -> tuple[Terms, Sparse]:
        """The terms of the plain columns, with the form's products last, and the map from those to all its columns."""
        form, count, n = self.form, len(self.plain), self.program.terms.n
        selection = sparse.csr_array((form.unit[1 : n + 1], (np.arange(n), np.arange(n))), shape=(n, count))
        terms, on_terms = substitute_terms(self.program.terms, np.zeros(n), selection)
        products, first, second = form.products.T
        size, position = terms.size + len(products), np.zeros(len(form.lower), int)
        position[self.plain], position[products] = 1 + np.arange(count), np.arange(terms.size, size)
        others = sparse.eye_array(size, format="csr")[position[len(form.unit) :]]
        link = sparse.vstack([widened(scaled(on_terms, 1 / form.unit), size), others], format="csr")
        return terms.appended("product", link[first][:, : terms.size], link[second][:, : terms.size]), link


def _simplest(program: Program, clock: Clock) -> tuple[Program, Bounds | None]:
    """The problem with an LP follower, and the weights of the identities that stand for its products, if they do."""
    products, convex = multiply_out(program), program.inner.curvature
    # In place of a few products, the identities would bring in a high power for each term that is not a square.
    simpler = products.expanded.any() and (convex is None or convex.quadratic)
    weights = identity_weights(program.inner, products, clock) if simpler else None
    linear, slopes = with_slopes_as_costs(program)
    if weights is None:
        return pruned(linear), None
    reduced = without_products(linear, products, slopes, weights[0])
    if convex is not None and not is_concave_leader(reduced) and is_concave_leader(linear):
        return pruned(linear), None
    return reduced, weights


def _costs_in_use(program: Program, clock: Clock) -> float:
    """The least size of the costs that the follower pays, at a few x. Idle penalties must not scale the multipliers."""
    least, outer = cost_in_use(program, None), program.outer
    if np.abs(program.inner.cost.data).max(initial=0.0) <= _SPREAD * least:
        return np.inf
    oracle, middle = Oracle(program.terms, program.inner, clock), first_guess(program)
    corners = (np.clip(middle + way * outer.unit, outer.lower, outer.upper) for way in (0, -2, 2))
    points = [point for x in corners if (point := oracle.at(x)).solved and (point.cost * point.y).any()]
    return min((cost_in_use(program, point) for point in points), default=least)
