"""The terms t(x) = (1, x, distinct nonlinear terms), evaluated and differentiated in batches.

Every datum of the problem is a linear map of t. A nonlinear term is a function or a power of one
linear combination u of earlier terms, or the product u v or the power u**v of two.
Terms of equal depth form a level, and a level is evaluated with a few array operations whatever its size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Matrix, Sparse, scaled
from pyomo_maximin._program.functions import FUNCTIONS

#: The operations that have a second argument, v.
BINARY = "product", "variable_power"

#: A Jacobian with at most so many places is held dense.
_DENSE_ENTRIES = 40_000

#: Stands in for an infinite slope, as of sqrt at 0, so that a step can still be chosen.
_STEEP = 1e4


@dataclass(frozen=True)
class Level:
    """The terms t[start:stop], whose arguments are u = first @ t[:start] and v = second @ t[:start]."""

    start: int
    stop: int
    first: Sparse
    second: Sparse
    exponents: Array
    #: Each is one of `BINARY`, "power" or the name of a function, with its part of the level.
    operations: tuple[tuple[str, slice], ...]

    def does(self, operation: str) -> Array:
        """Which of its terms have this operation."""
        chosen = np.zeros(self.stop - self.start, bool)
        for name, part in self.operations:
            chosen[part] = name == operation
        return chosen

    def only(self, kept: Array, first: Sparse, second: Sparse) -> "Level":
        """The terms in a mask, as the next level of another t. ``first`` and ``second`` map that t to all arguments."""
        start, ends = first.shape[1], np.append(0, np.cumsum(kept)).tolist()
        operations = tuple((name, slice(ends[part.start], ends[part.stop])) for name, part in self.operations)
        return Level(start, start + ends[-1], first[kept], second[kept], self.exponents[kept], operations)


@dataclass(frozen=True)
class Terms:
    """The definition of t(x) for n outer variables."""

    n: int
    levels: tuple[Level, ...]

    @property
    def size(self) -> int:
        """The length of t."""
        return self.levels[-1].stop if self.levels else self.n + 1

    @property
    def small(self) -> bool:
        """Whether derivatives are held as dense arrays."""
        return self.size * self.n <= _DENSE_ENTRIES

    def appended(
        self, operation: str, first: Sparse, second: Sparse | None = None, exponents: Array | None = None
    ) -> "Terms":
        """These terms and a level of further ones, with an argument in each row of ``first`` and of ``second``."""
        count, start = first.shape[0], self.size
        if not count:
            return self
        level = Level(
            start,
            start + count,
            first=widened(first, start),
            second=sparse.csr_array((count, start)) if second is None else widened(second, start),
            exponents=np.zeros(count) if exponents is None else exponents,
            operations=((operation, slice(0, count)),),
        )
        return Terms(self.n, (*self.levels, level))

    def at(self, x: Array) -> "TermValues":
        """Evaluate. A term that is undefined at x is NaN or infinite."""
        return TermValues(self, x)

    def at_many(self, x: Array) -> Array:
        """t at each row of x, without derivatives. A term that is undefined is NaN or infinite."""
        t = np.empty((self.size, len(x)))
        t[0], t[1 : self.n + 1] = 1.0, x.T
        with np.errstate(all="ignore"):
            for level in self.levels:
                u, v, values = level.first @ t[: level.start], level.second @ t[: level.start], t[level.start :]
                for operation, part in level.operations:
                    if operation in FUNCTIONS:
                        values[part] = FUNCTIONS[operation][0](u[part])
                    elif operation == "product":
                        values[part] = u[part] * v[part]
                    else:
                        values[part] = u[part] ** (level.exponents[part, None] if operation == "power" else v[part])
        return t.T

    def degrees(self, chosen: Array) -> Array:
        """For each term, 0 if it does not change with the chosen x, 1 if it is affine in them, and otherwise 2."""
        degree = np.zeros(self.size)
        degree[1 : self.n + 1] = chosen
        for level in self.levels:
            earlier = degree[: level.start]
            u, v = (_highest_degrees(argument, earlier) for argument in (level.first, level.second))
            degree[level.start : level.stop] = np.minimum(np.where(level.does("product"), u + v, 2 * (u + v)), 2)
        return degree

    def symbolic(self, x: Sequence[Any], apply: Callable[[int, str, Any, Any], Any]) -> list[Any]:
        """t as expressions in a modelling library's variables.

        ``apply(k, operation, u, v)`` builds term k. The v of a "power" is its exponent, and a function has none.
        """
        t: list[Any] = [1.0, *x]
        for level in self.levels:
            for operation, part in level.operations:
                for k in range(part.start, part.stop):
                    exponent = float(level.exponents[k])
                    v = int(exponent) if exponent.is_integer() else exponent
                    if operation in BINARY:
                        v = combination(level.second, k, t)
                    t.append(apply(len(t), operation, combination(level.first, k, t), v))
        return t


def _highest_degrees(matrix: Sparse, degree: Array) -> Array:
    """For each row of ``matrix @ t``, the highest degree among its terms, which is 0, 1 or 2."""
    magnitudes = abs(matrix)
    return 1.0 * (magnitudes @ (degree > 0) > 0) + (magnitudes @ (degree > 1) > 0)


def widened(matrix: Sparse, size: int) -> Sparse:
    """A map from t as one from a t to which terms have been appended, in CSR form."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.resize((matrix.shape[0], size))
    return matrix


