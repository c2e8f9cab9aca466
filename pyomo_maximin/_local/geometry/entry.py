"""Find a first point of X at which the inner LP has an optimum, or prove that there is none."""

from collections.abc import Iterator

import numpy as np

from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.relaxation import relax
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.status import Status, Stop


def first_guess(program: Program) -> Array:
    """The user's start. A variable without one starts at 0, or half a unit inside its nearer bound."""
    outer = program.outer
    inside = np.where(outer.lower >= 0, outer.lower + outer.unit / 2, 0.0)
    inside = np.where(outer.upper <= 0, outer.upper - outer.unit / 2, inside)
    return np.clip(np.where(np.isnan(outer.start), inside, outer.start), outer.lower, outer.upper)


def enter_from(domain: Domain, x: Array) -> Point | None:
    """A solved point near x."""
    program, outer = domain.program, domain.program.outer
    for _ in range(20):
        x = np.clip(x, outer.lower, outer.upper)
        terms = program.terms.at(x)
        if terms.defined:
            point = domain.enter(x, outer.unit, rounds=30)
            if not domain.cuts_are_exact:
                domain.keep_cuts([])
            return point
        x = x + terms.toward_definition()
    return None


def find_entry(domain: Domain, x: Array) -> Point | Stop:
    """A solved point near x if there is one, else one from further away, else the reason why not."""
    for guess in _guesses(domain, x):
        if isinstance(guess, Stop):
            return guess
        if point := enter_from(domain, guess):
            return point
    return Stop(
        Status.NO_POINT,
        "No x was found that meets the outer constraints, defines every function and gives the inner LP an "
        "optimum. That does not prove that there is none: give x a better start, or use search='global'.",
    )


def _guesses(domain: Domain, x: Array) -> Iterator[Array | Stop]:
    yield x
    outer = domain.program.outer
    random = np.random.default_rng(0)
    for attempt in range(40 if len(x) else 1):
        if attempt % 8 == 0:
            yield relax(domain, x)
        spread = np.minimum(outer.unit * 0.1 * 1.3**attempt, outer.upper - outer.lower)
        yield x + spread * random.uniform(-1, 1, len(x))


def contradiction(program: Program) -> Stop | None:
    """The verdict on a model whose variables' bounds cross."""
    outer, inner = program.outer, program.inner
    for k in np.flatnonzero(outer.lower > outer.upper):
        return Stop(Status.INFEASIBLE, f"No value of {outer.names[k]} lies within its bounds.")
    if (inner.lower > inner.upper).any():
        return Stop(Status.INFEASIBLE, "The inner LP is infeasible at every x: an inner variable's bounds cross.")
    return None
