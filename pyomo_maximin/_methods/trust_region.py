"""The default method: the thesis's ascent, extended so that it does not jam.

1. Solve the inner LP at x, and 2. read its multipliers: the oracle.
3. Stop when the model of `ridge_model` predicts no gain, for any multipliers found (Theorem 2.3).
4. Otherwise its maximiser within a box gives the direction, and 5. the length.
6. Move if Phi really gains, and resize the box by the ratio of real to predicted gain.

Every trial is projected onto X, so each iterate is an answer and Phi needs no penalty.
"""

from collections.abc import Generator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.escape import other_multipliers, probe
from pyomo_maximin._methods.protocol import Settings, Status, Step, Steps, Stop
from pyomo_maximin._methods.ridge_model import Proposal, RidgeModel
from pyomo_maximin._oracle.highs import TOLERANCE
from pyomo_maximin._oracle.oracle import Point
from pyomo_maximin._program.arrays import Array, row_peaks

_POOR, _GOOD = 0.25, 0.75
#: At this size, in units of x, the box has collapsed.
_SMALLEST = 1e-14
#: A variable that is this much steeper than another hides its gain. The other gets so many tries of its own.
_STEEPER, _GENTLE_TRIES = 100.0, 6
#: How often in a row the box is narrowed in the steep variables alone.
_NARROWINGS = 12

_STALL = Stop(
    Status.STALLED,
    "No step gains, although the slope is not zero. The objective may be undefined, discontinuous, "
    "unbounded or badly scaled next to this point.",
)


@dataclass(frozen=True)
class _Yardstick:
    """What counts as small at a point, whatever the units of the objective and of x."""

    unit: Array
    #: How much Phi's pieces change when x moves by a unit.
    variation: float
    #: The same for each variable alone.
    variations: Array
    #: The rounding error in Phi.
    noise: float
    #: A gain, and a slope per unit, that are not worth having.
    gain: float
    slope: float


def ascend(domain: Domain, start: Point, settings: Settings) -> Steps:
    """Climb from a start to a stationary point."""
    return _Climb(domain, start, settings.tol).steps()


def is_stationary(domain: Domain, point: Point, enough: float) -> bool:
    """Whether this method, started in a small box at another method's answer, fails to gain ``enough``.

    A model made of planes can close around a point that is no maximum, where Phi is not concave.
    """
    domain.recentre(point)
    climb = _Climb(domain, point, Settings.tol)
    climb.radius *= 1e-3
    return all(step.point.value <= point.value + enough for step in islice(climb.steps(), 8))


