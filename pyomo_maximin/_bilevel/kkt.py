"""The bilevel problem as one level: the leader's objective and rows, over the follower's optimality conditions.

Theorem. y and some multipliers are optimal for an LP exactly if both are feasible and each slack or its multiplier is
0. So the form's solutions are the allowed x with their optimal replies, and its maximum is the optimistic one.
A convex follower is first written as an LP (`slopes`), which is exact unless `KKT.doubt` says otherwise. Products in
the objective are made linear where strong duality allows it (`revenue`).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.concave import is_concave_leader
from pyomo_maximin._bilevel.cusps import missing_multipliers
from pyomo_maximin._bilevel.revenue import Weights, identity_weights, multiply_out, without_products
from pyomo_maximin._bilevel.slopes import with_slopes_as_costs
from pyomo_maximin._bilevel.strong_duality import Partition, add_strong_duality
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import supply_bounds
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Sparse, scaled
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
    A ``natural`` form is unscaled, for a user to read.
    """

    def __init__(self, program: Program, clock: Clock, *, natural: bool = False) -> None:
        #: Why a bound for the form may not be one for the problem, if it may not.
        self.doubt = missing_multipliers(program, clock)
        in_use = np.inf if natural else _costs_in_use(program, clock)
        #: The problem with an LP follower, and without the products that strong duality has removed.
        self.program, weights = _simplest(program, clock)
        #: Bounds on that problem's terms over the box of x.
        self.ranges = term_ranges(self.program.terms, self.program.outer.lower, self.program.outer.upper).values
        self.form = form = outer_form(self.program, natural=natural, in_use=in_use)
        form.name = "KKT form"
        #: The columns of y, and the sides of the rows and of the bounds, with the columns of their multipliers.
        self.conditions = add_optimality(form, self.program.inner)
        self.y, self.rows, self.bounds = self.conditions
        self._add_objective(program.inner, weights)
        self._link_copies()
        self._link_prices()
        #: The columns that are neither terms of x nor products: with x itself, they decide all the others.
        self.plain = np.setdiff1d(np.arange(1, len(form.lower)), np.append(form.columns["term"], form.products[:, 0]))
        convex, (copy, column) = program.inner.curvature, self._leader.copies.T
        curved = () if convex is None else convex.column[~convex.squares]
        #: The columns of the copies in which some slope is not linear. An engine needs bounds on them.
        self._slope_arguments = form.columns["x"][copy[np.isin(column, curved)]]

    @property
    def has_curved_slopes(self) -> bool:
        """Whether the follower has a convex term that is not a square."""
        return bool(len(self._slope_arguments))

    @property
    def _leader(self) -> Leader:
        assert self.program.leader is not None
        return self.program.leader

    def _add_objective(self, inner: Inner, weights: Weights | None) -> None:
        """Add the leader's terms, and the linear expression that stands for the products that were removed:

        sum over sides and bounds of weight * side * multiplier - sum over columns of weight * constant cost * y.
        """
        form = self.form
        form.gain[: len(form.unit)] = self._leader.objective * form.unit / form.objective_scale
        if weights is not None:
            constant_costs = inner.cost @ np.eye(1, len(inner.offset))[0]
            form.gain[self.y] -= weights.of_column * constant_costs / form.objective_scale
            for sides, weight in (self.bounds, weights.of_column), (self.rows, weights.of_row):
                form.gain[sides.multiplier] += weight[sides.owner] * sides.value

    def _link_copies(self) -> None:
        """Add the rows copy = column_scale * y."""
        form, (copy, column) = self.form, self._leader.copies.T
        copies = form.columns["x"][copy]
        factors = self.program.column_scale[column] / form.unit[copies]
        row, zeros = np.arange(len(copy)), np.zeros(len(copy))
        form.add_rows("copy", zeros, zeros, (row, copies, 1.0), (row, self.y[column], -factors))

    def _link_prices(self) -> None:
        """Add the rows price = sum over its inner rows of row_scale * row_weight * (the multipliers of their sides)."""
        form, program, (price, inner_row) = self.form, self.program, self._leader.prices.T
        distinct, owner = np.unique(price, return_inverse=True)
        prices = form.columns["x"][distinct]
        members = sparse.csr_array((np.ones(len(owner)), (owner, inner_row)), (len(distinct), len(program.row_scale)))
        in_units = scaled(members, form.objective_scale / form.unit[prices], program.row_scale * program.row_weight)
        by_side = in_units[:, self.rows.owner].tocoo()
        row, zeros = np.arange(len(distinct)), np.zeros(len(distinct))
        multipliers = by_side.row, self.rows.multiplier[by_side.col], -by_side.data
        form.add_rows("price", zeros, zeros, (row, prices, 1.0), multipliers)

    def duals(self, columns: Array) -> Array:
        """The inner rows' multipliers in a solution."""
        height = len(self.program.inner.row_lower)
        return self.form.objective_scale * np.bincount(self.rows.owner, columns[self.rows.multiplier], height)

    def from_plain(self, values: Array) -> Array:
        """A value for every column, given those of the plain ones. The others are 0."""
        columns = np.zeros(len(self.form.lower))
        columns[self.plain] = values
        return columns

    def columns_at(self, point: Point) -> Array:
        """The plain columns that stand for a follower's solution. The others are 0."""
        form = self.form
        columns = np.zeros(len(form.lower))
        columns[form.columns["x"]] = self._with_dependents(point) / form.unit[form.columns["x"]]
        columns[self.y] = point.y
        row_bodies, slacks = point.matrix @ point.y + point.inner.shift @ point.terms.t, []
        for sides, multipliers, bodies in (self.rows, point.duals, row_bodies), (self.bounds, point.reduced, point.y):
            # A multiplier belongs to the side that its sign allows. An equation has no slack.
            of_side = multipliers[sides.owner] / form.objective_scale
            columns[sides.multiplier] = np.where(sides.sign * of_side < 0, 0.0, of_side)
            slacks.append(np.maximum(sides.sign * (bodies[sides.owner] - sides.value), 0)[sides.sign != 0])
        columns[form.pairs[:, 0]] = np.concatenate(slacks)
        return columns

    def _with_dependents(self, point: Point) -> Array:
        """The point's x, with the copies and the prices that its y and multipliers give."""
        program, x = self.program, point.x.copy()
        copy, column = self._leader.copies.T
        x[copy] = (point.y * program.column_scale)[column]
        price, row = self._leader.prices.T
        x[price] = np.bincount(price, (point.duals * program.row_scale * program.row_weight)[row], len(x))[price]
        return x

    def tied(self) -> Formulation:
        """The form with strong duality too, which is redundant but tightens relaxations."""
        form, inner = self.form.copy("KKT form with strong duality"), self.program.inner
        column, term, cost = form.on_terms(inner.cost)
        paid = column, form.multiply(term, self.y[column]), cost / form.objective_scale
        side, term, shift = form.on_terms(inner.shift[self.rows.owner])
        shifted = side, form.multiply(term, self.rows.multiplier[side]), shift
        add_strong_duality(form, self.conditions, Partition.whole(inner), paid=paid, shifted=shifted)
        return form

    def without_pairs(self) -> Formulation | None:
        """The form with strong duality in place of the pairs. None unless each product's first factor is an integer."""
        form = self.tied()
        form.pairs = form.pairs[:0]
        return form if form.integer[form.products[:, 1]].all() else None

    def finished(self, form: Formulation, clock: Clock, *, pairs: bool = True) -> Formulation:
        """Bound the terms of a copy of the form, make its products linear where that is exact, and return it."""
        terms, ranges = form.columns["term"], self.ranges
        if self.has_curved_slopes:
            supply_bounds(form, self._slope_arguments, clock)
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
        """The terms t' = (1, plain columns, the nonlinear terms of x, the form's products), and the map from t' to all
        the form's columns.
        """
        form, count, n = self.form, len(self.plain), self.program.terms.n
        # The first n plain columns are x / unit.
        to_x = sparse.csr_array((form.unit[1 : n + 1], (np.arange(n), np.arange(n))), shape=(n, count))
        terms, to_t = substitute_terms(self.program.terms, np.zeros(n), to_x)
        products, first, second = form.products.T
        size = terms.size + len(products)
        # Each column after those of t is one entry of t'.
        position = np.zeros(len(form.lower), int)
        position[self.plain] = 1 + np.arange(count)
        position[products] = np.arange(terms.size, size)
        to_later = sparse.eye_array(size, format="csr")[position[len(form.unit) :]]
        link = sparse.vstack([widened(scaled(to_t, 1 / form.unit), size), to_later], format="csr")
        return terms.appended("product", link[first][:, : terms.size], link[second][:, : terms.size]), link


