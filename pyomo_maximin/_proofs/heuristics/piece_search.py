"""Incumbents from local search over the pieces, from the user's start and then from others."""

from pyomo_maximin._bilevel.ascent import improvements
from pyomo_maximin._bilevel.pieces import Pieces
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._local.geometry.starts import place, spread
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.leader_forms import heed_rays, pieces_of
from pyomo_maximin._proofs.screening.candidates import candidates_of
from pyomo_maximin._run.history import Step

_STARTS = 20
#: With more pairs it has an LP of its own, whose basis the other plugins cannot spoil between its steps.
_MANY_PAIRS = 1000


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to every bilevel problem whose follower is continuous."""
    return Plan("local search", _work(keeper))


def _work(keeper: Keeper) -> Work:
    program, clock = keeper.program, keeper.run.clock
    shared = pieces_of(keeper)
    pieces = Pieces(program, keeper.run) if len(shared.kkt.form.pairs) > _MANY_PAIRS else shared
    for start in spread(program, _STARTS, 0, clock):
        for point in improvements(pieces, place(program, start, clock)):
            if point is not None and point.value > keeper.threshold:
                keeper.accept(Step(point, note="local search"))
            shared.unbounded |= pieces.unbounded
            heed_rays(keeper)
            yield None
        if keeper.best is not None and keeper.shared(candidates_of) is not None:
            return  # with only integers to choose, the beam search does more in the time
