"""The bilevel problem as one: the leader's objective and rows, over the follower's optimality conditions."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.revenue import identity_weights, multiply_out, without_products
from pyomo_maximin._engines.formulation import Entries, Formulation
from pyomo_maximin._program.arrays import Array, Bounds, scaled
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Inner, Outer, Program
from pyomo_maximin._program.substitution import substitute_terms, without_constants
from pyomo_maximin._program.terms import Level, Terms
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import add_optimality, outer_form
from pyomo_maximin._single_level.forms import make_linear


class KKT:
    """The form, with its pairs and products as they are, and where each part of a solution stands in it.

    Other forms of the problem only add columns to this one, so their solutions begin with one of its own.
    """

    def __init__(self, program: Program, clock: Clock, *, natural: bool = False) -> None:
        products = multiply_out(program)
        weights = identity_weights(program.inner, products, clock) if products.expanded.any() else None
        #: The problem, without the products that strong duality has made linear.
        self.program = program = program if weights is None else without_products(program, products)
        inner, leader = program.inner, program.leader
        assert leader is not None
        self.form = form = outer_form(program, natural=natural)
        form.name = "KKT form"
        self.y, self.rows, self.bounds = add_optimality(form, inner)
        scale, x = form.objective_scale, form.columns["x"]
        form.gain[: len(form.unit)] = leader.objective * form.unit / scale
        if weights is not None:
            form.gain[self.y] -= weights[0] * (inner.cost @ np.eye(1, program.terms.size)[0]) / scale
            for sides, weight in zip((self.bounds, self.rows), weights, strict=True):
                form.gain[sides.multiplier] += weight[sides.owner] * sides.value

        k, j = leader.copies.T
        row, zeros = np.arange(len(k)), np.zeros(len(k))
        form.add_rows(
            "copy", zeros, zeros, (row, x[k], 1.0), (row, self.y[j], -program.column_scale[j] / form.unit[x[k]])
        )
        priced, row = np.unique(leader.prices[:, 0], return_inverse=True)
        chosen = sparse.csr_array((np.ones(len(row)), (row, leader.prices[:, 1])), (len(priced), len(inner.row_lower)))
        sums = scaled(chosen, scale / form.unit[x[priced]], program.row_scale * program.row_weight)[
            :, self.rows.owner
        ].tocoo()
        parts = (np.arange(len(priced)), x[priced], 1.0), (sums.row, self.rows.multiplier[sums.col], -sums.data)
        form.add_rows("price", np.zeros(len(priced)), np.zeros(len(priced)), *parts)
        #: The columns that are neither terms of x nor products: with x itself, they decide all the others.
        self.plain = np.setdiff1d(np.arange(1, len(form.lower)), np.append(form.columns["term"], form.products[:, 0]))
        self.ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values

    def duals(self, columns: Array) -> Array:
        """The inner rows' multipliers in a solution."""
        height = len(self.program.inner.row_lower)
        return self.form.objective_scale * np.bincount(self.rows.owner, columns[self.rows.multiplier], height)

    def columns_at(self, point: Point) -> Array:
        """The plain columns that stand for a follower's solution. The others are 0."""
        form, program, leader = self.form, self.program, self.program.leader
        assert leader is not None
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
        terms = form.columns["term"]
        form.lower[terms], form.upper[terms] = self.ranges[0][terms], self.ranges[1][terms]
        return make_linear(form, self.ranges, clock, pairs=pairs) if len(form.products) else form

    @cached_property
    def flat(self) -> Program:
        """The form without its pairs, as a smooth problem in the plain columns that any local method can climb."""
        form, count, n = self.form, len(self.plain), self.program.terms.n
        selection = sparse.csr_array((form.unit[1 : n + 1], (np.arange(n), np.arange(n))), shape=(n, count))
        terms, link = substitute_terms(self.program.terms, np.zeros(n), selection)
        product_columns, first, second = form.products.T
        others = self.plain[n:]
        position = np.zeros(len(form.lower), int)
        position[others], position[product_columns] = 1 + np.arange(n, count), terms.size + np.arange(len(first))
        rest = np.arange(len(form.unit), len(form.lower))
        link = scaled(link, 1 / form.unit)
        link.resize((link.shape[0], terms.size + len(first)))
        link = sparse.vstack(
            [
                link,
                sparse.csr_array(
                    (np.ones(len(rest)), (np.arange(len(rest)), position[rest])), (len(rest), link.shape[1])
                ),
            ],
            "csr",
        )
        if len(first):
            factors = link[first][:, : terms.size], link[second][:, : terms.size]
            level = Level(
                terms.size, link.shape[1], *factors, np.zeros(len(first)), (("product", slice(0, len(first))),)
            )
            terms = Terms(count, (*terms.levels, level))
        matrix, (low, high) = form.stacked()
        lower, upper, none, no_rows = (
            form.lower[self.plain],
            form.upper[self.plain],
            np.zeros(0),
            sparse.csr_array((0, terms.size)),
        )
        rows, low, high = without_constants(matrix @ link, low, high)
        outer = Outer(
            ("",) * count,
            lower,
            upper,
            np.zeros(count, bool),
            np.full(count, np.nan),
            np.ones(count),
            rows,
            low,
            high,
            ("",) * len(low),
        )
        inner = Inner(
            form.objective_scale * form.gain @ link,
            no_rows,
            none,
            none,
            none.astype(int),
            none.astype(int),
            no_rows,
            no_rows,
            none,
            none,
        )
        return Program(terms, outer, inner, 1.0, none, none, none)