def _simplest(program: Program, clock: Clock) -> tuple[Program, Weights | None]:
    """The problem with an LP follower, and the weights of the identities that stand for its products, if they do."""
    products, convex = multiply_out(program), program.inner.curvature
    # In place of a few products, the identities would bring in a high power for each term that is not a square.
    simpler = products.expanded and (convex is None or convex.quadratic)
    weights = identity_weights(program.inner, products, clock) if simpler else None
    linear, slopes = with_slopes_as_costs(program)
    if weights is None:
        return pruned(linear), None
    reduced = without_products(linear, products, slopes, weights.of_column)
    if convex is not None and not is_concave_leader(reduced) and is_concave_leader(linear):
        return pruned(linear), None
    return reduced, weights


def _costs_in_use(program: Program, clock: Clock) -> float:
    """The least size of the costs that the follower pays, at a few x. Idle penalties must not scale the multipliers.

    It is infinite where all the costs are of one size.
    """
    least, outer = cost_in_use(program, None), program.outer
    if np.abs(program.inner.cost.data).max(initial=0.0) <= _SPREAD * least:
        return np.inf
    oracle, middle = Oracle(program.terms, program.inner, clock), first_guess(program)
    samples = (np.clip(middle + units * outer.unit, outer.lower, outer.upper) for units in (0, -2, 2))
    points = [point for x in samples if (point := oracle.at(x)).solved and (point.cost * point.y).any()]
    return min((cost_in_use(program, point) for point in points), default=least)
