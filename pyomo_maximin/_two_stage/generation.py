"""Column-and-constraint generation (Zeng and Zhao, 2013). Each round takes these steps.

1. Propose a plan. The master's own plan comes with a lower bound. While scenarios keep coming, a cheaper plan will do.
2. Attack it by ascent. Each x that is worse than the master expected, or leaves no y, becomes a scenario.
3. If ascent finds none, and the gap could close, prove the plan's worst case. That gives an upper bound or a scenario.

The search ends as optimal when the two bounds meet, and nothing else bears on that status. So that they do meet, the
gap is shared: between the master, the x that are let pass without a scenario, and the proofs.
"""

from contextlib import nullcontext

import numpy as np

from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import Start, place
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import violation_lp, with_inner
from pyomo_maximin._proofs.table import prove
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.status import INTERRUPTED, Status, Stop
from pyomo_maximin._two_stage.floor import Floor
from pyomo_maximin._two_stage.judge import Trial, judge, note_trial
from pyomo_maximin._two_stage.ledger import NO_PLAN, Case, Ledger
from pyomo_maximin._two_stage.master import Master, MasterResult
from pyomo_maximin._two_stage.opponent import attack
from pyomo_maximin._two_stage.pace import Pace
from pyomo_maximin._two_stage.reserve import Reserve
from pyomo_maximin._two_stage.stages import Game
from pyomo_maximin._two_stage.worst_case import GAP_SHARE, NO_X

#: Among more games than this, each is small, and a proof costs no more than a thorough ascent.
_FEW_GAMES = 8
#: The rounds on a hard master's relaxation.
_RELAXED_ROUNDS = 3
#: A scenario is set aside once so many masters in a row had no use for it, if the master holds more than so many.
_IDLE_MASTERS, _FEW_SCENARIOS = 2, 4
#: The shares of the gap that the master and the x that are let pass may take together, and with the proofs too.
_BEFORE_PROOFS, _WITH_PROOFS = 1 - 1.75 * GAP_SHARE, 0.98