class _Climb:
    def __init__(self, domain: Domain, start: Point, tol: float) -> None:
        self.domain, self.tol = domain, tol
        self.outer = domain.program.outer
        self.model = RidgeModel(domain, start)
        self.radius = self.outer.unit.copy()
        self.last_step = np.zeros(len(start.x))
        self.largest_variation = 0.0
        self.just_shrunk, self.lopsided = False, 0
        self.first_size = max(abs(start.value), self.measure().variation)

    def steps(self) -> Steps:
        while True:
            point, small = self.model.point, self.measure()
            if (self.radius <= _SMALLEST * small.unit).all():
                if (yield from self.escape(small)):
                    continue
                return _STALL
            proposal = self.model.propose(self.radius, small.gain)
            if proposal is None:
                self.radius *= 0.1
                yield Step(point, 0.0, np.nan, "the subproblem failed")
                continue
            if proposal.accuracy > max(0.1 * proposal.gain, small.gain):
                # The QP is only accurate relative to its box, in which the steepest variables set the scale.
                reach = small.variations * self.radius / small.unit
                steepest = reach >= reach.max() / _STEEPER
                self.radius[steepest if self.lopsided < _NARROWINGS else slice(None)] *= 0.1
                self.lopsided += 1
                self.just_shrunk = True
                continue
            self.lopsided = 0
            slope = float(np.abs(proposal.residual * small.unit).max())
            held, steep = bool(proposal.held.any()), slope > small.slope
            if proposal.gain <= small.noise and held and steep and not self.just_shrunk:
                self.radius *= 10  # the box is too small for the gain to be measured
                continue

            ratio = 0.0
            if proposal.gain > small.noise or steep:
                ratio = yield from self.attempt(proposal, small)
            if proposal.gain > small.gain or (ratio > _POOR and steep) or (ratio > _GOOD and held):
                continue
            if held and slope > 10 * np.sqrt(self.tol) * small.variation:
                continue  # the gain is small only because the box is
            if self.model.point is not point and not self.confirms():
                continue
            if (yield from self.ascend_gentle_variables(self.measure())):
                continue
            if not (yield from self.escape(small)):
                doubt = small.noise + 1e-2 * TOLERANCE * np.abs(point.duals).sum()
                if doubt > 1e-4 * max(abs(point.value), self.first_size):
                    return _STALL  # derivatives or multipliers have blown up, and rounding hides any gain
                return Stop(Status.LOCAL, "No direction that X allows gains to first order.")

    def confirms(self) -> bool:
        """Whether the point that the last step reached passes the test too: it may have left a plateau."""
        small = self.measure()
        proposal = self.model.propose(self.radius, small.gain)
        return proposal is None or proposal.gain <= max(small.gain, proposal.accuracy)

    def ascend_gentle_variables(self, small: _Yardstick) -> Generator[Step, None, bool]:
        """Test the variables whose slopes a far steeper one hides, in a box that is narrow in the steep ones.

        Returns whether that gained.
        """
        start, radius, top = self.model.point, self.radius, small.variations.max()
        felt = small.variations[(small.variations > 10 * small.gain) & (self.outer.upper > self.outer.lower)]
        while len(felt := felt[felt < top / _STEEPER]):
            top = felt.max()
            self.radius = 0.1 * small.unit * top / np.maximum(small.variations, top)
            for _ in range(_GENTLE_TRIES):
                way = self.model.propose(self.radius, small.gain)
                if way is None or way.gain <= max(10 * small.gain, way.accuracy):
                    break
                yield from self.attempt(way, small)
                if self.model.point.value > start.value + small.gain:
                    return True
        self.radius = radius
        return False

    def measure(self) -> _Yardstick:
        point, outer = self.model.point, self.outer
        span = np.where(outer.upper > outer.lower, outer.upper - outer.lower, np.inf)
        unit = np.minimum(np.maximum(outer.unit, np.abs(point.x)), span)
        t, y = np.abs(point.terms.t), np.abs(point.y)
        gross = np.abs(point.inner.offset) + y @ abs(point.inner.cost)
        idle = 1e-6 * abs(point.inner.cost).sum(axis=0)  # pieces that are not in use count a little
        slopes = np.maximum(gross + idle, np.abs(point.weights)) @ abs(point.terms.jacobian)
        variations = slopes * unit + row_peaks(self.model.curvature.matrix) * unit**2
        variation = float(np.max(variations))
        self.largest_variation = max(self.largest_variation, variation)
        # At a flat optimum, as of x**4, the variation vanishes with the gain.
        variation = max(variation, min(1e-6 * self.largest_variation, 1.0))
        scale = min(variation, max(abs(point.value), 1.0))
        # A variable whose unit is far too large inflates the variation, but not the rounding error.
        size = float(gross @ t)
        noise = 4e-15 * size + 1e-15 * min(variation, max(size, np.max(slopes * np.abs(point.x)), 1.0))
        return _Yardstick(unit, variation, variations, noise, self.tol * scale + 10 * noise, np.sqrt(self.tol) * scale)

    def attempt(self, proposal: Proposal, small: _Yardstick) -> Generator[Step, None, float]:
        """Try a step, move if it gains, and resize the box. Returns the ratio of real to predicted gain."""
        domain, point = self.domain, self.model.point
        known = len(domain.cuts)
        trial, note = self.visit(proposal.step), ""
        at_edge = len(domain.cuts) > known
        if trial is not None and not at_edge and proposal.gain > small.gain:
            corrected = self.correct(proposal, trial)
            trial, note = corrected, "corrected" * (corrected is not trial)
        if trial is not None and proposal.gain > 100 * small.noise:
            self.model.calibrate(proposal, trial.value - point.value)
        if trial is not None and not proposal.held.any() and trial.value > point.value + small.noise:
            further = self.extrapolate(trial, small)
            if further is not None and further.value > trial.value:
                trial, note = further, "extrapolated"
        gained = -np.inf if trial is None else trial.value - point.value
        ratio = gained / max(proposal.gain, small.noise) if gained > small.noise else 0.0
        accepted = ratio > 1e-4 or gained > 100 * small.gain or (gained >= 0 and proposal.gain <= small.gain)
        if not (at_edge and domain.cuts_are_exact and self.is_cut_off(proposal)):
            self.resize(proposal, ratio)
        domain.recentre(trial if trial is not None and accepted else point)
        if trial is not None and accepted:
            self.last_step = trial.x - point.x
            self.model.move_to(trial)
        notes = ["at the edge of the domain" * at_edge, note if accepted else "rejected"]
        yield Step(
            self.model.point,
            float(np.linalg.norm(proposal.step)),
            proposal.gain,
            ", ".join(filter(None, notes)),
        )
        return ratio

    def visit(self, step: Array) -> Point | None:
        return self.domain.enter(self.model.point.x + step, self.radius, rounds=8)

    def is_cut_off(self, proposal: Proposal) -> bool:
        """Whether the cuts now keep the model from proposing this step again."""
        rows = self.domain.linearise(self.model.point.terms, self.radius)
        return bool((rows.matrix @ (proposal.step / self.radius) > rows.upper + 1e-4).any())

    def correct(self, proposal: Proposal, trial: Point) -> Point:
        """On a curved ridge, solve again with the data corrected by its observed second-order error."""
        point, program, step = self.model.point, self.domain.program, proposal.step
        rounds, wanted = (3, _GOOD) if self.model.whole else (1, _POOR)  # a large LP makes each round dear
        for _ in range(0 if program.linear or self.model.blurred else rounds):
            if trial.value - point.value >= wanted * proposal.gain:
                break
            reached = program.terms.at(point.x + step)
            if not reached.defined:
                break
            again = self.model.maximise(self.radius, reached.t - point.terms.t - point.terms.jacobian @ step)
            if again is None or np.abs((again.step - step) / self.radius).max() < 1e-9:
                break
            corrected = self.visit(step := again.step)
            if corrected is None or corrected.value <= trial.value:
                break
            trial = corrected
        return trial

    def extrapolate(self, trial: Point, small: _Yardstick) -> Point | None:
        """Jump to the limit of steps that shrink geometrically along one line.

        Newton steps do so at a flat optimum, and where many pieces meet with different curvatures.
        """
        x = self.model.point.x
        step, last = (trial.x - x) / small.unit, self.last_step / small.unit
        if not step @ last > 0.98 * np.linalg.norm(step) * np.linalg.norm(last):
            return None
        shrinkage = (step @ last) / (last @ last)
        return self.visit((trial.x - x) / (1 - shrinkage)) if 0.3 < shrinkage < 0.95 else None

    def resize(self, proposal: Proposal, ratio: float) -> None:
        used = float(np.abs(proposal.step / self.radius).max())
        self.just_shrunk = ratio < _POOR
        if self.just_shrunk:
            self.radius *= max(0.3 * used, 1e-3)
        elif not proposal.held.any():
            self.radius *= np.clip(20 * used, 1e-2, 1)
        elif ratio > _GOOD:
            self.radius *= 2
        if not self.just_shrunk:  # a variable that keeps pushing one way is measured in too small a unit
            self.radius[proposal.held & (proposal.step * self.last_step > 0)] *= 2
        span = self.outer.upper - self.outer.lower
        self.radius = np.where(span > 0, np.minimum(self.radius, span), self.radius)

    def escape(self, small: _Yardstick) -> Generator[Step, None, bool]:
        """Look for a way up that the model has missed. Returns whether there is one."""
        domain, model, point = self.domain, self.model, self.model.point
        for other in other_multipliers(domain, point):
            model.move_to(other)
            self.radius = 0.1 * small.unit
            while (way := model.propose(self.radius, small.gain)) and way.gain > 10 * small.gain:
                yield from self.attempt(way, small)
                if model.point.value > point.value + small.gain:
                    return True
                if model.point is not other:
                    model.move_to(other)
        if model.point is not point:
            model.move_to(point)
        better = probe(domain, model, small.gain)
        if better is None:
            return False
        domain.recentre(better)
        model.move_to(better)
        self.radius, self.just_shrunk = 0.1 * small.unit, False
        yield Step(better, float(np.linalg.norm(better.x - point.x)), better.value - point.value, "left a saddle")
        return True
