"""Cutting planes from an integer follower's replies: the cuts of `integer/replies.py`, in `integer/rounds.py`'s loop.

The cuts are valid if
1. each free x in the inner rows is an integer with bounds, so that it can be written in binary digits, and
2. a reply's cost has a lower bound on X, wherever some x can make that reply infeasible.

Any x may enter the costs.
"""

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Work, serves, solve_seconds
from pyomo_maximin._errors import ModelError
from pyomo_maximin._local.geometry.relaxation import EMPTY
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.recourse import continuous_rows
from pyomo_maximin._program.substitution import in_binaries
from pyomo_maximin._proofs.integer.packing import packing_of
from pyomo_maximin._proofs.integer.replies import Replies, x_in_rows
from pyomo_maximin._proofs.integer.rounds import alternate

#: The expected inner solves for each x.
_ROUNDS_PER_X = 10


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to an integer follower, unless a continuous x enters its rows."""
    program = keeper.program
    if continuous_rows(program).any():
        return None
    seconds = _ROUNDS_PER_X * program.terms.n * solve_seconds(program.inner)
    return Plan("cutting planes from the follower's replies", _work(keeper), seconds)


def _work(keeper: Keeper) -> Work:
    program, clock = keeper.program, keeper.run.clock
    if keeper.shared(packing_of):
        yield LAST  # branch and cut uses the same planes in one tree
    box = tight_box(program, clock)
    chosen = x_in_rows(program) & program.outer.integer
    if (endless := chosen & np.isinf(box[1] - box[0])).any():
        yield LAST  # another way to prove may need no bounds
        name = program.outer.names[endless.argmax()]
        raise ModelError(f"{name} enters the rows of an integer follower, but has no bounds. Give it some.")
    if (box[0] > box[1]).any():
        keeper.end(EMPTY)
        return
    change = in_binaries(program, box, chosen)
    yield from alternate(keeper, change, Replies(change.program, clock))
