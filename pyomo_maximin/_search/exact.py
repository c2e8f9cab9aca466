"""The global search: an engine bounds Phi on a single-level form, and the oracle checks what it claims."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any, NoReturn

import numpy as np

from pyomo_maximin._errors import import_extra
from pyomo_maximin._log import Log, describe_x, relative_gap
from pyomo_maximin._methods.driver import INTERRUPTED, TIME_LIMIT, Watcher, unwatched
from pyomo_maximin._methods.protocol import Outcome, Record, Settings, Status, Step, Stop
from pyomo_maximin._oracle.highs import State
from pyomo_maximin._oracle.meter import Meter, OutOfTime
from pyomo_maximin._oracle.oracle import Oracle, Point
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import penalty_lp, recession_lp
from pyomo_maximin._program.program import Program
from pyomo_maximin._search.entry import first_guess
from pyomo_maximin._search.integer_ascent import Lattice, ascend
from pyomo_maximin._search.local import climb
from pyomo_maximin._search.relaxation import EMPTY, NEVER_BOUNDED, NEVER_FEASIBLE
from pyomo_maximin._search.starts import Start, place, spread
from pyomo_maximin._single_level.conditions import cost_in_use, outer_form
from pyomo_maximin._single_level.engine import Gap, Report, Request, objective
from pyomo_maximin._single_level.forms import Forms, capped, exclude, without_objective
from pyomo_maximin._single_level.formulation import Formulation
from pyomo_maximin._single_level.milp import has_ray, solve_milp
from pyomo_maximin._single_level.multiplier_bounds import assumed_bounds

#: The engines' tolerances, at first and once an answer has failed its check.
_HIGHS, _SCIP, _TIGHT = 1e-6, 1e-7, 1e-9
#: An LP's value is not trusted beyond this share of its terms.
_NOISE = 1e-8
#: The rounding error in Phi, as a share of the size of its terms.
_ROUNDING = 1e-12
#: The cap on an objective, as a multiple of its unit and of the incumbent.
_HEADROOM = 1e3
#: An objective that reaches its cap after so many lifts is taken to grow without limit.
_MOST_LIFTS = 2
#: In nodes.
_FIRST_TURN = 200
_MORE_STARTS = 6


def prove(
    program: Program,
    settings: Settings,
    meter: Meter,
    log: Log,
    watch: Watcher,
    gap: float | Gap,
    dual_bound: float | None = None,
) -> Outcome:
    """The global optimum within the gap, or the best point and the best bound."""
    proof = _Proof(program, settings, meter, log, watch, gap, dual_bound if program.inner.rows_vary else None)
    try:
        while True:
            with suppress(_Rescaled):
                proof.search()
    except _Finished as end:
        stop = end.stop
    except OutOfTime:
        stop = TIME_LIMIT
    except KeyboardInterrupt:
        stop = INTERRUPTED
    return Outcome(
        *stop,
        proof.best,
        max(proof.bound, proof.value) if proof.best else np.inf if stop.status is Status.UNBOUNDED else proof.bound,
        iterations=max(len(proof.history) - 1, 0),
        history=proof.history,
        infeasible_x=proof.lattice.domain.infeasible_x if proof.infeasible_x is None else proof.infeasible_x,
        details={"nodes": proof.nodes, "dual_bound": proof.dual_bound},
    )


class _Finished(Exception):
    def __init__(self, status: Status, message: str) -> None:
        self.stop = Stop(status, message)


class _Rescaled(Exception):
    """The costs in use have changed their size, so the forms must be built again."""


@dataclass(eq=False)
class _Rival:
    """One form on SCIP."""

    form: Formulation
    tolerance: float
    #: How often the cap on its objective has been lifted, and that cap.
    lifts: int = 0
    ceiling: float = np.inf
    tree: Any = None
    bound: float = np.inf


class _Proof:
    """Each step raises _Finished once the problem is settled, and returns if another must be tried."""

    def __init__(
        self,
        program: Program,
        settings: Settings,
        meter: Meter,
        log: Log,
        watch: Watcher,
        gap: float | Gap,
        dual_bound: float | None,
    ) -> None:
        self.program, self.settings, self.meter, self.log, self.watch = program, settings, meter, log, watch
        self.wanted_gap, self.dual_bound = gap, dual_bound
        self.lattice, self.forms = Lattice(program, settings, meter), Forms(program, meter, dual_bound)
        self.best: Point | None = None
        self.bound, self.nodes, self.rescalings = np.inf, 0, 0
        self.history: list[Record] = []
        self.infeasible_x: Array | None = None

    @property
    def value(self) -> float:
        return -np.inf if self.best is None else self.best.value

    @property
    def slack(self) -> float:
        return max(self.gap.at(self.value), _ROUNDING * self.best.size if self.best else 0.0)

    @property
    def gap(self) -> Gap:
        if isinstance(self.wanted_gap, Gap):
            return self.wanted_gap
        # Near 0 the gap is measured against 1, or against the costs in use if they are smaller.
        relative = max(self.wanted_gap, _TIGHT)
        return Gap(relative, relative * min(cost_in_use(self.program, self.best) / 8, 1.0))

    def rescale(self) -> bool:
        most, price = cost_in_use(self.program, self.best), outer_form(self.program).price
        ratio = min(most, price) / min(self.forms.most, price)
        if self.rescalings and (1 / 64 < ratio < 1e3 or (ratio > 1 and self.rescalings > 2)):
            return False
        self.rescalings += 1
        self.forms = Forms(self.program, self.meter, self.dual_bound, most=most)
        return True

    def search(self) -> NoReturn:
        outer = self.program.outer
        if not self.rescalings:
            if (outer.lower == outer.upper).all():
                self.evaluate_only_point()
            if self.forms.may_be_linear:
                self.consider(first_guess(self.program), "start")
            else:
                self.require_scip()
                self.climb_from_start()
            self.rescale()
        if self.forms.may_be_linear and self.forms.dual.linear:
            self.on_highs()
            if find_spec("pyscipopt") is not None:
                self.on_scip()
        else:
            self.require_scip()
            if self.forms.may_be_linear:
                self.climb_from_start()
            self.on_scip()
        raise _Finished(
            Status.NO_POINT if self.best is None else Status.STALLED,
            "The engine's answer failed its check by the inner LP, at every tolerance. The model may be badly "
            "scaled, or Phi may jump or have no maximum. Bound the variables closely, or allow a larger gap.",
        )

    def evaluate_only_point(self) -> None:
        outcome = climb(self.program, self.settings, self.meter, self.record)
        if outcome.status is not Status.NO_POINT:
            self.best, self.bound, self.dual_bound = outcome.point, outcome.bound, None
            self.infeasible_x = outcome.infeasible_x
            raise _Finished(outcome.status, outcome.message)

    def climb_from_start(self) -> None:
        """Local ascent supplies the incumbent."""
        program, x = self.program, first_guess(self.program)
        if program.outer.integer.any():
            # Scanning every neighbour can take longer than the proof, so the walk gets a share of the time.
            meter = Meter(min(self.meter.remaining / 4, 10.0))
            outcome = ascend(program, self.settings, meter, self.record, place(program, Start(x), self.meter))
            self.meter.lp_solves += meter.lp_solves
        else:
            outcome = climb(program, self.settings, self.meter, self.record)
            if outcome.point is None and outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                self.dual_bound, self.infeasible_x = None, outcome.infeasible_x
                raise _Finished(outcome.status, outcome.message)
        self.adopt(outcome)

    def climb_from_elsewhere(self) -> None:
        """The proof is not a quick one, so a better incumbent is worth a few short runs."""
        settings = replace(self.settings, max_iter=min(self.settings.max_iter, 30))
        for start in spread(self.program, _MORE_STARTS + 1, 0, self.meter)[1:]:
            outcome = climb(self.program, settings, self.meter, unwatched, place(self.program, start, self.meter))
            if (point := outcome.point) and point.value > self.value + self.slack:
                self.consider(point.x, "another start")
            self.adopt(outcome)

    def on_highs(self) -> None:
        # Without a feasible copy of y the dual is a relaxation, smaller, and usually enough.
        form, relaxed = self.forms.dual, True
        report = self.run_milp(form, _HIGHS, relaxed=True)
        if report.status is Status.UNBOUNDED or not self.all_feasible(report.points):
            form, relaxed = self.forms.feasible_dual, False
            if not form.linear:
                self.require_scip()
                return
            self.run_milp(form, _HIGHS)
        report, form = self.run_milp(form, _TIGHT, relaxed=relaxed), copy(form)
        # A point that passes only within the tolerances has now been evaluated, so it may be cut off.
        outer = self.program.outer
        while report.points and not self.lattice.mixed and (outer.upper - outer.lower <= 1).all():
            exclude(form, self.lattice.whole(report.points[0]))
            report = self.run_milp(form, _TIGHT, relaxed=True, partial=True)

    def run_milp(self, form: Formulation, tolerance: float, *, relaxed: bool = False, partial: bool = False) -> Report:
        """A ``relaxed`` form admits x whose inner LP is infeasible. A ``partial`` one omits evaluated points."""
        report = solve_milp(form, tolerance, self.request("HiGHS", form, tolerance), self.meter)
        if partial:
            report = replace(report, bound=max(report.bound, self.value))
        if report.status is Status.UNBOUNDED and not relaxed:
            if self.find_point(form).status is Status.OPTIMAL:
                self.best = self.dual_bound = None
                raise _Finished(Status.UNBOUNDED, "The problem is one MILP, and the outer player gains without limit.")
            report = Report(Status.INFEASIBLE)
        self.check(report, "HiGHS")
        return report

    def on_scip(self) -> None:
        """No one form is always the fastest, so they take turns, and the one with the best bound gets the longest."""
        rivals = [_Rival(form, _SCIP) for form in self.forms.for_scip()]
        turn, outer = _FIRST_TURN, self.program.outer
        finite = outer.integer.all() and np.isfinite(outer.upper - outer.lower).all()
        while rivals:
            for rank, rival in enumerate(rivals.copy()):
                alone = len(rivals) == 1 and turn > _FIRST_TURN
                report = self.take_turn(rival, None if alone else max(turn // 2**rank, _FIRST_TURN))
                outgrown = self.value > rival.ceiling / 2
                if report.status is Status.ITERATION_LIMIT and not outgrown:
                    continue
                rivals.remove(rival)
                if outgrown and rival.lifts == _MOST_LIFTS and not finite:
                    raise _Finished(Status.UNBOUNDED, "The objective seems to improve without limit.")
                if outgrown:
                    rivals.append(_Rival(rival.form, rival.tolerance, rival.lifts + 1))
                elif rival.form is self.forms.dual:
                    rivals.append(_Rival(self.forms.feasible_dual, rival.tolerance, rival.lifts))
                elif rival.tolerance > _TIGHT:
                    rivals.append(_Rival(rival.form, _TIGHT, rival.lifts))
            if turn == _FIRST_TURN and not outer.integer.any():
                self.climb_from_elsewhere()
            rivals.sort(key=lambda rival: rival.bound)
            turn *= 2

    def take_turn(self, rival: _Rival, nodes: int | None) -> Report:
        """SCIP can loop at a node whose LP is unbounded, or drop it and call the rest optimal. So no LP is."""
        form = rival.form
        if rival.tree is None:
            if has_ray(form, self.meter):
                rival.ceiling = _HEADROOM * max(objective(form)[1], abs(self.value) if self.best else 0.0)
                form = capped(form, rival.ceiling)
            rival.tree = self.require_scip().Tree(form, rival.tolerance, self.meter)
        report = rival.tree.grow(replace(self.request("SCIP", form, rival.tolerance), nodes=nodes))
        if rival.tree.doubt:
            for x in report.points:
                self.consider(x, "SCIP")
            self.heed_limits(report)
            self.climb_from_elsewhere()
            status = Status.NO_POINT if self.best is None else Status.STALLED
            raise _Finished(status, f"The proof is withheld: {rival.tree.doubt}. Bound the variables more closely.")
        rival.bound = report.bound if report.bound < rival.ceiling / 2 else np.inf
        self.check(replace(report, bound=rival.bound), "SCIP")
        return report

    def request(self, engine: str, form: Formulation, tolerance: float) -> Request:
        size = f"{len(form.lower)} variables and {sum(len(rows.lower) for rows in form.rows)} rows"
        self.log.engine(f"{engine} on the {form.name}: {size}, tolerance {tolerance:g}")
        return Request(self.gap, self.value, self.progress if self.log.enabled else None)

    def progress(self, nodes: int, value: float, bound: float, *, final: bool = False) -> None:
        value, bound = (self.program.sign * v + 0.0 for v in (max(value, self.value), min(bound, self.bound)))
        self.log.progress(nodes, value, bound, self.meter.elapsed, final=final)

    def check(self, report: Report, engine: str) -> None:
        """Evaluate an engine's points, and hold its bound against them."""
        self.nodes += report.nodes
        try:
            for rank, x in enumerate(report.points):
                if not rank or (report.status is Status.OPTIMAL and report.bound > self.value + self.slack):
                    self.consider(x, engine)
        finally:
            rescaled = self.rescale()
            report = replace(report, bound=np.inf) if rescaled else report
            # A bound below a value that the oracle has reached is an engine's error.
            bounds = [b for b in (report.bound, self.bound) if b > -np.inf and b >= self.value - self.slack]
            self.bound = min(bounds, default=np.inf)
        self.progress(self.nodes, self.value, self.bound, final=True)
        if self.bound <= self.value + self.slack:
            if isinstance(self.wanted_gap, float) and relative_gap(self.value, self.bound) > self.wanted_gap:
                self.bound = self.value  # what is left is rounding error
            raise _Finished(Status.OPTIMAL, f"The inner LP's value meets the bound from {engine}.")
        self.heed_limits(report)
        if rescaled:
            raise _Rescaled
        if report.status is Status.INFEASIBLE and self.best is None:
            self.explain_infeasibility()

    def find_point(self, form: Formulation) -> Report:
        form, request = without_objective(form), Request(Gap(0.0, 0.0))
        if form.linear:
            report = solve_milp(form, _HIGHS, request, self.meter)
        else:
            report = self.require_scip().Tree(form, _SCIP, self.meter).grow(request)
        self.heed_limits(report)
        return report

    def heed_limits(self, report: Report) -> None:
        for stop in TIME_LIMIT, INTERRUPTED:
            if report.status is stop.status:
                raise _Finished(*stop)

    def explain_infeasibility(self) -> None:
        """No x gives the inner LP an optimum. Say why, if the oracle agrees."""
        report = self.find_point(self.forms.domain)
        if report.status is Status.INFEASIBLE:
            self.dual_bound = None
            empty = self.find_point(self.forms.outer).status is Status.INFEASIBLE
            raise _Finished(*(EMPTY if empty else NEVER_FEASIBLE))
        if report.points:
            x = self.lattice.whole(report.points[0])
            self.consider(x, "feasible")
            ray = Oracle(self.program.terms, recession_lp(self.program.inner), self.meter).at(x)
            if self.best is None and ray.solved and ray.value < 0:
                raise _Finished(*NEVER_BOUNDED)

    def all_feasible(self, points: list[Array]) -> bool:
        return all(self.lattice.domain.at(self.lattice.whole(x)).state is not State.INFEASIBLE for x in points)

    def consider(self, x: Array, source: str) -> None:
        """Evaluate a candidate, at a limit too, and polish it."""
        with self.meter.overtime():
            point = self.lattice.at(x)
        if point is None:
            return
        self.adopt(Outcome(Status.LOCAL, "", point))
        if self.record(Record.of(0, Step(point, note=source), self.meter)):
            raise _Finished(Status.INTERRUPTED, "The callback stopped the search.")
        if source != "start":
            self.adopt(self.lattice.polish(point, lambda record: record.iteration > 0 and self.record(record)))

    def record(self, record: Record) -> bool:
        self.history.append(record._replace(iteration=len(self.history)))
        return self.watch(self.history[-1])

    def adopt(self, outcome: Outcome) -> None:
        """Take what a local run has found."""
        if self.infeasible_x is None:
            self.infeasible_x = outcome.infeasible_x
        if outcome.point is not None and outcome.point.value > self.value:
            self.best = outcome.point
        if outcome.status is Status.INTERRUPTED or (outcome.status is Status.UNBOUNDED and outcome.point):
            raise _Finished(outcome.status, outcome.message)
        if outcome.point is not None and self.dual_bound is not None:
            self.test_dual_bound(outcome.point, self.dual_bound)

    def test_dual_bound(self, point: Point, dual_bound: float) -> None:
        """The bound is wrong if, at this x, it pays the inner player to violate rows at that price."""
        program, prices = self.program, assumed_bounds(self.program, dual_bound)
        if (np.abs(point.duals) <= prices).all():
            return
        with self.meter.overtime():
            elastic = Oracle(program.terms, penalty_lp(program.inner, prices), self.meter).at(point.x)
        noise = _NOISE * (abs(point.value) + np.abs(point.cost) @ (1 + np.abs(point.y)))
        if elastic.state is State.UNBOUNDED or (elastic.solved and elastic.value < point.value - noise):
            held = np.isfinite(prices) & (program.row_weight != 0)
            seen = np.abs(point.duals[held] * program.row_scale[held] / program.row_weight[held]).max()
            self.dual_bound, self.bound = None, np.inf
            raise _Finished(
                Status.FAILED,
                f"dual_bound={dual_bound:g} is wrong: at {describe_x(program, point.x)} no optimal multipliers lie "
                f"within it, and those found reach {seen:g}. Raise dual_bound, or leave it out.",
            )

    def require_scip(self) -> Any:
        import_extra("pyscipopt", "global", self.forms.why_scip())
        from pyomo_maximin._single_level import scip

        return scip
