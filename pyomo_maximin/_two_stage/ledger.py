"""The plans that have been tried, the bounds on the best one, and the outcome that they add up to.

The upper bound is the least proved bound on some plan's worst case. The lower bound comes from a master or from the
tree over the guards. A value that ascent has found is neither: it only ranks the plans while none has a bound.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import CALLED_OFF, ITERATION_LIMIT, Outcome, Reason, Status, Stop
from pyomo_maximin._search.choose import search
from pyomo_maximin._two_stage.stages import Stages
from pyomo_maximin._two_stage.variables import join
from pyomo_maximin._two_stage.worst_case import GAP_SHARE, proof_run

NO_PLAN = Stop(Status.INFEASIBLE, "No plan meets its own rows and leaves a feasible y at every x.")
_MEETS = "The plan's proved worst case meets the master problem's bound."
#: Seconds between lines of the log within a round.
_QUIET = 3.0
#: So many of the best plans are compared on so many of each game's latest scenarios.
_FINALISTS, _LATEST_SCENARIOS = 3, 20


class Case(NamedTuple):
    """A plan, the worst x known for it with its value, and a proved bound on its worst case."""

    plan: Array
    x: Array
    value: float
    bound: float = np.inf


class Ledger:
    """The planner minimises. The keeper maximises, so it holds the negatives of the planner's values."""

    def __init__(self, program: Program, stages: Stages, run: Run, exact: bool) -> None:
        self.program, self.stages, self.run = program, stages, run
        #: Whether the answer is to be proved.
        self.exact = exact
        self.keeper = Keeper(program, run.aside(keep=1, dual_bound=None))
        #: The latest case of each plan that has been attacked, in the order of those attacks.
        self.cases: list[Case] = []
        #: The case with the least bound, its point, and the user's bound on the multipliers if it rests on that.
        self.best: Case | None = None
        self._best_point: Point | None = None
        self._dual_bound: float | None = None
        self._logged_at = 0.0

    @property
    def lowest(self) -> float:
        """A proved bound below every plan's worst case."""
        return -self.keeper.bound

    @property
    def highest(self) -> float:
        """A proved bound above the best plan's worst case."""
        return -self.keeper.value

    def claim(self, lowest: float) -> None:
        """Take a bound below every plan's worst case. The search ends as optimal if the two bounds meet."""
        self.keeper.claim(-lowest, _MEETS)

    def note(self, case: Case, dual_bound: float | None = None) -> None:
        """Take what is now known of a plan that meets its own rows. Its bound may rest on the user's ``dual_bound``."""
        self.forget(case.plan)
        self.cases.append(case)
        if case.bound < self.highest:
            with self.run.clock.overtime():
                point = self.stages.point(case.plan, case.x)
            if point.solved:
                self.best, self._best_point, self._dual_bound = case, point, dual_bound
                self.keeper.adopt(Outcome(Status.LOCAL, "", replace(point, value=-case.bound)))
                self.claim(self.lowest)

    def forget(self, plan: Array) -> None:
        """Drop the case of a plan, which some x may have left without a feasible y."""
        self.cases = [case for case in self.cases if not np.array_equal(case.plan, plan)]

    def record(self, plan: Array, x: Array, value: float, note: str) -> None:
        """Add a round to the history. The callback or the limit on rounds may end the search."""
        clock, both = self.run.clock, join(self.stages.is_plan, plan, x)
        self._logged_at = clock.elapsed
        record = Record(
            iteration=0,
            x=both,
            value=value,
            length=np.nan,
            criterion=np.nan,
            lp_solves=clock.lp_solves,
            seconds=clock.elapsed,
            note=note,
            bound=self.lowest,
        )
        if self.run.append(record):
            self.keeper.end(CALLED_OFF)
        if len(self.run.history) >= self.run.options.settings.max_iter:
            self.keeper.end(ITERATION_LIMIT)

    def report(self, remark: str) -> None:
        """Show the bound in the log, if that has been quiet for a while."""
        log, clock = self.run.log, self.run.clock
        if log.enabled and clock.elapsed > self._logged_at + _QUIET:
            self._logged_at = clock.elapsed
            bound = self.program.sign * self.lowest + 0.0
            log.say(f"{'':23} {bound:17.9e} {clock.lp_solves:7} {self._logged_at:8.2f}  {remark}")

    def most_promising(self) -> Case | None:
        """Of the best few plans and the last, the best against the scenarios that have been found since.

        The cases of those few are brought up to date, and dropped if a scenario leaves them no y. The last stays.
        """
        if not self.cases:
            return None
        finalists = [self._against_scenarios(case) for case in sorted(self.cases, key=_value)[:_FINALISTS]]
        last = self._against_scenarios(self.cases[-1])
        updates = {case.plan.tobytes(): None if infeasible else case for infeasible, case in finalists}
        earlier = (updates.get(case.plan.tobytes(), case) for case in self.cases[:-1])
        self.cases = [*filter(None, earlier), self.cases[-1]]
        return min([*finalists, last], key=lambda judged: (judged[0], judged[1].value))[1]

    def _against_scenarios(self, case: Case) -> tuple[bool, Case]:
        """Whether a known scenario leaves the plan no y, and its case with the worst of those that leave one."""
        plan, infeasible = case.plan, False
        value, x = self.stages.outside_games(plan)
        for game in self.stages.games:
            xs = [scenario.x for scenario in game.scenarios[-_LATEST_SCENARIOS:] if scenario.counts_for(plan)]
            xs = [own for own in xs if game.guards is None or game.guards.is_open(plan, own)]
            points = [game.solve(plan, own) for own in [case.x[game.own], *xs]]
            infeasible |= any(point.state is State.INFEASIBLE for point in points)
            worst = max(points, key=_value)
            value += worst.value
            x[game.own] = worst.x[~game.is_plan]
        return infeasible, case._replace(x=x, value=value) if value > case.value else case

    def outcome(self) -> Outcome:
        """The result, once the keeper has stopped."""
        keeper, stop = self.keeper, self.keeper.stop
        assert stop is not None
        case, point = self._answer(stop)
        optimal, highest = stop.status is Status.OPTIMAL, case.bound if case else np.inf
        proved = case is not None and (optimal or highest - case.value <= keeper.gap.at(case.value))
        ranking = [point] if point and proved else []
        if case and optimal and self.run.options.keep > 1:
            worst_points, ranking_stop = self._worst_points(case.plan)
            ranking = worst_points or ranking
            stop = stop if ranking_stop.status is Status.OPTIMAL else ranking_stop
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
                "dual_bound": self._dual_bound,
                "worst_case_proved": proved,
                "scenarios": self._named_scenarios(),
            },
        )

    def _answer(self, stop: Stop) -> tuple[Case | None, Point | None]:
        """The plan to return: that with the least bound, or else the most promising, or the last if time runs out."""
        answer: tuple[Case | None, Point | None] = None, None
        if stop.status is Status.INFEASIBLE or stop.reason is Reason.NEVER_BOUNDED:
            return answer
        if self.best is not None:
            return self.best, self._best_point
        with self.run.clock.last_steps():
            if self.cases and (point := self.stages.point(self.cases[-1].plan, self.cases[-1].x)).solved:
                answer = self.cases[-1], point
            if (case := self.most_promising()) and (point := self.stages.point(case.plan, case.x)).solved:
                answer = case, point
        return answer

    def _worst_points(self, plan: Array) -> tuple[list[Point], Stop]:
        """As many of the plan's worst x as ``keep`` asks for, and how their search ended."""
        options, points = self.run.options, list[Point]()
        ranked = search(self.stages.whole_game(plan), proof_run(self.run, None, options.gap * GAP_SHARE, options.keep))
        with self.run.clock.last_steps():
            points = [self.stages.point(plan, each.x) for each in ranked.ranking]
        return points, ranked.stop

    def _named_scenarios(self) -> list[dict[str, float]]:
        names = np.array(self.program.outer.names, object)[~self.stages.is_plan]
        return [
            {name: value for name, value in zip(names[game.own], scenario.x.tolist(), strict=True) if name}
            for game in self.stages.games
            for scenario in game.scenarios
        ]


def _value(item: Case | Point) -> float:
    return item.value
