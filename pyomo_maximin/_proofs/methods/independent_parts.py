"""Solve each part of a problem by the whole table, and add up the values and the bounds.

The parts share no variable and no inner row, as `_program/parts.py` defines them. So where no row of X holds variables
of two, the optimum is the sum of theirs, for a game and for a leader alike.

Where rows of X tie the parts together, each part must meet them only for some values of the others. That is a
relaxation, so the sum is still a bound. A start then comes from fixing the parts one after another, and better points
from solving each again with all the others fixed.
"""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Plugin, Work
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Bounds
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.parts import Parts, find_parts
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.part_searches import Found, heed_verdicts, offer_together, search_one, search_parts
from pyomo_maximin._proofs.structure.findings import NEARLY_DONE
from pyomo_maximin._run.status import Status

#: Estimated seconds: the fixed cost of a part's search, and what is added where the sum may be only a bound.
_PER_PART, _PER_TIED_PART, _TIED = 0.02, 0.05, 0.5
#: The seconds between two offers of what the parts have so far.
_OFFER_EVERY = 0.5
#: A part that is solved again for a start gets this relative gap and so many seconds, in at most so many sweeps.
_ROUGH_GAP, _ROUGH_SECONDS, _SWEEPS = 1e-4, 2.0, 4

_PROVED = "The value meets the sum of the parts' bounds."


def plan(keeper: Keeper, plugins: list[Plugin]) -> Plan | None:
    """Apply where the problem falls into parts. Each is searched by the ``plugins``."""
    if (parts := find_parts(keeper.program)) is None:
        return None
    if not (tying := int(parts.tying.sum())):
        return Plan(f"{parts.count} parts that share nothing", _work(keeper, parts, plugins), _PER_PART * parts.count)
    description = f"{parts.count} parts, without the {tying} outer rows that tie them"
    return Plan(description, _work(keeper, parts, plugins), _TIED + _PER_TIED_PART * parts.count)


def _work(keeper: Keeper, parts: Parts, plugins: list[Plugin]) -> Work:
    program, asked = keeper.program, keeper.gap
    ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
    share_of_gap = Gap(asked.relative / 2, asked.absolute / parts.count)
    found = yield from _add_up(keeper, parts, ranges, share_of_gap, plugins)
    if not all(part.stop and part.stop.status is Status.OPTIMAL for part in found):
        return "a part has no optimum, or none could be proved"
    if not keeper.stop and keeper.best is not None and not parts.tying.any():
        # The parts' values cancel, so the gap of the whole is smaller than the sum of theirs.
        yield from _add_up(keeper, parts, ranges, Gap(0.0, keeper.slack / parts.count), plugins)
    elif not keeper.stop:
        yield from _sweep(keeper, parts, ranges, [part.best for part in found], plugins)
    return "the parts' best points do not fit together"


def _add_up(
    keeper: Keeper, parts: Parts, ranges: Bounds, gap: Gap, plugins: list[Plugin]
) -> Generator[float | None, None, list[Found]]:
    """Search every part within this gap, and report the sums now and then. Returns what is known of each part."""
    clock, found = keeper.run.clock, [Found() for _ in range(parts.count)]
    offered_at = clock.elapsed
    try:
        with closing(search_parts(keeper, parts, ranges, gap, plugins, found)) as searches:
            for _ in searches:
                heed_verdicts(keeper, found)
                if clock.elapsed > offered_at + _OFFER_EVERY:
                    _report(keeper, parts, found)
                    offered_at = clock.elapsed
                yield min(sum(part.progress for part in found) / parts.count, NEARLY_DONE)
    finally:
        keeper.nodes += sum(part.nodes for part in found)
        _report(keeper, parts, found)
    return found


def _report(keeper: Keeper, parts: Parts, found: list[Found]) -> None:
    """Give the keeper the parts' points, the sum of their bounds, and any x that leaves one of them no y."""
    program = keeper.program
    offer_together(keeper, parts, [part.best for part in found])
    keeper.always_feasible |= all(part.always_feasible for part in found)
    if keeper.best is not None and not parts.tying.any():
        for k, part in enumerate(found):
            if part.infeasible_x is not None:
                x = keeper.best.x.copy()
                x[parts.of_term[1 : len(x) + 1] == k] = part.infeasible_x
                keeper.note_infeasible(x)
    constant = program.inner.offset[0] if program.leader is None else program.leader.objective[0]
    keeper.claim(constant + sum(part.bound for part in found), _PROVED)


def _sweep(keeper: Keeper, parts: Parts, ranges: Bounds, alone: list[Point | None], plugins: list[Plugin]) -> Work:
    """Seek points that meet the tying rows, by fixing the parts in turn, until a sweep gains nothing.

    A part keeps the optimum that it has ``alone`` if that fits the parts that are fixed. Otherwise it is solved again.
    """
    low, high = np.array(ranges)
    points: list[Point | None] = [None] * parts.count
    for sweep in range(_SWEEPS):
        before = keeper.value
        for k, point in enumerate(alone):
            problem = parts.problem(k, (low, high))
            if point is None or not Domain(problem, keeper.run.clock).contains(point.terms, FEASIBLE):
                point = yield from _solve_roughly(keeper, problem, points[k], plugins)
            if point is None:
                return
            points[k] = point
            low[parts.of_term == k] = high[parts.of_term == k] = point.terms.t[1:]
            if all(points):
                offer_together(keeper, parts, points)
                keeper.claim(keeper.bound, _PROVED)
            yield None
        if sweep and keeper.value <= before + keeper.slack:
            return


def _solve_roughly(
    keeper: Keeper, problem: Program, last: Point | None, plugins: list[Plugin]
) -> Generator[None, None, Point | None]:
    """Search one part briefly, from its ``last`` point. Returns the better of that and the best found."""
    clock, found = keeper.run.clock, Found()
    if last is not None:
        problem = replace(problem, outer=replace(problem.outer, start=last.x))
    deadline = clock.elapsed + _ROUGH_SECONDS
    with closing(search_one(keeper.run, problem, Gap(_ROUGH_GAP, keeper.gap.absolute), plugins, found)) as search:
        for _ in search:
            yield None
            if clock.elapsed > deadline and found.best is not None:
                break
    return max(filter(None, (last, found.best)), key=lambda point: point.value, default=None)
