"""What cannot be done for a follower with integer variables."""

from collections.abc import Iterator
from contextlib import contextmanager
from textwrap import shorten
from typing import Any

import numpy as np
from pyomo.core import Constraint
from scipy import sparse

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.recourse import NoMaximum, continuous_rows, in_sides_alone, jumping_rows, pushed_to_bounds
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._reading.model import Reading

#: The most characters of one side of a row that a message shows.
_LONGEST_SIDE = 160


def first_integer(reading: Reading) -> str | None:
    """The opening of a sentence that names an integer y, or None if there is none."""
    if (integer := reading.program.inner.integer) is None:
        return None
    variable = reading.y[int(integer.argmax())]
    return f"{variable.name} is an inner variable with the domain {variable.domain}"


def require_multipliers(reading: Reading, purpose: str) -> None:
    """Refuse an integer follower, which has no multipliers."""
    if opening := first_integer(reading):
        raise ModelError(f"{opening}, so the inner problem has no multipliers. {purpose}")


def refuse_jumps(reading: Reading) -> None:
    """Refuse continuous x in an integer follower's rows that have no price, unless x enters the sides alone."""
    if first_integer(reading):
        program = pushed_to_bounds(reading.program)
        if jumping_rows(program).any() and not in_sides_alone(program):
            raise ModelError(_way_out(reading, program, "The inner value can then jump, and may have no maximum."))


@contextmanager
def explaining_jumps(reading: Reading) -> Iterator[None]:
    """Name the row and the way out, if a search finds that the worst case lies at a jump."""
    try:
        yield
    except NoMaximum as error:
        if not jumping_rows(reading.program).any():
            raise
        raise ModelError(_way_out(reading, reading.program, str(error))) from None


def _way_out(reading: Reading, program: Program, trouble: str) -> str:
    outer, inner = program.outer, program.inner
    jumping, continuous = jumping_rows(program), continuous_rows(program)
    hard = int(np.argmax(jumping * (1 + continuous)))
    i = hard if continuous[hard] else int(continuous.argmax())
    used = sparse.vstack([inner.shift[[i]], inner.entries[inner.entry_row == i]], format="csr")
    loose = outer.free & ~outer.integer & (True if outer.first_stage is None else ~outer.first_stage)
    every = np.arange(len(loose))
    name = next(outer.names[k] for k in every[loose] if rows_using(used, program.terms, every == k).any())
    entered, missed = reading.source_of_row(i), reading.source_of_row(hard)
    others = len({id(reading.rows[k]) for k in np.flatnonzero(jumping[: len(reading.rows)])} - {id(missed)})
    return (
        f"{first_integer(reading)}, and the continuous {name} enters {entered.name}. {trouble} "
        f"Make {name} an integer, in steps as fine as you need, or let {missed.name} be missed at a price, with a "
        f"continuous slack that has no upper bound{with_slack(missed)}"
        + (f" Do the same for the {others} other row{'s' * (others > 1)} that x enters." if others else "")
    )


def with_slack(row: Any) -> str:
    """The row as it would be written with its slacks."""
    if row.ctype is not Constraint:
        return "."
    sides = [shorten(str(side), _LONGEST_SIDE, placeholder=" ...") for side in row.expr.args]
    if row.equality or len(sides) == 3:
        sides[-2] += " + short - excess"
        written, names = (" == " if len(sides) == 2 else " <= ").join(sides), ["short", "excess"]
    else:
        written, names = f"{sides[0]} <= {sides[1]} + short", ["short"]
    declared = " and ".join(f"`{name} = Var(bounds=(0, None))`" for name in names)
    return (
        f": declare {declared} under the inner block, write the row as `{written}`, "
        f"and charge for {' and '.join(names)} in the inner objective."
    )
