"""Solve each part of a problem by the whole table, and add up the values and the bounds.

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
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.part_searches import Found, heed_verdicts, offer_together, search_one, search_parts
from pyomo_maximin._run.status import Status

#: Estimated seconds: the fixed cost of a part's search, and what is added where the sum may be only a bound.
_PER_PART, _PER_TIED_PART, _TIED = 0.02, 0.05, 0.5
#: The seconds between two offers of what the parts have so far.
_OFFER_EVERY = 0.5
#: A part that is solved again for a start gets this relative gap and so many seconds, in at most so many sweeps.
_ROUGH_GAP, _ROUGH_SECONDS, _SWEEPS = 1e-4, 2.0, 4


def plan(keeper: Keeper, plugins: list[Plugin]) -> Plan | None:
    """It applies where the inner problem and its x fall into parts, to each of which one of the ``plugins`` applies."""
    if (parts := find_parts(keeper.program)) is None:
        return None
    if not (tying := int(parts.tying.sum())):
        return Plan(f"{parts.count} parts that share nothing", _work(keeper, parts, plugins), _PER_PART * parts.count)
    description = f"{parts.count} parts, without the {tying} outer rows that tie them"
    return Plan(description, _work(keeper, parts, plugins), _TIED + _PER_TIED_PART * parts.count)


def _work(keeper: Keeper, parts: Parts, plugins: list[Plugin]) -> Work:
    program, asked = keeper.program, keeper.gap
    ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
    found = yield from _add_up(keeper, parts, ranges, Gap(asked.relative / 2, asked.absolute / parts.count), plugins)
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
    clock, found, offered_at = keeper.run.clock, [Found() for _ in range(parts.count)], keeper.run.clock.elapsed
    try:
        with closing(search_parts(keeper, parts, ranges, gap, plugins, found)) as searches:
            for _ in searches:
                heed_verdicts(keeper, found)
                if clock.elapsed > offered_at + _OFFER_EVERY:
                    _report(keeper, parts, found)
                    offered_at = clock.elapsed
                yield min(sum(part.progress for part in found) / parts.count, 0.999)
    finally:
        keeper.nodes += sum(part.nodes for part in found)
        _report(keeper, parts, found)
    return found


def _report(keeper: Keeper, parts: Parts, found: list[Found]) -> None:
    program = keeper.program
    offer_together(keeper, parts, [part.best for part in found])
    keeper.always_feasible |= all(part.always_feasible for part in found)
    for k, part in enumerate(found) if keeper.best is not None and not parts.tying.any() else ():
        if part.infeasible_x is not None and keeper.best is not None:
            x = keeper.best.x.copy()
            x[parts.of_term[1 : len(x) + 1] == k] = part.infeasible_x
            keeper.note_infeasible(x)
    constant = program.inner.offset[0] if program.leader is None else program.leader.objective[0]
    keeper.claim(constant + sum(part.bound for part in found), "The value meets the sum of the parts' bounds.")


def _sweep(keeper: Keeper, parts: Parts, ranges: Bounds, points: list[Point | None], plugins: list[Plugin]) -> Work:
    """Fix the parts in turn. One whose own optimum fits those that are fixed keeps it."""
    clock, (low, high), alone = keeper.run.clock, np.array(ranges), points.copy()
    for sweep in range(_SWEEPS):
        before = keeper.value
        for k in range(parts.count):
            problem, own = parts.problem(k, (low, high)), alone[k]
            if own is not None and Domain(problem, clock).contains(own.terms, FEASIBLE):
                points[k] = own
            else:
                found, pause, last = Found(), clock.elapsed + _ROUGH_SECONDS, points[k] if sweep else None
                problem = problem if last is None else replace(problem, outer=replace(problem.outer, start=last.x))
                with closing(
                    search_one(keeper.run, problem, Gap(_ROUGH_GAP, keeper.gap.absolute), plugins, found)
                ) as search:
                    for _ in search:
                        yield None
                        if clock.elapsed > pause and found.best is not None:
                            break
                points[k] = max(filter(None, (last, found.best)), key=lambda point: point.value, default=None)
            if (point := points[k]) is None:
                return None
            low[parts.of_term == k] = high[parts.of_term == k] = point.terms.t[1:]
            if sweep or k == parts.count - 1:
                offer_together(keeper, parts, points)
                keeper.claim(keeper.bound, "The value meets the sum of the parts' bounds.")
            yield None
        if sweep and keeper.value <= before + keeper.slack:
            break
    return None
