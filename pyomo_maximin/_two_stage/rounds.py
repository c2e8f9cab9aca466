"""The rounds: propose a plan, attack it, and add the scenarios that were found.

Scenarios come from ascent for as long as that finds them. A proof is paid for only when it finds none.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.entry import contradiction, first_guess
from pyomo_maximin._local.geometry.relaxation import NEVER_BOUNDED
from pyomo_maximin._local.geometry.starts import Start, place
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import violation_lp, with_inner
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._proofs.table import prove
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.log import Log
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import (
    CALLED_OFF,
    INTERRUPTED,
    ITERATION_LIMIT,
    TIME_LIMIT,
    Outcome,
    Reason,
    Status,
    Stop,
)
from pyomo_maximin._search.choose import check_options, search
from pyomo_maximin._search.conflict import Win
from pyomo_maximin._two_stage.master import Master, MasterResult
from pyomo_maximin._two_stage.opponent import attack
from pyomo_maximin._two_stage.stages import Stages

#: The master, and each proof of a worst case, may take this share of the gap.
_GAP_SHARE = 0.25
#: A master without a bound is held this many times the objective's size below the best value known. The plan is
#: taken to improve without limit once that size has grown by the next factor.
_FLOOR_DEPTH, _RUNAWAY = 10, 1e8

_MEETS = "The plan's proved worst case meets the master problem's bound."
_NO_X = Stop(Status.INFEASIBLE, "No x meets the outer bounds and constraints, at least for one plan.")


def plan_against_worst_case(program: Program, run: Run) -> Outcome:
    """The plan whose worst case is best, with that worst x. It is proved unless a local search was asked for."""
    options = run.options
    if options.inner_infeasible == "forbidden" and "inner_infeasible" in options.given:
        raise ValueError(
            "The option inner_infeasible='forbidden' has no effect on a model with a first stage: a plan must be "
            "feasible at every x. Leave it out, or write the limit on x as a constraint."
        )
    exact = options.search == "global" or "search" not in options.given
    assert program.outer.first_stage is not None
    check_options(options, exact, (program.outer.integer & ~program.outer.first_stage).any())
    if stop := contradiction(program):
        return Outcome.of(stop)
    rounds = _Rounds(program, run, exact)
    try:
        rounds.play()
    except OutOfTime:
        rounds.keeper.end(TIME_LIMIT)
    except KeyboardInterrupt:
        rounds.keeper.end(INTERRUPTED)
    return rounds.outcome()


class _Case(NamedTuple):
    """A plan with the worst point known for it, and a proved bound on its worst case."""

    plan: Array
    point: Point
    bound: float = np.inf


class _Rounds:
    def __init__(self, program: Program, run: Run, exact: bool) -> None:
        self.program, self.run, self.exact = program, run, exact
        self.stages = Stages(program, run.clock)
        #: The keeper maximises, so it holds the negatives of the planner's values.
        self.keeper = Keeper(program, run.aside(keep=1, dual_bound=None))
        self.proved: _Case | None = None
        self.unproved: list[_Case] = []
        self.latest: Point | None = None
        #: The lowest artificial floor that a plan has reached.
        self.floored = np.inf
        self.needs_floor, self.first_size, self.dual_bound = False, 0.0, None

    def play(self) -> None:
        keeper, alone = self.keeper, self.stages.alone
        # The first plan only draws out scenarios, so it need not meet nonlinear rows.
        start = place(alone, Start(first_guess(alone), np.ones(alone.terms.n)), self.run.clock, feasible=False)
        plan = (
            np.clip(np.where(alone.outer.integer, np.round(start), start), alone.outer.lower, alone.outer.upper) + 0.0
        )
        if not self.find_first_scenarios(plan):
            return
        refit = False
        while not keeper.stop:
            proposal = self.propose(plan, refit)
            if proposal.plan is None or keeper.stop:
                break
            plan, refitted = proposal.plan, refit and proposal.bound == -np.inf
            refit, note = self.respond(plan, proposal.level, may_prove=not refitted)
            if self.record(plan, note) or (not refit and not refitted and self.settle(proposal)):
                break
            if len(self.run.history) >= self.run.options.settings.max_iter:
                keeper.end(ITERATION_LIMIT)

    def find_first_scenarios(self, plan: Array) -> bool:
        stages, game = self.stages, self.stages.game(plan)
        found = attack(game, self.run, [], 0)
        xs = found.infeasible + [point.x for point in found.points[:1]]
        self.latest = found.points[0] if found.points else None
        # No guard closes the mildest x, as a rule, so it bounds the master.
        inside = Evaluator(with_inner(game, violation_lp(game.inner)), self.run.clock)
        mildest = inside.at(first_guess(game))
        if mildest is not None and (not xs or stages.has_guards):
            xs.append(mildest.x)
        if not xs:
            anywhere = prove(inside.program, self.run.aside(keep=1, dual_bound=None), Gap(np.inf, np.inf))
            if anywhere.point is None:
                empty = anywhere.status is Status.INFEASIBLE
                self.keeper.end(_NO_X if empty else anywhere.stop)
                return False
            xs.append(anywhere.point.x)
        for x in xs:
            stages.add(plan, x)
        return True

    def propose(self, plan: Array, refit: bool) -> MasterResult:
        """Solve the master, and claim its bound. With ``refit``, first try the last plan's integer values."""
        keeper, clock, lowest = self.keeper, self.run.clock, -self.keeper.bound
        floor, in_use = lowest, cost_in_use(self.program, self.latest)
        if np.isinf(lowest) and (self.needs_floor or self.stages.has_guards):
            reached = min(-keeper.value, self.floored)
            known = reached if np.isfinite(reached) else self.latest.value if self.latest else 0.0
            size = max(abs(known), in_use if np.isfinite(in_use) else 1.0)
            self.first_size = self.first_size or size
            if reached < -_RUNAWAY * self.first_size:
                keeper.end(Stop(Status.UNBOUNDED, "The plan's worst case seems to improve without limit."))
                return MasterResult(Status.UNBOUNDED)
            floor = known - _FLOOR_DEPTH * size
        master = Master(self.stages, floor - keeper.gap.at(floor) * _GAP_SHARE, in_use, clock)
        if refit and (refitted := master.refit(plan)):
            return refitted
        proposal = master.solve(Gap(keeper.gap.relative * _GAP_SHARE, keeper.gap.absolute * _GAP_SHARE), plan)
        keeper.nodes += proposal.nodes
        if proposal.status is Status.UNBOUNDED and np.isinf(floor):
            self.needs_floor = True
            return self.propose(plan, refit=False)
        if floor == lowest or proposal.bound > floor + 1e-3 * abs(floor):
            keeper.claim(-proposal.bound, _MEETS)
        if proposal.status is Status.INFEASIBLE and keeper.best is None:
            keeper.end(Stop(Status.INFEASIBLE, "No plan meets its own rows and leaves a feasible y at every x."))
        elif proposal.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            keeper.end(TIME_LIMIT if proposal.status is Status.TIME_LIMIT else INTERRUPTED)
        elif proposal.plan is None:
            keeper.end(Stop(Status.STALLED, "The engine could not solve the master problem. It may be badly scaled."))
        return proposal

    def respond(self, plan: Array, level: float, *, may_prove: bool) -> tuple[bool, str]:
        """Add the scenarios that are worse than the master expected.

        Returns whether there were any, and their source.
        """
        game, known = self.stages.game(plan), [scenario.x for scenario in self.stages.scenarios]
        level += _GAP_SHARE * self.keeper.gap.at(level)
        found = attack(game, self.run, known, len(self.run.history) + 1, level if may_prove else -np.inf)
        self.latest = found.points[0] if found.points else self.latest
        if self.add(plan, found.infeasible):
            return True, "infeasible at some x"
        if found.points:
            self.unproved.append(_Case(plan, found.points[0]))
        if self.add(plan, [point.x for point in found.points if point.value > level]):
            return True, "ascent"
        if not (self.exact and may_prove):
            return False, "ascent finds no more"
        return self.prove_worst_case(plan, game, level, found.points[:1]), "proof"

    def prove_worst_case(self, plan: Array, game: Program, level: float, hints: list[Point]) -> bool:
        keeper, best = self.keeper, -self.keeper.value
        if hints:
            game = replace(game, outer=replace(game.outer, start=hints[0].x))
        # A proof that meets a new scenario has served its purpose, and its end may be far off.
        aside = self.worst_case_run(lambda record: record.value > level, keep=1)
        outcome = search(game, aside)
        worse = sorted((record for record in aside.history if record.value > level), key=lambda record: -record.value)
        xs = [outcome.point.x] if isinstance(outcome.point, Win) else [record.x for record in worse[:3]]
        if outcome.point is not None and self.unproved and self.unproved[-1].plan is plan:
            self.unproved.pop()
        if outcome.point is not None and outcome.point.solved:
            case = _Case(plan, outcome.point, outcome.bound)
            self.unproved.append(case)
            self.latest = outcome.point
            if outcome.status is Status.OPTIMAL and outcome.bound < best:
                self.proved, self.dual_bound = case, outcome.details.get("dual_bound")
                keeper.adopt(Outcome(Status.LOCAL, "", replace(self.whole_point(case), value=-outcome.bound)))
                keeper.claim(keeper.bound, _MEETS)
        given_up = outcome.status is Status.INTERRUPTED and worse and self.add(plan, xs)
        if outcome.status is Status.INFEASIBLE:
            keeper.end(_NO_X)
        elif outcome.status is Status.UNBOUNDED and not isinstance(outcome.point, Win):
            endless = outcome.reason is Reason.NEVER_BOUNDED
            keeper.end(
                NEVER_BOUNDED if endless else Stop(Status.FAILED, "A plan's worst case has no limit. Give x bounds.")
            )
        elif outcome.status not in (Status.OPTIMAL, Status.UNBOUNDED) and not given_up:
            keeper.end(outcome.stop)
        return bool(given_up) or self.add(plan, xs)

    def worst_case_run(self, watch: Callable[[Record], bool] | None, keep: int) -> Run:
        options = self.run.options
        changes = {"search": "global", "inner_infeasible": "win", "gap": options.gap * _GAP_SHARE, "keep": keep}
        return replace(self.run.aside(watch, **changes), log=Log())

    def add(self, plan: Array, xs: list[Array]) -> bool:
        return sum(self.stages.add(plan, x) for x in xs) > 0

    def settle(self, proposal: MasterResult) -> bool:
        """No new scenario was found for the master's own plan. Returns whether that ends the search."""
        keeper = self.keeper
        if np.isinf(keeper.bound) and self.unproved and not keeper.stop:  # the plan sits on the floor
            self.floored = proposal.level
            return False
        if self.exact:
            keeper.end(Stop(Status.STALLED, "The bounds do not meet, though no scenario is new. Allow a larger gap."))
        elif self.unproved and self.unproved[-1].plan is proposal.plan:
            self.unproved = self.unproved[-1:]
            keeper.end(Stop(Status.LOCAL, "Ascent finds no scenario that is worse for this plan than those in hand."))
        keeper.end(Stop(Status.NO_POINT, "No x was found at which the inner problem has an optimum for the plan."))
        return True

    def record(self, plan: Array, note: str) -> bool:
        """Add the round to the history. Returns whether the search is over."""
        case = self.unproved[-1] if self.unproved and self.unproved[-1].plan is plan else None
        x = self.stages.join(plan, case.point.x if case else self.stages.scenarios[-1].x)
        clock, value = self.run.clock, case.point.value if case else np.inf
        note = f"{note}; {len(self.stages.scenarios)} scenarios"
        if self.run.append(
            Record(0, x, value, np.nan, np.nan, clock.lp_solves, clock.elapsed, note, -self.keeper.bound)
        ):
            self.keeper.end(CALLED_OFF)
        return self.keeper.stop is not None

    def whole_point(self, case: _Case) -> Point:
        """The case as a point of the whole problem. Its inner problem has the same rows and columns."""
        x = self.stages.join(case.plan, case.point.x)
        return replace(case.point, inner=self.program.inner, x=x, terms=self.program.terms.at(x))

    def best_unproved(self) -> _Case | None:
        """Of the latest plans, the best against every scenario. One found later may have shown an earlier plan up."""
        cases = []
        with self.run.clock.overtime():
            for case in sorted(self.unproved[-10:], key=lambda case: case.point.value)[:3] + self.unproved[-1:]:
                evaluator = Evaluator(self.stages.game(case.plan), self.run.clock)
                points = [evaluator.exactly_at(scenario.x) for scenario in self.stages.scenarios[-20:]]
                worst = max([case.point, *filter(None, points)], key=lambda point: point.value)
                cases.append((evaluator.domain.infeasible_x is not None, worst.value, case._replace(point=worst)))
        return min(cases, key=lambda entry: entry[:2])[2] if cases else None

    def outcome(self) -> Outcome:
        keeper, stop = self.keeper, self.keeper.stop
        assert stop is not None
        case = self.proved or self.best_unproved()
        if stop.status is Status.INFEASIBLE or stop is NEVER_BOUNDED:
            case = None
        ranking = [] if self.proved is None else [self.proved.point]
        if self.proved and stop.status is Status.OPTIMAL and self.run.options.keep > 1:
            ranked = search(self.stages.game(self.proved.plan), self.worst_case_run(None, self.run.options.keep))
            ranking, stop = (
                ranked.ranking,
                stop if ranked.status is Status.OPTIMAL else ranked.stop,
            )
        names = [
            name for name, planned in zip(self.program.outer.names, self.stages.is_plan, strict=True) if not planned
        ]
        message = stop.message
        if case is not None and stop.status is not Status.OPTIMAL:
            message += f" The plan's worst case is {'proved' if self.proved else 'not proved: a worse x may exist'}."
        highest = case.bound if case else np.inf
        return Outcome(
            stop.status,
            message,
            self.whole_point(case) if case else None,
            iterations=len(self.run.history),
            exact=self.exact,
            ranking=[self.whole_point(_Case(case.plan, point)) for point in ranking] if case else [],
            bounds=(min(-keeper.bound, highest), highest),
            details={
                "nodes": keeper.nodes,
                "dual_bound": self.dual_bound,
                "worst_case_proved": self.proved is not None,
                "scenarios": [dict(zip(names, s.x.tolist(), strict=True)) for s in self.stages.scenarios],
            },
        )
