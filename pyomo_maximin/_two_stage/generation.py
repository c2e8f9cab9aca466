"""The rounds: propose a plan, attack it, and add the scenarios that were found.

Scenarios come from ascent for as long as that finds them, and a proof is paid for only when it finds none.
"""

from contextlib import nullcontext

import numpy as np

from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import Start, implied_box, place
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import violation_lp, with_inner
from pyomo_maximin._proofs.table import prove
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.status import INTERRUPTED, Status, Stop
from pyomo_maximin._two_stage.judge import Reserve, Trial, judge, note_trial
from pyomo_maximin._two_stage.ledger import Case, Ledger
from pyomo_maximin._two_stage.master import Master, MasterResult
from pyomo_maximin._two_stage.opponent import attack
from pyomo_maximin._two_stage.pace import Pace
from pyomo_maximin._two_stage.stages import Game
from pyomo_maximin._two_stage.worst_case import GAP_SHARE, NO_X

#: A master without a bound is held this many times the objective's size below the best value known. The plan is
#: taken to improve without limit once that size, and a variable that has no bound, have grown by the next factors.
_FLOOR_DEPTH, _RUNAWAY, _FAR = 10, 1e8, 1e4
#: A master's bound owes nothing to a guessed floor once it lies above that by this share.
_ABOVE_FLOOR = 1e-3
#: Among more games than this, each is small, and a proof costs no more than a thorough ascent.
_FEW_GAMES = 8
#: The rounds on a hard master's relaxation.
_RELAXED_ROUNDS = 3
#: A scenario is set aside once so many masters in a row had no use for it, if the master holds more than so many.
_IDLE_MASTERS, _FEW_SCENARIOS = 2, 4


