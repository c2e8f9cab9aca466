"""Atoms: the parts of an expression that are not linear in y, or not smooth in x.

An atom stands in a form as if it were one more y, so that it can be added, and multiplied by terms in x. Equal atoms
get equal keys. Nothing here depends on convexity: every rewriting is an identity. `convex_costs` and `extremes` later
replace the atoms, or refuse them.
"""

import math
from typing import Any, NamedTuple

from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._reading.term_table import (
    STRIDE,
    Form,
    TermTable,
    add_form,
    by_column,
    column_of_key,
    has_column,
    negated,
    without_zeros,
)

#: The keys of atoms begin here, beyond those of any y.
FIRST_ATOM = 2**30 * STRIDE


class Atom(NamedTuple):
    """A "power", "exp", "log" or "entropy" (u log u) of one form, the "max" of several, or a "product" of two y."""

    name: str
    arguments: tuple[Form, ...]
    exponent: float
    #: For errors: the expression in which it was first met.
    node: Any


class Atoms:
    """Makes atoms, and multiplies forms that hold them where the result is a sum of atoms again."""

    def __init__(self, table: TermTable) -> None:
        self._table = table
        self.known: dict[int, Atom] = {}
        self._keys: dict[Any, int] = {}

    def held(self, form: Form) -> dict[int, Form]:
        """The key of each atom in a form, with its coefficient."""
        return by_column({key: value for key, value in form.items() if key >= FIRST_ATOM and value})

    def leaves(self, form: Form) -> set[int]:
        """The keys in a form, where each atom is replaced by its coefficient's terms and the keys in its arguments."""
        keys, waiting, seen = set(), [form], set()
        while waiting:
            for key in without_zeros(waiting.pop()):
                keys.add(key if key < FIRST_ATOM else key % STRIDE)
                if key >= FIRST_ATOM and (atom := key - key % STRIDE) not in seen:
                    seen.add(atom)
                    waiting += self.known[atom].arguments
        return keys

    def columns(self, form: Form) -> list[int]:
        """The numbers of the y that a form holds, in atoms too."""
        return sorted({column_of_key(key) for key in self.leaves(form) if key >= STRIDE})

    def terms(self, form: Form) -> set[int]:
        """The numbers of the terms in x that a form holds, in atoms too."""
        return {key % STRIDE for key in self.leaves(form)}

    def without_y(self, form: Form) -> Form:
        """The part of a form that holds no y, in atoms or outside them."""

        def holds_y(key: int) -> bool:
            if key < FIRST_ATOM:
                return key >= STRIDE
            return any(holds_y(inner) for u in self.known[key - key % STRIDE].arguments for inner in u)

        return {key: value for key, value in form.items() if key < STRIDE or (key >= FIRST_ATOM and not holds_y(key))}

    def maximum(self, pieces: list[Form], node: Any) -> Form:
        """The greatest of several forms."""
        return {self._key("max", sorted(pieces, key=lambda piece: sorted(piece.items())), 0.0, node): 1.0}

    def function(self, name: str, argument: Form, node: Any) -> Form | None:
        """A function of a form, or None if it is neither convex nor concave."""
        if name == "exp":
            return {self._key("exp", [argument], 0.0, node): 1.0}
        if name == "cosh":
            return {self._key("exp", [side], 0.0, node): 0.5 for side in (argument, negated(argument))}
        if name not in ("log", "log10"):
            return None
        # log(c u) = log(u) + log(c), so that log(2 y) and log(y) share an atom.
        size = abs(_first_coefficient(argument))
        log_of_base = math.log(10) if name == "log10" else 1.0
        key = self._key("log", [_divided(argument, size)], 0.0, node)
        return {key: 1 / log_of_base, 0: math.log(size) / log_of_base}

    def power(self, base: Form, exponent: float, node: Any) -> Form:
        """A form to a constant power.

        The base's first coefficient is taken out, so that 2 y and y share atoms. Its sign stays in the base unless
        the exponent is whole.
        """
        if exponent in (0, 1):
            return dict(base) if exponent else {0: 1.0}
        if not has_column(base):  # as in abs(x)**2, which is smooth
            return {self._table.function("power", base, exponent): 1.0}
        size = _first_coefficient(base) if _is_whole(exponent) else abs(_first_coefficient(base))
        base, factor = _divided(base, size), math.pow(size, exponent)
        key = min(base)
        if len(base) == 1 and _is_whole(exponent) and (term := key % STRIDE):  # (t y)**p = t**p y**p
            form: Form = {}
            weight = {self._table.function("power", {term: 1.0}, exponent): 1.0}
            self._table.multiply(weight, self.power({key - term: 1.0}, exponent, node), factor, form)
            return form
        if base == {key: 1.0} and key in self.known and (merged := self._power_of_atom(key, exponent, node)):
            return _divided(merged, 1 / factor)
        return {self._key("power", [base], exponent, node): factor}

    def _power_of_atom(self, key: int, p: float, node: Any) -> Form | None:
        """An atom to the power p, as a power of that atom's argument u. None if the two would differ for some u < 0.

        (u**a)**p = u**(a p) if a and p are both whole, so that both sides take any u, or if neither a nor a p is, so
        that both need u >= 0. And abs(u)**p = u**p if p is even.
        """
        atom = self.known[key]
        u, a = atom.arguments[0], atom.exponent
        if atom.name == "power" and (_is_whole(p) if _is_whole(a) else not _is_whole(a * p)):
            return self.power(u, a * p, node)
        return self.power(u, p, node) if is_abs(atom) and p % 2 == 0 else None

    def multiply(self, left: Form, right: Form, node: Any) -> Form | None:
        """The product of two forms that both hold a y or an atom, or None if it is no sum of atoms.

        Each form is an affine part plus atoms, so the product has four parts.
        """
        form: Form = {}
        affine_left, affine_right = without_atoms(left), without_atoms(right)
        if has_column(affine_left) and has_column(affine_right) and (ratio := _ratio(affine_left, affine_right)):
            add_form(self.power(affine_right, 2.0, node), ratio, form)
        else:
            self.multiply_out(affine_left, affine_right, 1.0, form, node)
        for with_atoms, affine in (left, affine_right), (right, affine_left):
            for key, weight in self.held(with_atoms).items():
                if (part := self._times_affine(key, affine, node)) is None:
                    return None
                self._table.multiply(weight, part, 1.0, form)
        for first, first_weight in self.held(left).items():
            for second, second_weight in self.held(right).items():
                if (both := self._times_atom(first, second, node)) is None:
                    return None
                weighted: Form = {}
                self._table.multiply(first_weight, both, 1.0, weighted)
                self._table.multiply(second_weight, weighted, 1.0, form)
        return form

    def multiply_out(self, left: Form, right: Form, scale: float, form: Form, node: Any) -> None:
        """Add ``scale * left * right`` to a form, with an atom for each pair of y. Neither factor holds an atom."""
        firsts, seconds = by_column(left), by_column(right)
        self._table.multiply(firsts.pop(0, {}), right, scale, form)
        constant = seconds.pop(0, {})
        for i, coefficient in firsts.items():
            row = {i + term: value for term, value in constant.items()}
            for j, other in seconds.items():
                key = self._pair(min(i, j), max(i, j), node)
                row.update((key + term, value) for term, value in other.items())
            self._table.multiply(coefficient, row, scale, form)

    def _pair(self, i: int, j: int, node: Any) -> int:
        """The key of the product of the two y with these keys."""
        if (i, j) not in self._keys:
            parts = ("power", [{i: 1.0}], 2.0) if i == j else ("product", [{i: 1.0}, {j: 1.0}], 0.0)
            self._keys[i, j] = self._key(*parts, node)
        return self._keys[i, j]

    def _times_atom(self, first: int, second: int, node: Any) -> Form | None:
        """The product of two atoms, if they are the same maximum or powers of the same form."""
        a, b = self.known[first], self.known[second]
        if first == second and a.name == "max":
            return self.power({first: 1.0}, 2.0, node)
        if a.name == b.name == "power" and a.arguments == b.arguments and _is_whole(a.exponent):
            return self.power(a.arguments[0], a.exponent + b.exponent, node)
        return None

    def _times_affine(self, key: int, affine: Form, node: Any) -> Form | None:
        """The product of an atom f(u) and a form without atoms, or None if it is no sum of atoms.

        The form must be a u + b, with a and b free of y. The product is then a u f(u) + b f(u), and u f(u) is an atom
        if f is a power or log.
        """
        atom, form, b = self.known[key], Form(), affine
        if has_column(affine):
            u = atom.arguments[0]
            if atom.name not in ("power", "log") or (parts := self._as_multiple(affine, u)) is None:
                return None
            a, b = parts
            if atom.name == "log":
                self._table.multiply(a, {self._key("entropy", [u], 0.0, node): 1.0}, 1.0, form)
            else:
                self._table.multiply(a, self.power(u, atom.exponent + 1, node), 1.0, form)
        self._table.multiply(b, {key: 1.0}, 1.0, form)
        return form

    def _as_multiple(self, affine: Form, u: Form) -> tuple[Form, Form] | None:
        """Forms a and b in x such that ``affine = a u + b``, or None. The first y in u decides a."""
        first = min(key for key in u if key >= STRIDE)
        if first % STRIDE or first >= FIRST_ATOM:
            return None
        a, rest = _divided(by_column(affine).get(first, {}), u[first]), dict(affine)
        self._table.multiply(a, u, -1.0, rest)
        b = {key: value for key, value in rest.items() if abs(value) > ROUNDING * abs(affine.get(key, 0.0))}
        return None if has_column(b) else (a, b)

    def _key(self, name: str, arguments: list[Form], exponent: float, node: Any) -> int:
        """The key of the atom so defined, which is new unless an equal atom has one."""
        definition = name, exponent, *(tuple(sorted(argument.items())) for argument in arguments)
        if definition not in self._keys:
            key = self._keys[definition] = FIRST_ATOM + STRIDE * len(self.known)
            self.known[key] = Atom(name, tuple(arguments), exponent, node)
        return self._keys[definition]


def is_abs(atom: Atom) -> bool:
    """Whether an atom is the greater of a form and its negative."""
    return atom.name == "max" and len(atom.arguments) == 2 and atom.arguments[0] == negated(atom.arguments[1])


def has_atom(form: Form) -> bool:
    """Whether a form has the key of an atom."""
    return max(form, default=0) >= FIRST_ATOM


def without_atoms(form: Form) -> Form:
    """The part of a form that is linear in y and smooth in x."""
    return {key: value for key, value in form.items() if key < FIRST_ATOM}


def _is_whole(exponent: float) -> bool:
    return exponent % 1 == 0


def _first_coefficient(form: Form) -> float:
    """The coefficient of the first y or atom."""
    return form[min(key for key in form if key >= STRIDE)]


def _divided(form: Form, divisor: float) -> Form:
    return {key: value / divisor for key, value in form.items()}


def _ratio(left: Form, right: Form) -> float:
    """The number c such that ``left = c * right``, or 0 if there is none."""
    ratio = _first_coefficient(left) / _first_coefficient(right) if left.keys() == right.keys() else 0.0
    return ratio if ratio and all(math.isclose(left[k], ratio * right[k], rel_tol=ROUNDING) for k in left) else 0.0
