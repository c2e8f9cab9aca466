"""The default search: one local run, and then a bounded, deterministic look at other starts.

Vertices of X come first, since a convex Phi peaks at one. A start is climbed from only if it shows that Phi is not
concave, because a concave Phi has no other peak.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

from pyomo_maximin._local.driver import iterate
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.starts import Start, sampled_box, spread
from pyomo_maximin._local.geometry.vertices import Vertices, stress, visit_near
from pyomo_maximin._program.convexity import is_convex
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import CANCELLED
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import CALLED_OFF, INTERRUPTED, Outcome, Status

#: The most starts that are evaluated, in all and for each x.
_STARTS, _STARTS_PER_VARIABLE = 32, 8
#: The most starts that are climbed from in a small problem. A large one gets one.
_CLIMBS = 3
#: The most iterations from a start that is no better than the answer in hand.
_SPECULATIVE_STEPS = 25
#: The work allowed, in entries of the LP: a fixed part, and a multiple of the LP's size. It is counted and not
#: timed, so that the answer is the same on every machine.
_FIXED_WORK, _WORK_PER_ENTRY = 200_000, 2
#: The work of a solve beside its entries, and that of a pivot in a small LP.
_SOLVE_WORK, _PIVOT_WORK = 2000, 30
#: A pivot takes that work again for every so many entries.
_SMALL_LP = 10_000
#: Where an LP takes more pivots than this, a single one at a distant x can cost several times the whole first run.
_HARD_LP = 10_000
#: A start is better only by this share of the objective's terms, so that ties keep the first.
_TIE = 1e-7
#: Where those terms vanish, it must be better by this share of the largest value on the first run's path, or of 1.
_TIE_AT_ZERO = 1e-9


def restart(program: Program, run: Run, first: Outcome) -> Outcome:
    """The first run's outcome, or that of a later run that converged to a better point."""
    assert first.point is not None
    if run.clock.most_pivots > _HARD_LP and not _is_suspect(program, first):
        return first
    best, domain = first, Domain(program, run.clock)
    unconverged = None  # the first better point of a run that did not converge
    small = _size(program) < _SOLVE_WORK
    climbs = _CLIMBS if small else 1
    noise = _TIE_AT_ZERO * min(1.0, max((abs(record.value) for record in run.history), default=0.0))
    try:
        for point in sorted(_evaluate_starts(domain, first.point), key=lambda point: -point.value):
            assert best.point is not None
            if not climbs or not (_beats(point, best.point) or (small and _on_another_slope(point, best.point))):
                continue
            climbs -= 1
            aside = run.aside() if _beats(point, best.point) else run.within(_SPECULATIVE_STEPS)
            end = iterate(Domain(program, run.clock), point, aside)
            if end.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if end.point is None or not _beats(end.point, best.point) or end.point.value < best.point.value + noise:
                continue
            if end.status is not Status.LOCAL:
                unconverged = unconverged or end.point
                continue
            best, stopped = _continued(best, end, aside.history, run)
            if stopped:
                return replace(best, status=CALLED_OFF.status, message=CALLED_OFF.message)
    except OutOfTime:
        pass  # the first run's verdict stands
    except KeyboardInterrupt:
        return replace(best, status=INTERRUPTED.status, message=INTERRUPTED.message)
    if unconverged is not None and best.point is not None and _beats(unconverged, best.point):
        remark = f" A run from another start reached {program.sign * unconverged.value:.8g}, but did not converge."
        best = replace(best, message=best.message + remark)
    return replace(best, infeasible_x=domain.infeasible_x if best.infeasible_x is None else best.infeasible_x)


def _is_suspect(program: Program, first: Outcome) -> bool:
    """Whether a local run says little: it never moved, it ended where the LP does not feel x, or Phi is convex."""
    assert first.point is not None
    flat = not (first.point.weights - program.inner.offset)[1:].any()
    return not first.iterations or flat or is_convex(program)


def _size(program: Program) -> int:
    return program.inner.size + program.terms.size


def _evaluate_starts(domain: Domain, first: Point) -> Iterator[Point]:
    """One point for each other start, while the work allowed lasts. A start with a direction ascends over vertices."""
    program, clock, size = domain.program, domain.clock, _size(domain.program)
    box = sampled_box(program, clock)
    vertices = Vertices(domain, box)
    count = min(_STARTS, _STARTS_PER_VARIABLE * len(first.x))
    starts = spread(program, count + 1, 0, clock, box)[1:]  # the first is the user's
    stressed = [Start(first.x, stress(program, first))] if program.inner.rows_vary else []
    work_left = float(_FIXED_WORK + _WORK_PER_ENTRY * size)
    for target, pull in stressed + starts:
        solves, last = clock.lp_solves, None
        for last in [visit_near(domain, target)] if pull is None else vertices.ascent(pull):
            work_left -= _PIVOT_WORK * domain.oracle.pivots * (1 + size / _SMALL_LP)
            if work_left < 0 and last is not None and not _beats(last, first):
                break
        if last is not None:
            yield last
        # Over vertices, every second LP is the small one that finds the vertex.
        inner_solves = (clock.lp_solves - solves) / (1 if pull is None else 2)
        work_left -= inner_solves * (size + _SOLVE_WORK)
        if work_left < 0:
            return


def _beats(point: Point, other: Point) -> bool:
    """Whether a point is better by more than a tie, in which the objective's constant counts only as rounding."""
    tie = _TIE * (other.size - abs(other.inner.offset[0])) + CANCELLED * other.size
    return point.value > other.value + tie + sys.float_info.min


def _on_another_slope(point: Point, best: Point) -> bool:
    """Whether the tangent at a point passes below the best point, as no tangent of a concave Phi does."""
    tangent = point.value + float(point.gradient @ (best.x - point.x))
    return tangent < best.value - _TIE * (best.size + point.size) and bool(point.gradient.any())


def _continued(earlier: Outcome, later: Outcome, history: list[Record], run: Run) -> tuple[Outcome, bool]:
    """Add a later run's history. Returns its outcome, and whether the callback asked to stop."""
    stops = [run.append(record) for record in (history[0]._replace(note="another start"), *history[1:])]
    infeasible_x = later.infeasible_x if earlier.infeasible_x is None else earlier.infeasible_x
    return replace(later, iterations=len(run.history) - 1, infeasible_x=infeasible_x), any(stops)
