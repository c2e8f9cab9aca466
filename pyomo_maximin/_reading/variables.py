"""The x and y that a model uses: their keys in a form, their domains and their bounds."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._reading.components import Components, Player
from pyomo_maximin._reading.constants import constant_value
from pyomo_maximin._reading.term_table import Form, TermTable, key_of_column

#: HiGHS takes a bound of this size as no bound, and so does everything here.
INFINITE = 1e20


class Variables:
    """Gives each variable a key when it is first met, and lists the x and the y."""

    def __init__(self, components: Components, table: TermTable) -> None:
        self._components, self._table = components, table
        #: Each x, under the number of its term.
        self.x: dict[int, Any] = {}
        #: Each y in the order of the columns, and its follower.
        self.y: list[Any] = []
        self.y_owners: list[Player] = []
        #: The key of each variable that has been met, by its id.
        self.keys: dict[int, int] = {}
        #: Whether each y is now read as an outer variable, its copy. See `start_copying_y`.
        self.copies_y = False
        self._in_columns: set[int] = set()

    def register(self, component: Any, variable: Any) -> int:
        """List a free variable that this component uses and that has no key yet. Returns its key."""
        owner = self._components.owner(variable)
        if owner is None:
            self._components.refuse_foreign(component, variable)
            raise ModelError(
                f"{component.name} uses {variable.name}, an inner variable of a game that is "
                "deactivated or outside the model being solved. Activate that block, or fix the variable."
            )
        is_inner = owner.block is not None
        if is_inner and id(variable) not in self._in_columns:
            self.y.append(variable)
            self.y_owners.append(owner)
        key = key_of_column(len(self.y) - 1) if is_inner and not self.copies_y else self.add_x(variable)
        self.keys[id(variable)] = key
        return key

    def add_x(self, variable: Any) -> int:
        """List an outer variable, and return the number of its term."""
        number = self._table.variable()
        self.x[number] = variable
        return number

    def start_copying_y(self) -> None:
        """From now on read each y as an outer variable too, so that a leader may use it in any smooth function."""
        self.copies_y, self._in_columns = True, set(map(id, self.y))
        for variable in self.y:
            del self.keys[id(variable)]

    def x_in(self, terms: Iterable[int]) -> list[Any]:
        """The user's outer variables from which the terms with these numbers are computed."""
        return [self.x[number] for number in sorted(self._table.variables_in(terms)) if number in self.x]

    def affine_range(self, component: Any, form: Form) -> tuple[float, float]:
        """The least and greatest value of a form within the bounds of x. Both are infinite unless it is affine in x."""
        low = high = form.get(0, 0.0)
        for key, coefficient in form.items():
            if not key:
                continue
            if (variable := self.x.get(key)) is None:
                return -math.inf, math.inf
            lower = -math.inf if variable.lower is None else constant_value(component, variable.lower)
            upper = math.inf if variable.upper is None else constant_value(component, variable.upper)
            least, most = sorted((coefficient * lower, coefficient * upper))
            low, high = low + least, high + most
        return low, high


def is_integer(variable: Any) -> bool:
    """Whether a variable's domain is a run of integers. A domain that is not an interval either is refused."""
    if variable.is_continuous():
        return False
    first, _, step = variable.domain.get_interval()
    if not (step == 1 and variable.is_integer() and (first is None or first == int(first))):
        raise ModelError(
            f"{variable.name} has the domain {variable.domain}, which is neither an interval nor a run "
            "of integers. Use Reals, Integers or Binary, with bounds and constraints."
        )
    return True


def read_integrality(variables: list[Any]) -> Array:
    """Which of the variables are integers. Each domain is examined once, since most variables share a few."""
    by_domain: dict[int, bool] = {}
    for variable in variables:
        if id(variable.domain) not in by_domain:
            by_domain[id(variable.domain)] = is_integer(variable)
    if not any(by_domain.values()):
        return np.zeros(len(variables), bool)
    return np.array([by_domain[id(variable.domain)] for variable in variables], bool)


def read_bounds(variables: list[Any]) -> Bounds:
    """The variables' bounds, with those of their domains."""
    pairs = []
    for variable in variables:
        try:
            pairs.append(variable.bounds)
        except (TypeError, ValueError, ArithmeticError) as error:
            for side in variable.lower, variable.upper:
                if side is not None:
                    constant_value(variable, side)  # its error names the Param at fault
            raise ModelError(f"{variable.name} has an unusable bound: {error} Correct its data.") from None
    lower = np.array([-math.inf if low is None else low for low, _ in pairs], float)
    upper = np.array([math.inf if high is None else high for _, high in pairs], float)
    for k in np.flatnonzero(~((lower < INFINITE) & (upper > -INFINITE))):
        raise ModelError(f"{variables[k].name} has the bounds {pairs[k]}, which no number meets. Correct them.")
    return np.where(lower > -INFINITE, lower, -np.inf), np.where(upper < INFINITE, upper, np.inf)


def read_values(variables: list[Any]) -> Array:
    """The variables' present values, NaN where they have none."""
    return np.array([np.nan if variable.value is None else variable.value for variable in variables], float)
