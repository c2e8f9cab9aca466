"""Branch and cut for the interdiction of a packing problem, on SCIP if it is installed and otherwise on HiGHS.

The master maximises a value over X and the dominance rows, under planes that lie above Phi (`integer/packing.py`).
Planes are added in the tree: from greedy replies at any x, and from the follower itself at a whole x. It needs

1. the conditions of `integer/switches.py`, by which the planes are valid, and
2. bounds on every x, so that the master is bounded from its first plane on.

If all the values of Phi differ by multiples of one step, a node is dropped unless it may gain a whole step.
"""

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
_FRACTIONAL_TRIES, _WHOLE_TRIES = 2, 30
#: The share of a step by which a bound may fall short of it, and still count as reaching it.
_STEP_ERROR = 0.005
#: The expected inner solves for each x.
_SOLVES_PER_X = 3


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where binary x only block columns of an integer packing problem."""
    outer = keeper.program.outer
    if (packing := keeper.shared(packing_of)) is None or not np.isfinite(outer.upper - outer.lower).all():
        return None
    seconds = _SOLVES_PER_X * len(outer.lower) * solve_seconds(keeper.program.inner)
    return Plan("branch and cut: x only blocks columns of a packing problem", _work(keeper, packing), seconds)


def _work(keeper: Keeper, packing: Packing) -> Work:
    clock = keeper.run.clock
    if keeper.best is None:
        keeper.offer(place(keeper.program, Start(first_guess(keeper.program)), clock, feasible=False), "start")
    if keeper.best is None:
        return "the follower has no optimum at the first x"
    referee = _Referee(keeper, packing, keeper.best)
    on_scip = for_links(keeper.program.terms, clock) == "scip" and clock.mip_solver != "highs"
    for engine in [_on_scip, branch_and_cut] if on_scip else [branch_and_cut]:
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
    """Holds the master problem, whose last column is the value, and gives an engine its cuts and its cutoff."""

    def __init__(self, keeper: Keeper, packing: Packing, start: Point) -> None:
        program = keeper.program
        self._keeper, self._packing = keeper, packing
        self._oracle = Oracle(program.terms, program.inner, keeper.run.clock)
        self._replies = {start.x.tobytes(): start}
        self._step = _value_step(program)
        matrix, limits = packing.dominance()
        ordered = with_rows(program, matrix, np.full(len(limits), -np.inf), limits)
        self.form = form = outer_form(ordered, in_use=cost_in_use(program, start))
        form.name = "master problem"
        value = form.add_columns("value", np.full(1, -np.inf), np.full(1, np.inf))
        form.gain[value] = 1.0
        row = self._row(packing.plane(start.y, start.x))[0]
        form.add_rows("plane", np.full(1, -np.inf), np.zeros(1), (np.zeros(len(row), int), np.arange(len(row)), row))

    @property
    def cutoff(self) -> float:
        """Where values differ only by whole steps, a better one is better by a step."""
        return max(self._keeper.threshold, self._keeper.value + (1 - 2 * _STEP_ERROR) * self._step)

    def rounded(self, bound: float) -> float:
        """An engine's bound, lowered to a value that Phi can take."""
        keeper = self._keeper
        if self.cutoff > keeper.threshold:
            return keeper.value + self._step * np.floor(max(bound - keeper.value, 0) / self._step + _STEP_ERROR)
        return max(bound, keeper.threshold)

    def cuts(self, values: Array, complete: bool) -> tuple[Array, Array] | None:
        """A violated plane from a greedy reply, or failing that at a whole x from the follower."""
        x = self._keeper.evaluator.whole(self.form.x(values)) if complete else self.form.x(values)
        below = self.form.objective_scale * (values[-1] - _DEEP)
        plane = self._packing.greedy_plane(x, below, _WHOLE_TRIES if complete else _FRACTIONAL_TRIES)
        cut = self._if_violated(plane, values)
        if cut is None and complete:
            cut = self._if_violated(self._followers_plane(x), values)
        return cut

    def _followers_plane(self, x: Array) -> Array | None:
        """The plane of the follower's optimum at a whole x, or of any y that is no dearer than the incumbent."""
        keeper = self._keeper
        if (point := self._replies.get(x.tobytes())) is None:
            self._replies[x.tobytes()] = point = self._oracle.at(x, keeper.value)
            if point.value > keeper.value:
                keeper.offer(x, "branch and cut")
        return self._packing.plane(point.y, x) if point.solved else None

    def _if_violated(self, plane: Array | None, values: Array) -> tuple[Array, Array] | None:
        if plane is not None and (row := self._row(plane))[0] @ values > _SHALLOW:
            return row, np.zeros(1)
        return None

    def _row(self, plane: Array) -> Array:
        """value - plane @ t, in the form's units, as a matrix of one row."""
        return np.append(-plane * self.form.unit / self.form.objective_scale, 1.0)[None]


def _value_step(program: Program) -> float:
    """A number of which every difference between two values of Phi is a multiple, or 0.

    There is one if every x and every y with a cost is an integer, and the objective's coefficients share a step.
    """
    inner = program.inner
    numbers = np.append(inner.cost.data, inner.offset[1:])
    numbers = numbers[numbers != 0]
    priced = np.diff(inner.cost.indptr) > 0
    if inner.integer is None or not (len(numbers) and inner.integer[priced].all() and program.outer.integer.all()):
        return 0.0
    return common_step(numbers) or (1.0 if (numbers == np.round(numbers)).all() else 0.0)
