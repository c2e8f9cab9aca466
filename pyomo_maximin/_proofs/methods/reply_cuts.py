"""Cutting planes from an integer follower's replies, for x in the costs and bounded integer x in the rows."""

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
from pyomo_maximin._proofs.integer.replies import Replies, entering_rows
from pyomo_maximin._proofs.integer.rounds import alternate


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to an integer follower, unless a continuous x enters its rows."""
    program = keeper.program
    if program.inner.integer is None or continuous_rows(program).any():
        return None
    seconds = 10 * program.terms.n * solve_seconds(program.inner)
    return Plan("cutting planes from the follower's replies", _work(keeper), seconds)


def _work(keeper: Keeper) -> Work:
    program, clock = keeper.program, keeper.run.clock
    if keeper.shared(packing_of):
        yield LAST  # branch and cut uses the same planes in one tree
    box, chosen = tight_box(program, clock), entering_rows(program) & program.outer.integer
    for k in np.flatnonzero(chosen & np.isinf(box[1] - box[0])):
        yield LAST  # another way to prove may need no bounds
        raise ModelError(
            f"{program.outer.names[k]} enters the rows of an integer follower, but has no bounds. Give it some."
        )
    if (box[0] > box[1]).any():
        keeper.end(EMPTY)
        return
    change = in_binaries(program, box, chosen)
    yield from alternate(keeper, change, Replies(change.program, clock))
