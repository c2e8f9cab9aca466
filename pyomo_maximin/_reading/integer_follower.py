"""Refuse what cannot be done for a follower with integer variables.

Such a follower has no multipliers. And where a continuous x enters its rows, a reply can become feasible or infeasible
all at once as x passes a threshold. The outer player may then want to come as close to it as it can without reaching
it, so that there is no optimum. A row that a continuous slack can always meet, at a price, does not jump.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from textwrap import shorten
from typing import Any

import numpy as np
from pyomo.core import Constraint
from scipy import sparse

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.recourse import (
    NoMaximum,
    continuous_rows,
    in_sides_alone,
    jumping_rows,
    pushed_to_bounds,
    unprotected_sides,
)
from pyomo_maximin._reading.model import Reading
from pyomo_maximin._reading.refusals import first_used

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
    """Refuse a continuous x that can make an integer follower's reply jump.

    A game is let through if x enters the sides alone, since its search can tell whether the worst case is attained.
    """
    program = reading.program
    if not first_integer(reading):
        return
    if program.leader is None:
        program = pushed_to_bounds(program)
        if jumping_rows(program).any() and not in_sides_alone(program):
            raise _jump_in_game(reading, program, "The inner value can then jump, and may have no maximum.")
    elif (entered := continuous_rows(program)).any():
        lower, upper = unprotected_sides(program.inner)
        trouble = "The follower's reply can then jump, and the leader may have no optimum."
        for i in np.flatnonzero(entered & (np.isfinite(lower) | np.isfinite(upper))):
            raise ModelError(_way_out(reading, program, trouble, entered=int(i), hard=int(i)))


@contextmanager
def explaining_jumps(reading: Reading) -> Iterator[None]:
    """Name the row and the way out, if a search finds that the worst case lies at a jump."""
    try:
        yield
    except NoMaximum as error:
        if not jumping_rows(reading.program).any():
            raise
        raise _jump_in_game(reading, reading.program, str(error)) from None


def _jump_in_game(reading: Reading, program: Program, trouble: str) -> ModelError:
    """The error that names a row that can jump: if possible, one that a continuous x enters."""
    jumping, continuous = jumping_rows(program), continuous_rows(program)
    if (both := jumping & continuous).any():
        hard = entered = int(both.argmax())
    else:
        hard, entered = int(jumping.argmax()), int(continuous.argmax())
    message = _way_out(reading, program, trouble, entered=entered, hard=hard)
    constraints = {id(reading.rows[i]) for i in np.flatnonzero(jumping[: len(reading.rows)])}
    if others := len(constraints - {id(reading.source_of_row(hard))}):
        message += f" Do the same for the {others} other row{'s' * (others > 1)} that x enters."
    return ModelError(message)


def _way_out(reading: Reading, program: Program, trouble: str, *, entered: int, hard: int) -> str:
    """The message for a continuous x in the row ``entered``, where the row ``hard`` has no slack."""
    outer, inner = program.outer, program.inner
    data = sparse.vstack([inner.shift[[entered]], inner.entries[inner.entry_row == entered]], format="csr")
    continuous = outer.free & ~outer.integer & (True if outer.first_stage is None else ~outer.first_stage)
    name, row = outer.names[first_used(data, program.terms, continuous)], reading.source_of_row(hard)
    return (
        f"{first_integer(reading)}, and the continuous {name} enters {reading.source_of_row(entered).name}. {trouble} "
        f"Make {name} an integer, in steps as fine as you need, or let {row.name} be missed at a price, with a "
        f"continuous slack that has no upper bound{_with_slack(row)}"
    )


def _with_slack(row: Any) -> str:
    """The end of a sentence that shows the row as it would be written with its slacks."""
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
