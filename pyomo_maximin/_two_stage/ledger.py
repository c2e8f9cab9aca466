"""The plans that have been tried, the bounds on the best one, and the outcome that they add up to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.relaxation import NEVER_BOUNDED
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import CALLED_OFF, ITERATION_LIMIT, Outcome, Status
from pyomo_maximin._search.choose import search
from pyomo_maximin._two_stage.stages import Stages, join
from pyomo_maximin._two_stage.worst_case import GAP_SHARE, proof_run

_MEETS = "The plan's proved worst case meets the master problem's bound."
#: Seconds between lines of the log within a round.
_QUIET = 3.0


class Case(NamedTuple):
    """A plan, the worst x known for it with its value, and a proved bound on its worst case."""

    plan: Array
    x: Array
    value: float
    bound: float = np.inf


class Ledger:
    """The planner minimises. The keeper maximises, so it holds the negatives of the planner's values."""

    def __init__(self, program: Program, stages: Stages, run: Run, exact: bool) -> None:
        self.program, self.stages, self.run, self.exact = program, stages, run, exact
        self.keeper = Keeper(program, run.aside(keep=1, dual_bound=None))
        #: The case with the least bound, with its point, and the latest case of each plan that has been attacked.
        self.bounded: tuple[Case, Point] | None = None
        self.cases: list[Case] = []
        self.dual_bound: float | None = None
        self._logged = 0.0

    @property
    def lowest(self) -> float:
        """A proved bound below every plan's worst case."""
        return -self.keeper.bound

    def claim(self, lowest: float) -> None:
        """Take a bound below every plan's worst case."""
        self.keeper.claim(-lowest, _MEETS)

    def note(self, case: Case, dual_bound: float | None = None) -> None:
        """Take what is now known of a plan that meets its own rows. Its bound may rest on the user's ``dual_bound``."""
        self.forget(case.plan)
        self.cases.append(case)
        if case.bound < -self.keeper.value:
            with self.run.clock.overtime():
                point = self.stages.point(case.plan, case.x)
            if point.solved:
                self.bounded, self.dual_bound = (case, point), dual_bound
                self.keeper.adopt(Outcome(Status.LOCAL, "", replace(point, value=-case.bound)))
                self.claim(self.lowest)

    def forget(self, plan: Array) -> None:
        """Drop the case of a plan, which some x may have left without a feasible y."""
        self.cases = [case for case in self.cases if not np.array_equal(case.plan, plan)]

    def record(self, plan: Array, x: Array, value: float, note: str) -> None:
        """Add a round to the history. The callback or the limit on rounds may end the search."""
        clock, both = self.run.clock, join(self.stages.is_plan, plan, x)
        self._logged = clock.elapsed
        if self.run.append(Record(0, both, value, np.nan, np.nan, clock.lp_solves, clock.elapsed, note, self.lowest)):
            self.keeper.end(CALLED_OFF)
        if len(self.run.history) >= self.run.options.settings.max_iter:
            self.keeper.end(ITERATION_LIMIT)

    def report(self, remark: str) -> None:
        """Show the bound in the log, if that has been quiet for a while."""
        if self.run.log.enabled and self.run.clock.elapsed > self._logged + _QUIET:
            self._logged, bound = self.run.clock.elapsed, self.program.sign * self.lowest + 0.0
            self.run.log.say(f"{'':23} {bound:17.9e} {self.run.clock.lp_solves:7} {self._logged:8.2f}  {remark}")

    def most_promising(self) -> Case | None:
        """Of the best few plans and the last, the best against every scenario. A later one may show a plan up."""
        latest = sorted(self.cases, key=lambda case: case.value)[:3] + self.cases[-1:]
        judged = [self._against_scenarios(case) for case in latest]
        news = {case.plan.tobytes(): None if broken else case for broken, case in judged[:3]}
        self.cases = [
            *filter(None, (news.get(case.plan.tobytes(), case) for case in self.cases[:-1])),
            *self.cases[-1:],
        ]
        return min(judged, key=lambda entry: (entry[0], entry[1].value))[1] if judged else None

    def _against_scenarios(self, case: Case) -> tuple[bool, Case]:
        """Whether a known scenario leaves the plan no y, and its case with the worst of those that leave one."""
        (value, x), broken = self.stages.outside_games(case.plan), False
        for game in self.stages.games:
            xs = [s.x for s in game.scenarios[-20:] if np.array_equal(case.plan[s.guards], s.values)]
            if game.guards is not None:
                xs = [x for x in xs if (game.guards.slopes(case.plan, x)[0] >= 0).all()]
            points = [game.oracle.at(join(game.is_plan, case.plan, own)) for own in [case.x[game.own], *xs]]
            worst = max(points, key=lambda point: point.value)
            broken |= any(point.state is State.INFEASIBLE for point in points)
            value, x[game.own] = value + worst.value, worst.x[~game.is_plan]
        return broken, case._replace(x=x, value=value) if value > case.value else case

    def outcome(self) -> Outcome:
        """The result, once the keeper has stopped."""
        keeper, stop, options = self.keeper, self.keeper.stop, self.run.options
        assert stop is not None
        case, point = self.bounded or (None, None)
        if stop.status is Status.INFEASIBLE or stop is NEVER_BOUNDED:
            case = point = None
        elif case is None:
            case, point = self._unbounded_answer()
        highest = case.bound if case else np.inf
        proved = case is not None and (
            stop.status is Status.OPTIMAL or highest - case.value <= keeper.gap.at(case.value)
        )
        ranking = [point] if point and proved else []
        if case and stop.status is Status.OPTIMAL and options.keep > 1:
            run = proof_run(self.run, None, options.gap * GAP_SHARE, options.keep)
            ranked = search(self.stages.whole_game(case.plan), run)
            with self.run.clock.last_steps():
                ranking = [self.stages.point(case.plan, each.x) for each in ranked.ranking]
            stop = stop if ranked.status is Status.OPTIMAL else ranked.stop
        message = stop.message
        if case is not None and stop.status is not Status.OPTIMAL:
            message += f" The plan's worst case is {'proved' if proved else 'not proved: a worse x may exist'}."
        return Outcome(
            stop.status,
            message,
            point,
            iterations=len(self.run.history),
            exact=self.exact,
            ranking=ranking,
            bounds=(min(self.lowest, highest), highest),
            details={
                "nodes": keeper.nodes,
                "dual_bound": self.dual_bound,
                "worst_case_proved": proved,
                "scenarios": self._scenarios(),
            },
        )

    def _unbounded_answer(self) -> tuple[Case | None, Point | None]:
        """The most promising plan, or the last if there is no time to compare them."""
        answer: tuple[Case | None, Point | None] = None, None
        with self.run.clock.last_steps():
            if self.cases and (point := self.stages.point(*self.cases[-1][:2])).solved:
                answer = self.cases[-1], point
            if (case := self.most_promising()) and (point := self.stages.point(case.plan, case.x)).solved:
                answer = case, point
        return answer

    def _scenarios(self) -> list[dict[str, float]]:
        names = np.array(self.program.outer.names, object)[~self.stages.is_plan]
        return [
            {name: value for name, value in zip(names[game.own], scenario.x.tolist(), strict=True) if name}
            for game in self.stages.games
            for scenario in game.scenarios
        ]
