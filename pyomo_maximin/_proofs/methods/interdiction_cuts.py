"""Branch and cut for the interdiction of a packing problem, on SCIP if it is installed and otherwise on HiGHS."""

from collections.abc import Generator
from contextlib import closing

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves, solve_seconds
from pyomo_maximin._engines.choice import for_links
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.branch_and_cut import branch_and_cut
from pyomo_maximin._engines.report import Referee, Report
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import Start, place
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, common_step
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.substitution import with_rows
from pyomo_maximin._program.tolerances import HIGHS, SCIP
from pyomo_maximin._proofs.integer.packing import Packing, packing_of
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status
from pyomo_maximin._single_level.conditions import outer_form

#: A cut must be violated by this share of the objective's scale at a fractional point, and by the next at a whole one.
_DEEP, _SHALLOW = 1e-2, HIGHS
#: The greedy replies that are tried at a fractional point, and at a whole one.
_TRIES = 2, 30


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where binary x only block columns of an integer packing problem."""
    outer = keeper.program.outer
    if (packing := keeper.shared(packing_of)) is None or not np.isfinite(outer.upper - outer.lower).all():
        return None
    seconds = 3 * len(outer.lower) * solve_seconds(keeper.program.inner)
    return Plan("branch and cut: x only blocks columns of a packing problem", _work(keeper, packing), seconds)


def _work(keeper: Keeper, packing: Packing) -> Work:
    clock = keeper.run.clock
    if keeper.best is None:
        keeper.offer(place(keeper.program, Start(first_guess(keeper.program)), clock, feasible=False), "start")
    if keeper.best is None:
        return "the follower has no optimum at the first x"
    referee = _Referee(keeper, packing, keeper.best)
    on_scip = for_links(keeper.program.terms, clock) == "scip" and clock.mip_solver != "highs"
    for engine in [_on_scip] * on_scip + [branch_and_cut]:
        with closing(engine(referee.form, referee, clock)) as reports:
            for report in reports:
                keeper.nodes += report.nodes
                heed_limits(keeper, report)
                if report.status is not Status.FAILED:
                    keeper.claim(referee.rounded(report.bound), "No x blocks enough of the known replies to do better.")
                yield None


def _on_scip(form: Formulation, referee: Referee, clock: Clock) -> Generator[Report, None, None]:
    from pyomo_maximin._engines.scip.lazy import LazyTree

    return LazyTree(form, referee, SCIP, clock).turns()


class _Referee:
    def __init__(self, keeper: Keeper, packing: Packing, start: Point) -> None:
        self._keeper, self._packing, self._replies = keeper, packing, {start.x.tobytes(): start}
        program = keeper.program
        matrix, limits = packing.dominance()
        self.form = form = outer_form(
            with_rows(program, matrix, limits - np.inf, limits), in_use=cost_in_use(program, start)
        )
        form.name, self._step = "master problem", _value_step(program)
        self._oracle = Oracle(program.terms, program.inner, keeper.run.clock)
        value = form.add_columns("value", np.full(1, -np.inf), np.full(1, np.inf))
        form.gain[value] = 1.0
        row = self._row(packing.plane(start.y, start.x))[0]
        form.add_rows("plane", np.full(1, -np.inf), np.zeros(1), (np.zeros(len(row), int), np.arange(len(row)), row))

    @property
    def cutoff(self) -> float:
        """Where values differ only by whole steps, a better one is better by a step."""
        return max(self._keeper.threshold, self._keeper.value + 0.99 * self._step)

    def rounded(self, bound: float) -> float:
        """An engine's bound, lowered to a value that Phi can take."""
        keeper = self._keeper
        if self.cutoff > keeper.threshold:
            return keeper.value + self._step * np.floor(max(bound - keeper.value, 0) / self._step + 0.005)
        return max(bound, keeper.threshold)

    def cuts(self, values: Array, complete: bool) -> tuple[Array, Array] | None:
        """A plane from a greedy reply, or at a whole x from the follower, which stops at any y that clears x."""
        keeper, packing, scale = self._keeper, self._packing, self.form.objective_scale
        x = keeper.evaluator.whole(self.form.x(values)) if complete else self.form.x(values)
        plane = packing.greedy_plane(x, scale * (values[-1] - _DEEP), _TRIES[complete])
        if plane is not None and (row := self._row(plane))[0] @ values > _SHALLOW:
            return row, np.zeros(1)
        if not complete:
            return None
        if (point := self._replies.get(x.tobytes())) is None:
            self._replies[x.tobytes()] = point = self._oracle.at(x, keeper.value)
            if point.value > keeper.value:
                keeper.offer(x, "branch and cut")
        row = self._row(packing.plane(point.y, x)) if point.solved else np.zeros((1, len(values)))
        return (row, np.zeros(1)) if row[0] @ values > _SHALLOW else None

    def _row(self, plane: Array) -> Array:
        """value - plane @ t, in the form's units."""
        return np.append(-plane * self.form.unit / self.form.objective_scale, 1.0)[None]


def _value_step(program: Program) -> float:
    """A number of which every difference between two values of Phi is a multiple, or 0."""
    inner = program.inner
    numbers = np.append(inner.cost.data, inner.offset[1:])
    numbers, priced = numbers[numbers != 0], np.diff(inner.cost.indptr) > 0
    if inner.integer is None or not (len(numbers) and inner.integer[priced].all() and program.outer.integer.all()):
        return 0.0
    return common_step(numbers) or float((numbers == np.round(numbers)).all())