class Rounds:
    """Column-and-constraint generation."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.stages, self.run, self.keeper = ledger, ledger.stages, ledger.run, ledger.keeper
        alone = self.stages.alone
        # The first plan only draws out scenarios, so it need not meet its own rows.
        start = place(alone, Start(first_guess(alone), np.ones(alone.terms.n)), self.run.clock, feasible=False)
        whole = np.where(alone.outer.integer, np.round(start), start)
        self.proposal = MasterResult(Status.FAILED, np.clip(whole, alone.outer.lower, alone.outer.upper) + 0.0)
        #: The proposal under attack, and whether that has given the master a new scenario.
        self.trial, self.learnt = Trial(whole, [], []), False
        #: Whether the proposal is only a good plan, and not the best that a master has found within its gap.
        self.refitted = False
        self.pace, self.reserve = Pace(ledger), Reserve(ledger)
        #: The latest value found, the size of the costs in use there, and the lowest floor that a plan has reached.
        self.latest, self.in_use, self.floored = 0.0, np.inf, np.inf
        self.needs_floor, self.first_size, self.note = False, 0.0, ""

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
            final = not (self.learnt or self.refitted) and self.pace.is_tight
            if not (self.learnt or keeper.stop) and self.ledger.exact and (final or self.is_within_gap()):
                self.prove()
            case, count = self.case, len(self.stages.scenarios)
            x, value = (case.x, case.value) if case else (self.last_scenarios(), np.inf)
            self.ledger.record(self.plan, x, value, f"{self.note}; {count} scenarios")
            if final and not self.learnt:
                self.settle()

    def find_first_scenarios(self, game: Game) -> None:
        """Give the master a scenario of this game, if the first plan leaves any x."""
        program = game.at(self.plan)
        found = attack(program, self.run, [], 0)
        xs = found.infeasible + [point.x for point in found.points[:1]]
        self.latest += found.points[0].value if found.points else 0.0
        self.in_use = min(self.in_use, game.cost_in_use(program, found.points[0] if found.points else None))
        # No guard closes the mildest x, as a rule, so it bounds the master.
        if not xs or game.guards is not None:
            inside = Evaluator(with_inner(program, violation_lp(program.inner)), self.run.clock)
            xs += [point.x for point in [inside.at(first_guess(program))] if point is not None]
        if not xs:
            anywhere = prove(inside.program, self.run.aside(keep=1, dual_bound=None), Gap(np.inf, np.inf))
            if anywhere.point is not None:
                xs.append(anywhere.point.x)
            elif anywhere.status is not Status.INFEASIBLE:
                self.keeper.end(anywhere.stop)
            elif game.guards is None:  # with guards, only a plan that is allowed can tell
                self.keeper.end(NO_X)
        self.add(game, xs)

    def propose_and_attack(self) -> None:
        """The part of a round that proves nothing of its plan."""
        proposal = self.propose()
        if proposal.plan is not None and not self.keeper.stop:
            self.proposal, self.learnt = proposal, False
            self.attack()
        elif proposal.plan is not None and self.ledger.bounded:  # its bound has closed the gap
            case = self.ledger.bounded[0]
            self.ledger.record(case.plan, case.x, case.value, f"none; {len(self.stages.scenarios)} scenarios")

    def salvage(self) -> None:
        """Attack the plan of a step that was cut short."""
        if self.proposal.status is not Status.FAILED and self.case is None:
            self.refitted, self.learnt = True, False
            self.attack()

    def propose(self) -> MasterResult:
        """The next plan. While scenarios keep coming it lies near the last, and otherwise it is the master's own."""
        keeper, floor = self.keeper, self.floor()
        if keeper.stop:
            return MasterResult(Status.UNBOUNDED)
        first, dive = not self.pace.has_dived, self.pace.is_dive_due(self.learnt)
        if first and dive and not self.stages.has_guards:
            self.start_from_relaxation(floor)
        master, proposal = self.master(floor), None
        if dive:
            proposal = master.search(None)
        elif self.learnt and self.ledger.cases:
            proposal = master.search(self.plan) if self.pace.may_search() else master.refit(self.plan)
        self.refitted = proposal is not None
        if proposal is None:
            self.set_aside(proposal := self.solve(master, floor))
        return proposal

    def master(self, floor: float) -> Master:
        """The master for the active scenarios."""
        gap = self.keeper.gap
        return Master(self.stages, floor - gap.at(floor) * GAP_SHARE, self.in_use, gap, self.run.clock)

    def start_from_relaxation(self, floor: float) -> None:
        """Take scenarios from attacks on the relaxation's plans. Those against a poor plan would mislead a dive."""
        for scenario in (scenario for game in self.stages.games for scenario in game.scenarios[1:]):
            scenario.active, scenario.rests = False, 1
        for seed in range(_RELAXED_ROUNDS):
            if (plan := self.master(floor).relaxed_plan()) is None:
                return
            for game in self.stages.games:
                found = attack(game.at(plan), self.run, [scenario.x for scenario in game.scenarios], seed)
                for x in [*found.infeasible, *(point.x for point in found.points)][:1]:
                    self.stages.add(game, plan, x)

    def solve(self, master: Master, floor: float) -> MasterResult:
        """Solve the master, and claim its bound."""
        keeper, lowest = self.keeper, self.ledger.lowest
        best = self.ledger.most_promising() if self.pace.is_hard else None

        def claim(bound: float) -> None:
            if np.isinf(floor) or floor == lowest or bound > floor + _ABOVE_FLOOR * abs(floor):
                self.ledger.claim(bound)

        def meanwhile(bound: float) -> None:
            """The engine goes on, on a spare core, while the best plan's worst case is bounded."""
            claim(bound)
            if best is not None and not keeper.stop:
                self.reserve.bound_when_due(best)

        gap = self.pace.gap(master, self.case, self.learnt)
        with self.reserve.lifted() if best else nullcontext():
            proposal = master.solve(
                gap,
                best.plan if best else self.plan,
                self.pace.give_way(master, best, meanwhile),
                near_best=best is not None,
            )
        keeper.nodes += master.nodes
        if proposal.status is Status.UNBOUNDED and np.isinf(floor):
            self.needs_floor = True
            return self.propose()
        claim(proposal.bound)
        if proposal.status is Status.TIME_LIMIT and not keeper.stop:
            self.proposal = self.proposal if proposal.plan is None else proposal
            raise OutOfTime
        if proposal.status is Status.ITERATION_LIMIT and not keeper.stop:
            self.refitted = True
            return proposal._replace(idle=()) if proposal.plan is not None and self.pace.has_dived else self.propose()
        if proposal.status is Status.INFEASIBLE and keeper.best is None:
            keeper.end(Stop(Status.INFEASIBLE, "No plan meets its own rows and leaves a feasible y at every x."))
        elif proposal.status is Status.INTERRUPTED:
            keeper.end(INTERRUPTED)
        elif proposal.plan is None:
            keeper.end(Stop(Status.STALLED, "The engine could not solve the master problem. It may be badly scaled."))
        return proposal

    def floor(self) -> float:
        """A value below which the master need not look: its bound, or else a guess that falls as plans reach it."""
        if not (self.needs_floor or self.stages.has_guards):
            return -np.inf
        if np.isfinite(self.ledger.lowest):
            return self.ledger.lowest
        reached = min(-self.keeper.value, self.floored)
        known = reached if np.isfinite(reached) else self.latest
        size = max(abs(known), self.in_use if np.isfinite(self.in_use) else 1.0)
        self.first_size = self.first_size or size
        if reached < -_RUNAWAY * self.first_size:
            lower, upper = implied_box(self.stages.alone, self.run.clock)
            if (np.isinf(upper - lower) & (np.abs(self.plan) > _FAR * self.stages.alone.outer.unit)).any():
                self.keeper.end(Stop(Status.UNBOUNDED, "The plan's worst case seems to improve without limit."))
        return known - _FLOOR_DEPTH * size

    def set_aside(self, proposal: MasterResult) -> None:
        """Keep the master small. A scenario rests only once, so the rounds cannot go in circles."""
        for game in () if self.stages.has_guards else self.stages.games:
            active = [scenario for scenario in game.scenarios if scenario.active]
            for scenario in active:
                scenario.idle = scenario.idle + 1 if scenario in proposal.idle else 0
            resting = [scenario for scenario in active if scenario.idle >= _IDLE_MASTERS and not scenario.rests]
            for scenario in resting[: max(len(active) - _FEW_SCENARIOS, 0)]:
                scenario.active, scenario.rests = False, 1

    def spare(self) -> float:
        """By how much the worst case may pass the master's level, and the gap still close without a scenario."""
        level, gap = self.proposal.level, self.keeper.gap.at(self.proposal.level)
        return max(GAP_SHARE * gap, self.ledger.lowest + (1 - 1.75 * GAP_SHARE) * gap - level)

    def levels(self) -> Array:
        """For each game, the value above which an x is worth a scenario."""
        return self.proposal.levels + self.spare() / max(len(self.proposal.levels), 1)

    def is_within_gap(self) -> bool:
        """Whether a proof of the latest plan's worst case could end the search."""
        case = self.case
        return case is not None and case.value - self.ledger.lowest <= (1 - GAP_SHARE) * self.keeper.gap.at(case.value)

    def attack(self) -> None:
        """Add the scenarios that ascent finds to be worse than the master expected."""
        self.trial = trial = Trial(self.plan, [game.at(self.plan) for game in self.stages.games], [])
        infeasible, in_use = False, np.inf
        for game, program, level in zip(self.stages.games, trial.games, self.levels().tolist(), strict=True):
            known = [scenario.x for scenario in sorted(game.scenarios, key=lambda scenario: scenario.active)]
            resting = sum(not scenario.active for scenario in game.scenarios)
            thorough = self.pace.has_dived or not (self.refitted or self.learnt)
            thorough &= len(trial.games) <= _FEW_GAMES or not self.ledger.exact
            found = attack(program, self.run, known, len(self.run.history) + 1, level if thorough else -np.inf, resting)
            trial.points.append(found.points[0] if found.points else None)
            in_use = min(in_use, game.cost_in_use(program, trial.points[-1]))
            broken, worse = self.add(game, found.infeasible), [p.x for p in found.points if p.value > level]
            infeasible |= broken
            self.learnt |= broken or self.add(game, worse[:1] if self.pace.is_hard else worse)
        self.note = "infeasible at some x" if infeasible else "ascent" if self.learnt else "ascent finds no more"
        self.note = self.note if trial.games else "robust rows alone"
        if infeasible:
            self.ledger.forget(self.plan)
        elif case := note_trial(self.ledger, trial):
            self.latest, self.in_use = case.value, in_use

    def prove(self) -> None:
        """Bound the latest plan's worst case, or add the scenarios that a proof meets on its way."""
        level, gap = self.proposal.level, self.keeper.gap.at(self.proposal.level)
        # The proofs may take what the master and the scenarios that are let pass have left of the gap.
        left = 0.98 - (level + self.spare() - self.ledger.lowest) / gap if self.stages.robust is None else 0
        proofs = judge(self.ledger, self.trial, self.levels(), level, max(left, GAP_SHARE))
        self.learnt = (
            sum(self.add(game, list(proof.worse)) for game, proof in zip(self.stages.games, proofs, strict=False)) > 0
        )
        self.note = "proof"

    def add(self, game: Game, xs: list[Array]) -> bool:
        """Give the master these x. Returns whether it lacked any, or a tangent that they call for."""
        added = sum(self.stages.add(game, self.plan, x) for x in xs) > 0
        return bool(xs) and game.refine(self.plan) | added

    def last_scenarios(self) -> Array:
        """An x made of each game's latest scenario."""
        x = self.stages.outside_games(self.plan)[1]
        for game in self.stages.games:
            x[game.own] = game.scenarios[-1].x if game.scenarios else np.nan
        return x

    def settle(self) -> None:
        """No new scenario was found for the plan of a master that was solved in full."""
        keeper, ledger = self.keeper, self.ledger
        if keeper.stop:
            return
        if np.isinf(ledger.lowest) and ledger.cases:  # the plan sits on the floor
            self.floored = self.proposal.level
        elif ledger.exact:
            keeper.end(Stop(Status.STALLED, "The bounds do not meet, though no scenario is new. Allow a larger gap."))
        elif self.case:
            ledger.cases = ledger.cases[-1:]
            keeper.end(Stop(Status.LOCAL, "Ascent finds no scenario that is worse for this plan than those in hand."))
        else:
            keeper.end(Stop(Status.NO_POINT, "No x was found at which the inner problem has an optimum for the plan."))