def rows_using(matrix: Sparse, terms: Terms, chosen: Array) -> Array:
    """Which rows of ``matrix @ t`` change with the chosen x."""
    return abs(matrix) @ terms.degrees(chosen) > 0


def combination(matrix: Sparse, row: int, items: Sequence[Any]) -> Any:
    """One row of a CSR matrix times a list of symbolic items."""
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    pairs = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
    return sum(coefficient * items[k] for coefficient, k in pairs)


class TermValues:
    """t and its derivatives at one x."""

    def __init__(self, terms: Terms, x: Array) -> None:
        self.terms = terms
        self.t = t = np.empty(terms.size)
        t[0], t[1 : terms.n + 1] = 1.0, x
        #: Whether some term has a value but no derivative here.
        self.singular = False
        self._partials: list[Array] = []  # per level: d/du, d/dv, d2/du2, d2/dudv, d2/dv2
        with np.errstate(all="ignore"):
            for level in terms.levels:
                self._partials.append(self._evaluate(level))
        self.defined = bool(np.isfinite(t).all())

    def _evaluate(self, level: Level) -> Array:
        """Fill in a level's values, and return their partial derivatives."""
        earlier, values = self.t[: level.start], self.t[level.start : level.stop]
        arguments = level.first @ earlier
        partials = du, dv, duu, duv, dvv = np.zeros((5, len(arguments)))
        for operation, part in level.operations:
            u = arguments[part]
            if operation == "product":
                v = (level.second @ earlier)[part]
                values[part], du[part], dv[part], duv[part] = u * v, v, u, 1.0
            elif operation == "variable_power":
                v = (level.second @ earlier)[part]
                values[part] = f = u**v
                log = np.log(np.where(u > 0, u, 1.0))  # elsewhere the power has no derivative in v, or it is 0
                du[part], duu[part] = v * u ** (v - 1), v * (v - 1) * u ** (v - 2)
                dv[part], duv[part], dvv[part] = f * log, u ** (v - 1) * (1 + v * log), f * log**2
            elif operation == "power":
                p = level.exponents[part]
                values[part], du[part], duu[part] = u**p, p * u ** (p - 1), p * (p - 1) * u ** (p - 2)
            else:
                function, slope, bend = FUNCTIONS[operation]
                values[part] = f = function(u)
                du[part], duu[part] = slope(u, f), bend(u, f)
        if not np.isfinite(partials).all():
            self.singular = True
            du[:] = np.nan_to_num(du, posinf=_STEEP, neginf=-_STEEP)
            partials[~np.isfinite(partials)] = 0.0
        return partials

    @cached_property
    def _derivatives(self) -> tuple[Matrix, list[tuple[Matrix, Matrix]]]:
        """The Jacobian of t, and those of each level's u and v."""
        n, small = self.terms.n, self.terms.small
        jacobian = np.eye(n + 1, n, -1) if small else sparse.eye_array(n + 1, n, k=-1, format="csr")
        arguments = []
        for level, (du, dv, *_) in zip(self.terms.levels, self._partials, strict=True):
            u, v = level.first @ jacobian, level.second @ jacobian
            arguments.append((u, v))
            parts = [jacobian, scaled(u, du) + scaled(v, dv)]
            jacobian = np.vstack(parts) if small else sparse.vstack(parts, format="csr")
        return jacobian, arguments

    @property
    def jacobian(self) -> Matrix:
        """dt/dx."""
        return self._derivatives[0]

    def toward_definition(self) -> Array:
        """A step in x that brings the arguments of undefined terms toward values that suit them."""
        with np.errstate(all="ignore"):
            for level, (slopes, _) in zip(self.terms.levels, self._derivatives[1], strict=True):
                if not (broken := np.flatnonzero(~np.isfinite(self.t[level.start : level.stop]))).size:
                    continue
                safe = np.full(level.stop - level.start, 0.5)  # within the domain of every function but acosh
                for operation, part in level.operations:
                    safe[part] += operation == "acosh"
                gap, slopes = (safe - level.first @ self.t[: level.start])[broken], slopes[broken]
                weights = np.nan_to_num(gap / (slopes * slopes).sum(axis=1), posinf=0.0, neginf=0.0)
                return np.nan_to_num(weights @ slopes / np.maximum((slopes != 0).sum(axis=0), 1))
        return np.zeros(self.terms.n)

    def gradient(self, weights: Array) -> Array:
        """The gradient of weights @ t."""
        return weights @ self.jacobian

    def hessian(self, weights: Array) -> Matrix:
        """The Hessian of weights @ t, by one reverse sweep.

        With U and V the gradients of a term's arguments, it adds ``f_uu U'U + f_uv (U'V + V'U) + f_vv V'V`` times its
        adjoint: its own weight, and what later terms pass on to it.
        """
        n = self.terms.n
        half = np.zeros((n, n)) if self.terms.small else sparse.csr_array((n, n))
        adjoint = weights.copy()
        sweep = zip(self.terms.levels, self._partials, self._derivatives[1], strict=True)
        for level, (du, dv, duu, duv, dvv), (u, v) in reversed(list(sweep)):
            weight = adjoint[level.start : level.stop]
            half = half + u.T @ (scaled(u, 0.5 * weight * duu) + scaled(v, weight * duv))
            if dvv.any():
                half = half + v.T @ scaled(v, 0.5 * weight * dvv)
            if level is not self.terms.levels[0]:
                adjoint[: level.start] += (weight * du) @ level.first + (weight * dv) @ level.second
        return half + half.T