class Rounds:
    """The rounds of one search."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.stages, self.run, self.keeper = ledger, ledger.stages, ledger.run, ledger.keeper
        self.pace, self.reserve, self.floor = Pace(ledger), Reserve(ledger), Floor(ledger)
        #: The latest proposal. The first has the status FAILED, since it comes from no master.
        self.proposal = MasterResult(Status.FAILED, self.first_plan())
        #: Whether it is only a good plan, and not the best that a master has found within its gap.
        self.is_heuristic = False
        #: The attack on it, whether that has given the master a new scenario, and what the log says of it.
        self.trial = Trial(self.plan, [], [])
        self.learnt, self.note = False, ""
        #: The latest value found, and the size of the costs that are paid there.
        self.latest, self.in_use = 0.0, np.inf

    @property
    def plan(self) -> Array:
        """The latest plan."""
        assert self.proposal.plan is not None
        return self.proposal.plan

    @property
    def case(self) -> Case | None:
        """What is known of the latest plan, unless some x leaves it no y."""
        cases = self.ledger.cases
        return cases[-1] if cases and cases[-1].plan is self.plan else None

    def play(self) -> None:
        """Run until the keeper stops."""
        keeper = self.keeper
        for game in self.stages.games:
            self.find_first_scenarios(game)
        while not keeper.stop:
            last = self.trial
            if not self.reserve.run(self.propose_and_attack, self.salvage) or self.trial is last:
                continue
            final = not (self.learnt or self.is_heuristic) and self.pace.is_tight
            if not (self.learnt or keeper.stop) and self.ledger.exact and (final or self.is_within_gap()):
                self.prove()
            x, value = (self.case.x, self.case.value) if self.case else (self.last_scenarios(), np.inf)
            self.ledger.record(self.plan, x, value, f"{self.note}; {len(self.stages.scenarios)} scenarios")
            if final and not (self.learnt or keeper.stop):
                self.settle()

    def first_plan(self) -> Array:
        """A plan within its bounds. It only draws out the first scenarios, so it need not meet its own rows."""
        alone, outer = self.stages.alone, self.stages.alone.outer
        start = place(alone, Start(first_guess(alone), np.ones(alone.terms.n)), self.run.clock, feasible=False)
        return np.clip(np.where(outer.integer, np.round(start), start), outer.lower, outer.upper) + 0.0

    def find_first_scenarios(self, game: Game) -> None:
        """Give the master a scenario of this game, if the first plan leaves any x."""
        program = game.at(self.plan)
        found = attack(program, self.run, [], seed=0)
        xs = found.infeasible + [point.x for point in found.points[:1]]
        self.latest += found.worst.value if found.worst else 0.0
        self.in_use = min(self.in_use, game.cost_in_use(program, found.worst))
        # Any x of X will do if ascent has found none. And no guard closes the mildest x, so it bounds the master.
        if not xs or game.guards is not None:
            violation = with_inner(program, violation_lp(program.inner))  # it has an optimum at every x
            if point := Evaluator(violation, self.run.clock).at(first_guess(program)):
                xs.append(point.x)
        if not xs:
            anywhere = prove(violation, self.run.aside(keep=1, dual_bound=None), Gap(np.inf, np.inf))
            if anywhere.point is not None:
                xs.append(anywhere.point.x)
            elif anywhere.status is not Status.INFEASIBLE:
                self.keeper.end(anywhere.stop)
            elif game.guards is None:  # with guards, only a plan that is allowed can tell
                self.keeper.end(NO_X)
        self.add(game, xs)

    def propose_and_attack(self) -> None:
        """Steps 1 and 2, which may be cut short and taken again."""
        proposal = self.propose()
        if proposal.plan is not None and not self.keeper.stop:
            self.proposal, self.learnt = proposal, False
            self.attack()
        elif proposal.plan is not None and (best := self.ledger.best):  # its bound has closed the gap
            self.ledger.record(best.plan, best.x, best.value, f"none; {len(self.stages.scenarios)} scenarios")

    def salvage(self) -> None:
        """Attack the plan of a step that was cut short."""
        if self.proposal.status is not Status.FAILED and self.case is None:
            self.is_heuristic, self.learnt = True, False
            self.attack()

    def propose(self) -> MasterResult:
        """Step 1. While scenarios keep coming the plan lies near the last, and otherwise it is the master's own."""
        self.floor.update(self.plan, self.latest, self.in_use)
        if self.keeper.stop:
            return MasterResult(Status.UNBOUNDED)
        first_dive = not self.pace.has_dived
        dive = self.pace.start_dive_if_due(self.learnt)
        if dive and first_dive and not self.stages.has_guards:
            self.start_from_relaxation()
        master, proposal = self.master(), None
        if dive:
            proposal = master.search(None)
        elif self.learnt and self.ledger.cases:
            proposal = master.search(self.plan) if self.pace.may_search() else master.refit(self.plan)
        self.is_heuristic = proposal is not None
        if proposal is None:
            proposal = self.heed(self.solve(master))
            self.set_aside(proposal)
        return proposal

    def master(self) -> Master:
        """The master for the active scenarios. Its floor is a little lower, so that a proved one cuts off no plan."""
        gap, floor = self.keeper.gap, self.floor.value
        return Master(self.stages, floor - GAP_SHARE * gap.at(floor), self.in_use, gap, self.run.clock)

    def start_from_relaxation(self) -> None:
        """Take scenarios from attacks on the relaxation's plans. Those against a poor plan would mislead a dive."""
        for game in self.stages.games:
            for scenario in game.scenarios[1:]:
                scenario.set_aside()
        for seed in range(_RELAXED_ROUNDS):
            if (plan := self.master().relaxed_plan()) is None:
                return
            for game in self.stages.games:
                found = attack(game.at(plan), self.run, [scenario.x for scenario in game.scenarios], seed=seed)
                for x in [*found.infeasible, *(point.x for point in found.points)][:1]:
                    self.stages.add(game, plan, x)

    def solve(self, master: Master) -> MasterResult:
        """Solve the master. A hard one starts from the most promising plan, whose worst case is bounded meanwhile."""
        best = self.ledger.most_promising() if self.pace.is_hard else None

        def meanwhile(bound: float) -> None:
            self.floor.claim(bound)
            if best is not None and not self.keeper.stop:
                self.reserve.bound_when_due(best)

        gap, start = self.pace.gap(master, self.case, self.learnt), best.plan if best else self.plan
        with self.reserve.lifted() if best else nullcontext():
            result = master.solve(gap, start, self.pace.give_way(master, best, meanwhile), near_best=best is not None)
        self.keeper.nodes += master.nodes
        return result

    def heed(self, result: MasterResult) -> MasterResult:
        """Claim a master's bound, and act on its status. Returns the proposal, which may come from another master."""
        keeper, status = self.keeper, result.status
        if status is Status.UNBOUNDED and not self.floor.needed:
            self.floor.needed = True
            return self.propose()
        self.floor.claim(result.bound)
        if keeper.stop:
            return result
        if status is Status.TIME_LIMIT:
            self.proposal = self.proposal if result.plan is None else result
            raise OutOfTime
        if status is Status.ITERATION_LIMIT:  # it gave way
            self.is_heuristic = True
            return result._replace(idle=()) if result.plan is not None and self.pace.has_dived else self.propose()
        if status is Status.INFEASIBLE and keeper.best is None:
            keeper.end(NO_PLAN)
        elif status is Status.INTERRUPTED:
            keeper.end(INTERRUPTED)
        elif result.plan is None:
            keeper.end(Stop(Status.STALLED, "The engine could not solve the master problem. It may be badly scaled."))
        return result

    def set_aside(self, proposal: MasterResult) -> None:
        """Keep the master small. A scenario is set aside only once, so the rounds cannot go in circles."""
        for game in () if self.stages.has_guards else self.stages.games:
            active = [scenario for scenario in game.scenarios if scenario.active]
            for scenario in active:
                scenario.idle = scenario.idle + 1 if scenario in proposal.idle else 0
            needless = [scenario for scenario in active if scenario.idle >= _IDLE_MASTERS and not scenario.has_rested]
            for scenario in needless[: max(len(active) - _FEW_SCENARIOS, 0)]:
                scenario.set_aside()

    def spare(self) -> float:
        """By how much the worst case may pass the master's level, and the gap still close without a scenario."""
        level, gap = self.proposal.level, self.keeper.gap.at(self.proposal.level)
        return max(GAP_SHARE * gap, self.ledger.lowest + _BEFORE_PROOFS * gap - level)

    def levels(self) -> Array:
        """For each game, the value above which an x is worth a scenario."""
        return self.proposal.levels + self.spare() / max(len(self.proposal.levels), 1)

    def is_within_gap(self) -> bool:
        """Whether a proof of the latest plan's worst case could end the search."""
        case = self.case
        return case is not None and case.value - self.ledger.lowest <= (1 - GAP_SHARE) * self.keeper.gap.at(case.value)

    def attack(self) -> None:
        """Step 2. Ascent is thorough where a proof or a hard master would come next."""
        self.trial = trial = Trial(self.plan, [game.at(self.plan) for game in self.stages.games], [])
        infeasible, in_use, seed = False, np.inf, len(self.run.history) + 1
        for game, program, level in zip(self.stages.games, trial.games, self.levels().tolist(), strict=True):
            thorough = self.pace.has_dived or not (self.is_heuristic or self.learnt)
            thorough &= len(trial.games) <= _FEW_GAMES or not self.ledger.exact
            active, resting = ([s.x for s in game.scenarios if s.active is flag] for flag in (True, False))
            found = attack(program, self.run, active, seed=seed, level=level if thorough else -np.inf, resting=resting)
            trial.points.append(found.worst)
            in_use = min(in_use, game.cost_in_use(program, found.worst))
            if self.add(game, found.infeasible):
                infeasible = self.learnt = True
            else:
                worse = [point.x for point in found.points if point.value > level]
                self.learnt |= self.add(game, worse[:1] if self.pace.is_hard else worse)
        if infeasible:
            self.note = "infeasible at some x"
            self.ledger.forget(self.plan)
            return
        self.note = "robust rows alone" if not trial.games else "ascent" if self.learnt else "ascent finds no more"
        if case := note_trial(self.ledger, trial):
            self.latest, self.in_use = case.value, in_use

    def prove(self) -> None:
        """Step 3. The proofs may take what the master and the x that are let pass have left of the gap."""
        level, share = self.proposal.level, GAP_SHARE
        if self.stages.robust is None:
            taken = (level + self.spare() - self.ledger.lowest) / self.keeper.gap.at(level)
            share = max(_WITH_PROOFS - taken, GAP_SHARE)
        proofs = judge(self.ledger, self.trial, self.levels(), total=level, share=share)
        added = [self.add(game, list(proof.worse)) for game, proof in zip(self.stages.games, proofs, strict=False)]
        self.learnt, self.note = any(added), "proof"

    def add(self, game: Game, xs: list[Array]) -> bool:
        """Give the master these x. Returns whether it lacked any, or a tangent that they call for."""
        added = [self.stages.add(game, self.plan, x) for x in xs]
        return bool(xs) and (game.add_tangents(self.plan) or any(added))

    def last_scenarios(self) -> Array:
        """An x made of each game's latest scenario."""
        _, x = self.stages.outside_games(self.plan)
        for game in self.stages.games:
            x[game.own] = game.scenarios[-1].x if game.scenarios else np.nan
        return x

    def settle(self) -> None:
        """Lower the floor or end the search, since no new scenario was found for a master that was solved in full."""
        keeper, ledger = self.keeper, self.ledger
        if np.isinf(ledger.lowest) and ledger.cases:  # the plan sits on a guessed floor
            self.floor.reached = self.proposal.level
        elif ledger.exact:
            keeper.end(Stop(Status.STALLED, "The bounds do not meet, though no scenario is new. Allow a larger gap."))
        elif self.case:
            ledger.cases = ledger.cases[-1:]
            keeper.end(Stop(Status.LOCAL, "Ascent finds no scenario that is worse for this plan than those in hand."))
        else:
            keeper.end(Stop(Status.NO_POINT, "No x was found at which the inner problem has an optimum for the plan."))
