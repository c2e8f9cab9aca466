"""The default search: one local run, and then a bounded, deterministic look at other starts.

Vertices of X come first, since a convex Phi peaks at one. A start is climbed from only if it shows that Phi is not
concave, because a concave Phi has no other peak.
"""

from collections.abc import Iterator
from dataclasses import replace

from pyomo_maximin._methods import driver
from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.protocol import Outcome, Settings, Status
from pyomo_maximin._methods.vertices import Vertices, stress, visit_near
from pyomo_maximin._oracle.meter import Meter, OutOfTime
from pyomo_maximin._oracle.oracle import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._search.starts import Start, sampled_box, spread

#: The most starts that are evaluated, and the most that are climbed from.
_STARTS, _CLIMBS = 32, 3
#: The work allowed, in entries of the LP: a fixed part, and a multiple of the LP's size. It is counted and not
#: timed, so that the answer is the same on every machine.
_FIXED_WORK, _WORK_PER_ENTRY = 200_000, 2
#: The work of a solve beside its entries, and that of a pivot in a small LP.
_SOLVE_WORK, _PIVOT_WORK = 2000, 30
#: A start is better only by this share of the objective's terms, so that ties keep the first.
_TIE = 1e-7


def restart(program: Program, settings: Settings, meter: Meter, watch: driver.Watcher, first: Outcome) -> Outcome:
    """The first run's outcome, or that of a later run that converged to a better point."""
    best, domain, higher = first, Domain(program, meter), None
    assert first.point is not None
    try:
        points = sorted(_evaluate_starts(domain, first.point), key=lambda point: -point.value)
        climbs = _CLIMBS if _size(program) < _SOLVE_WORK else 1
        for point in points:
            assert best.point is not None
            if not climbs or not _promising(point, best.point, small=_size(program) < _SOLVE_WORK):
                continue
            climbs -= 1
            patient = settings if _beats(point, best.point) else replace(settings, max_iter=min(settings.max_iter, 25))
            run = driver.run(Domain(program, meter), point, patient, driver.unwatched)
            if run.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if run.point is None or not _beats(run.point, best.point):
                continue
            if run.status is not Status.LOCAL:
                higher = higher or run.point
                continue
            best, stopped = _continued(best, run, watch)
            if stopped:
                return replace(best, status=driver.CALLED_OFF.status, message=driver.CALLED_OFF.message)
    except OutOfTime:
        pass  # the first run's verdict stands
    except KeyboardInterrupt:
        return replace(best, status=driver.INTERRUPTED.status, message=driver.INTERRUPTED.message)
    if higher is not None and best.point is not None and _beats(higher, best.point):
        remark = f" A run from another start reached {program.sign * higher.value:.8g}, but did not converge."
        best = replace(best, message=best.message + remark)
    return replace(best, infeasible_x=domain.infeasible_x if best.infeasible_x is None else best.infeasible_x)


def _size(program: Program) -> int:
    inner = program.inner
    return len(inner.entry_row) + len(inner.lower) + len(inner.row_lower) + program.terms.size


def _evaluate_starts(domain: Domain, first: Point) -> Iterator[Point]:
    program, meter, size = domain.program, domain.meter, _size(domain.program)
    box = sampled_box(program, meter)
    vertices, work = Vertices(domain, box), float(_FIXED_WORK + _WORK_PER_ENTRY * size)
    starts = spread(program, min(_STARTS, 8 * len(first.x)) + 1, 0, meter, box)[1:]
    stressed = [Start(first.x, stress(program, first))] if program.inner.rows_vary else []
    for target, pull in stressed + starts:
        solves = meter.lp_solves
        points = [visit_near(domain, target)] if pull is None else vertices.ascent(pull)
        best = None
        for best in points:
            work -= _PIVOT_WORK * domain.oracle.pivots * (1 + size / 1e4)
            if work < 0 and best is not None and not _beats(best, first):
                break
        if best is not None:
            yield best
        work -= (meter.lp_solves - solves) * (size + _SOLVE_WORK) / (1 + (pull is not None))
        if work < 0:
            return


def _beats(point: Point, other: Point) -> bool:
    return point.value > other.value + _TIE * (other.size - abs(other.inner.offset[0])) + 1e-14 * other.size + 1e-300


def _promising(point: Point, best: Point, *, small: bool) -> bool:
    """Whether a start is better than the best point, or in a small problem lies on the slope of another peak."""
    if _beats(point, best) or not small:
        return _beats(point, best)
    outer_slope = float(point.gradient @ (best.x - point.x))
    return point.value + outer_slope < best.value - _TIE * (best.size + point.size) and bool(point.gradient.any())


def _continued(earlier: Outcome, run: Outcome, watch: driver.Watcher) -> tuple[Outcome, bool]:
    """The run's outcome, with its history after the earlier one's, and whether the callback asked to stop."""
    history, stopped = list(earlier.history), False
    for record in run.history:
        note = "another start" if record.iteration == 0 else record.note
        history.append(record._replace(iteration=len(history), note=note))
        stopped = stopped or watch(history[-1])
    infeasible_x = run.infeasible_x if earlier.infeasible_x is None else earlier.infeasible_x
    return replace(run, iterations=len(history) - 1, history=history, infeasible_x=infeasible_x), stopped
