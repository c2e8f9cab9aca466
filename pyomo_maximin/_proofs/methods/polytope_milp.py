"""Where Phi is convex and X is any polytope, search its vertices by a MILP on HiGHS.

`vertex_form` is that MILP. Its conditions: x is continuous and enters only the right-hand sides, every datum is affine
in x, X is bounded, and some optimal multipliers lie within known bounds.

The MILP overrates an x with no feasible y. Such a vertex leaves a cut on X, and the MILP is solved again.
"""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Work, announce, heed_limits, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.mip import engine_for, grow_milp
from pyomo_maximin._engines.report import Request
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.substitution import Substitution
from pyomo_maximin._program.tolerances import HIGHS, TIGHT
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._proofs.polytopes.auxiliaries import plain_polytope
from pyomo_maximin._proofs.polytopes.budgets import in_vertices
from pyomo_maximin._proofs.reformulations import SCALE_FALL
from pyomo_maximin._single_level.forms import Forms
from pyomo_maximin._single_level.vertex_form import vertex_form

_PROVED = "Phi is convex, and the inner LP's value meets the MILP's bound on the vertices."


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where continuous x enter only the right-hand sides, linearly, and the multipliers have bounds."""
    change = keeper.shared(plain_polytope)
    if change is None or change.program.outer.integer.any() or not change.program.linear:
        return None
    description = "a MILP on the vertices of X: Phi is convex, because x is in the right-hand sides alone"
    return Plan(description, _work(keeper, change), 4 * milp_seconds(keeper.program))


def _work(keeper: Keeper, change: Substitution) -> Work:
    if keeper.shared(in_vertices):
        yield LAST  # binaries describe those vertices far better
    rounds = _Rounds(keeper, change)
    for tolerance in HIGHS, TIGHT:
        again = True
        while again and not keeper.stop:
            in_use = cost_in_use(keeper.program, keeper.best)
            if (form := (yield from rounds.build(in_use))) is None:
                return "the multipliers have no usable bounds"
            again = yield from rounds.solve(form, tolerance, in_use)
    return "its answer failed the check at every tolerance"


class _Rounds:
    """Builds and solves the MILP, and keeps the cuts from one round to the next."""

    def __init__(self, keeper: Keeper, change: Substitution) -> None:
        self._keeper, self._change, self._clock = keeper, change, keeper.run.clock
        self._domain = Domain(change.program, self._clock)
        self._cut_off: set[bytes] = set()

    def build(self, in_use: float) -> Generator[None, None, Formulation | None]:
        """The MILP over X and the cuts, on the scale of these costs. None if a multiplier has no usable bound."""
        keeper, program, domain = self._keeper, self._change.program, self._domain
        outer = replace(program.outer, rows=domain.rows, row_lower=domain.row_lower, row_upper=domain.row_upper)
        forms = Forms(replace(program, outer=outer), self._clock, keeper.dual_bound, in_use=in_use)
        yield from forms.tighten(keeper.best, enough=0.0)
        return None if forms.unbounded else vertex_form(forms.bilinear_dual(), self._clock)

    def solve(self, form: Formulation, tolerance: float, in_use: float) -> Generator[None, None, bool]:
        """Offer the MILP's points and bounds. Returns whether a new cut or a new scale calls for another round."""
        keeper, cuts = self._keeper, len(self._domain.cuts)
        engine = engine_for(form, self._clock) or "HiGHS"
        announce(keeper, engine, form, tolerance)
        with closing(grow_milp(form, tolerance, Request(keeper.gap), self._clock)) as reports:
            for report in reports:
                keeper.nodes += report.nodes
                for x in report.points[:1]:
                    keeper.offer(self._change.back(x), engine)
                    self._cut_if_infeasible(x)
                if cost_in_use(keeper.program, keeper.best) < in_use / SCALE_FALL:
                    return True
                keeper.claim(report.bound, _PROVED)
                heed_limits(keeper, report)
                yield None
        return len(self._domain.cuts) > cuts

    def _cut_if_infeasible(self, x: Array) -> None:
        """An x that comes back meets its cut within the engine's tolerance, so a second cut would gain nothing."""
        if x.tobytes() not in self._cut_off and (point := self._domain.at(x)).state is State.INFEASIBLE:
            self._cut_off.add(x.tobytes())
            self._domain.learn(point)
