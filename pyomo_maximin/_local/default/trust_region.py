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

from pyomo_maximin._local.default.escape import other_multipliers, probe
from pyomo_maximin._local.default.ridge_model import Proposal, RidgeModel
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.protocol import Steps
from pyomo_maximin._program.arrays import Array, row_peaks
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.options import Settings
from pyomo_maximin._run.status import Status, Stop

# The ratio of real to predicted gain: a step is taken above the first, and the box shrinks below the second and
# grows above the third.
_ACCEPTABLE, _POOR, _GOOD = 1e-4, 0.25, 0.75
#: The factors on the box when it must change but no step says by how much.
_SHRINK, _ENLARGE = 0.1, 10
#: After a poor step the box is this share of that step, so that the next one differs. It shrinks by at most the next.
_BACK_OFF, _FASTEST_BACK_OFF = 0.3, 1e-3
#: After a step that stayed inside, the box is this multiple of it, since a loose box costs the QP accuracy. It
#: shrinks by at most the next.
_ROOM, _FASTEST_CLOSING = 20, 1e-2
#: In units of x: the box of a fresh look, that of another method's final check, and one that has collapsed.
_FRESH_BOX, _CHECKING_BOX, _COLLAPSED_BOX = 0.1, 1e-3, 1e-14
#: That check takes at most so many steps.
_CHECKING_STEPS = 8
#: A variable that is this much steeper than another hides its gain. The other gets so many tries of its own.
_STEEPER, _GENTLE_TRIES = 100.0, 6
#: How often in a row the box is narrowed in the steep variables alone.
_NARROWINGS = 12
#: One quantity is clearly above another at this multiple, and far above it at the next.
_CLEARLY, _FAR = 10, 100
#: The QP's error may be this share of the gain that it predicts.
_QP_ERROR = 0.1
#: The rounding errors of a sum and of one operation, relative to the size of the terms.
_SUM_ROUNDING, _ROUNDING = 4e-15, 1e-15
#: The weight of costs that are not in use, so that a point at which nothing is paid still has a scale.
_IDLE_WEIGHT = 1e-6
#: At a flat optimum, as of x**4, the variation vanishes with the gain. It is held above this share of its peak.
_FLAT = 1e-6
#: HiGHS usually meets the rows to this share of its tolerance. If the error that this leaves in Phi passes the
#: next share of Phi, no verdict can be trusted.
_USUAL_RESIDUAL, _LARGEST_ERROR = 1e-2, 1e-4
#: A linearised cut excludes a step that passes it by this, in units of the box. Steps that differ by less than the
#: next are the same.
_CUT_OFF, _SAME_STEP = 1e-4, 1e-9
#: Two steps lie on one line above this cosine. Their sum is extrapolated if the ratio of their lengths lies in this
#: range: below it they converge fast already, and above it the limit is too uncertain.
_ALIGNED, _GEOMETRIC = 0.98, (0.3, 0.95)
#: A trial beyond the domain's edge is cut off and projected at most so often.
_CUTS_PER_STEP = 8
#: The rounds of second-order correction, in a small LP and in a large one, where each is dear.
_CORRECTIONS, _CORRECTIONS_IF_LARGE = 3, 1

_STALL = Stop(
    Status.STALLED,
    "No step gains, although the slope is not zero. The objective may be undefined, discontinuous, "
    "unbounded or badly scaled next to this point.",
)


@dataclass(frozen=True)
class _Tolerances:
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

    def slope_of(self, proposal: Proposal) -> float:
        """The steepest slope per unit that ridges and constraints leave."""
        return float(np.abs(proposal.residual * self.unit).max())


def ascend(domain: Domain, start: Point, settings: Settings) -> Steps:
    """Climb from a start to a stationary point."""
    return _Climb(domain, start, settings.tol).steps()


def is_stationary(domain: Domain, point: Point, enough: float) -> bool:
    """Whether this method, started in a small box at another method's answer, fails to gain ``enough``.

    A model made of planes can close around a point that is no maximum, where Phi is not concave.
    """
    domain.recentre(point)
    climb = _Climb(domain, point, Settings.tol)
    climb.radius *= _CHECKING_BOX
    return all(step.point.value <= point.value + enough for step in islice(climb.steps(), _CHECKING_STEPS))


class _Climb:
    def __init__(self, domain: Domain, start: Point, tol: float) -> None:
        self.domain, self.tol = domain, tol
        self.outer = domain.program.outer
        self.model = RidgeModel(domain, start)
        self.radius = self.outer.unit.copy()
        self.last_step = np.zeros(len(start.x))
        self.largest_variation = 0.0
        self.just_shrunk, self.narrowings = False, 0
        self.first_size = max(abs(start.value), self.tolerances().variation)

    def steps(self) -> Steps:
        while True:
            # Steps 1 and 2: the model holds the inner LP's solution and multipliers at this point.
            point, small = self.model.point, self.tolerances()
            if (self.radius <= _COLLAPSED_BOX * small.unit).all():
                if (yield from self.escape(small)):
                    continue
                return _STALL

            # Steps 4 and 5: the model's maximiser within the box is the direction and the length.
            proposal = self.model.propose(self.radius, small.gain)
            if proposal is None:
                self.radius *= _SHRINK
                yield Step(point, 0.0, np.nan, "the subproblem failed")
                continue
            if self.refit_box(proposal, small):
                continue

            # Step 6: move if Phi really gains, and resize the box.
            ratio = 0.0
            if proposal.gain > small.noise or small.slope_of(proposal) > small.slope:
                ratio = yield from self.attempt(proposal, small)

            # Step 3: stop once the model predicts no gain here, for any multipliers found.
            if self.may_gain_more(proposal, ratio, small) or (self.model.point is not point and not self.confirms()):
                continue
            if (yield from self.ascend_gentle_variables(self.tolerances())) or (yield from self.escape(small)):
                continue
            return self.verdict(point, small)

    def refit_box(self, proposal: Proposal, small: _Tolerances) -> bool:
        """Resize a box in which the QP cannot measure the gain. Returns whether it must be solved again."""
        if proposal.accuracy > max(_QP_ERROR * proposal.gain, small.gain):
            # The QP is only accurate relative to its box, in which the steepest variables set the scale.
            reach = small.variations * self.radius / small.unit
            steepest = reach >= reach.max() / _STEEPER
            self.radius[steepest if self.narrowings < _NARROWINGS else slice(None)] *= _SHRINK
            self.just_shrunk, self.narrowings = True, self.narrowings + 1
            return True
        self.narrowings = 0
        cramped = proposal.gain <= small.noise and proposal.held.any() and small.slope_of(proposal) > small.slope
        if cramped and not self.just_shrunk:
            self.radius *= _ENLARGE
            return True
        return False

    def may_gain_more(self, proposal: Proposal, ratio: float, small: _Tolerances) -> bool:
        """Whether the predicted gain was worth having, or was small only because the box is."""
        slope, held = small.slope_of(proposal), bool(proposal.held.any())
        if proposal.gain > small.gain or (ratio > _POOR and slope > small.slope):
            return True
        return held and (ratio > _GOOD or slope > _CLEARLY * np.sqrt(self.tol) * small.variation)

    def verdict(self, point: Point, small: _Tolerances) -> Stop:
        """Call the point stationary, unless derivatives or multipliers have blown up and rounding hides any gain."""
        error = small.noise + _USUAL_RESIDUAL * FEASIBLE * np.abs(point.duals).sum()
        if error > _LARGEST_ERROR * max(abs(point.value), self.first_size):
            return _STALL
        return Stop(Status.LOCAL, "No direction that X allows gains to first order.")

    def confirms(self) -> bool:
        """Whether the point that the last step reached passes the test too: it may have left a plateau."""
        small = self.tolerances()
        proposal = self.model.propose(self.radius, small.gain)
        return proposal is None or proposal.gain <= max(small.gain, proposal.accuracy)

    def ascend_gentle_variables(self, small: _Tolerances) -> Generator[Step, None, bool]:
        """Test the variables whose slopes a far steeper one hides, in a box that is narrow in the steep ones.

        Returns whether that gained.
        """
        start, radius, top = self.model.point, self.radius, small.variations.max()
        felt = small.variations[(small.variations > _CLEARLY * small.gain) & (self.outer.upper > self.outer.lower)]
        while len(felt := felt[felt < top / _STEEPER]):
            top = felt.max()
            self.radius = _FRESH_BOX * small.unit * top / np.maximum(small.variations, top)
            for _ in range(_GENTLE_TRIES):
                way = self.model.propose(self.radius, small.gain)
                if way is None or way.gain <= max(_CLEARLY * small.gain, way.accuracy):
                    break
                yield from self.attempt(way, small)
                if self.model.point.value > start.value + small.gain:
                    return True
        self.radius = radius
        return False

    def tolerances(self) -> _Tolerances:
        """Measure what counts as small at the present point."""
        point, outer = self.model.point, self.outer
        span = np.where(outer.upper > outer.lower, outer.upper - outer.lower, np.inf)
        unit = np.minimum(np.maximum(outer.unit, np.abs(point.x)), span)
        t, gross = np.abs(point.terms.t), point.gross
        idle = _IDLE_WEIGHT * abs(point.inner.cost).sum(axis=0)
        slopes = np.maximum(gross + idle, np.abs(point.weights)) @ abs(point.terms.jacobian)
        variations = slopes * unit + row_peaks(self.model.curvature.matrix) * unit**2
        variation = float(np.max(variations))
        self.largest_variation = max(self.largest_variation, variation)
        variation = max(variation, min(_FLAT * self.largest_variation, 1.0))
        scale = min(variation, max(abs(point.value), 1.0))
        # A variable whose unit is far too large inflates the variation, but not the rounding error.
        size = float(gross @ t)
        noise = _SUM_ROUNDING * size + _ROUNDING * min(variation, max(size, np.max(slopes * np.abs(point.x)), 1.0))
        return _Tolerances(
            unit, variation, variations, noise, self.tol * scale + _CLEARLY * noise, np.sqrt(self.tol) * scale
        )

    def attempt(self, proposal: Proposal, small: _Tolerances) -> Generator[Step, None, float]:
        """Try a step, move if it gains, and resize the box. Returns the ratio of real to predicted gain."""
        domain, point = self.domain, self.model.point
        known = len(domain.cuts)
        trial, note = self.visit(proposal.step), ""
        at_edge = len(domain.cuts) > known
        if trial is not None and not at_edge and proposal.gain > small.gain:
            corrected = self.correct(proposal, trial)
            trial, note = corrected, "corrected" * (corrected is not trial)
        if trial is not None and proposal.gain > _FAR * small.noise:
            self.model.calibrate(proposal, trial.value - point.value)
        if trial is not None and not proposal.held.any() and trial.value > point.value + small.noise:
            further = self.extrapolate(trial, small)
            if further is not None and further.value > trial.value:
                trial, note = further, "extrapolated"
        gained = -np.inf if trial is None else trial.value - point.value
        ratio = gained / max(proposal.gain, small.noise) if gained > small.noise else 0.0
        accepted = ratio > _ACCEPTABLE or gained > _FAR * small.gain or (gained >= 0 and proposal.gain <= small.gain)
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
        """Solve the inner LP at the end of a step, projected into the domain."""
        return self.domain.enter(self.model.point.x + step, self.radius, rounds=_CUTS_PER_STEP)

    def is_cut_off(self, proposal: Proposal) -> bool:
        """Whether the cuts now keep the model from proposing this step again."""
        rows = self.domain.linearise(self.model.point.terms, self.radius)
        return bool((rows.matrix @ (proposal.step / self.radius) > rows.upper + _CUT_OFF).any())

    def correct(self, proposal: Proposal, trial: Point) -> Point:
        """On a curved ridge, solve again with the data corrected by its observed second-order error."""
        point, program, step = self.model.point, self.domain.program, proposal.step
        rounds, wanted = (_CORRECTIONS, _GOOD) if self.model.whole else (_CORRECTIONS_IF_LARGE, _POOR)
        for _ in range(0 if program.linear or self.model.blurred else rounds):
            if trial.value - point.value >= wanted * proposal.gain:
                break
            reached = program.terms.at(point.x + step)
            if not reached.defined:
                break
            again = self.model.maximise(self.radius, reached.t - point.terms.t - point.terms.jacobian @ step)
            if again is None or np.abs((again.step - step) / self.radius).max() < _SAME_STEP:
                break
            corrected = self.visit(step := again.step)
            if corrected is None or corrected.value <= trial.value:
                break
            trial = corrected
        return trial

    def extrapolate(self, trial: Point, small: _Tolerances) -> Point | None:
        """Jump to the limit of steps that shrink geometrically along one line.

        Newton steps do so at a flat optimum, and where many pieces meet with different curvatures.
        """
        x = self.model.point.x
        step, last = (trial.x - x) / small.unit, self.last_step / small.unit
        if not step @ last > _ALIGNED * np.linalg.norm(step) * np.linalg.norm(last):
            return None
        shrinkage = (step @ last) / (last @ last)
        return self.visit((trial.x - x) / (1 - shrinkage)) if _GEOMETRIC[0] < shrinkage < _GEOMETRIC[1] else None

    def resize(self, proposal: Proposal, ratio: float) -> None:
        """Fit the box to how well the model predicted the gain."""
        used = float(np.abs(proposal.step / self.radius).max())
        self.just_shrunk = ratio < _POOR
        if self.just_shrunk:
            self.radius *= max(_BACK_OFF * used, _FASTEST_BACK_OFF)
        elif not proposal.held.any():
            self.radius *= np.clip(_ROOM * used, _FASTEST_CLOSING, 1)
        elif ratio > _GOOD:
            self.radius *= 2
        if not self.just_shrunk:  # a variable that keeps pushing one way is measured in too small a unit
            self.radius[proposal.held & (proposal.step * self.last_step > 0)] *= 2
        span = self.outer.upper - self.outer.lower
        self.radius = np.where(span > 0, np.minimum(self.radius, span), self.radius)

    def escape(self, small: _Tolerances) -> Generator[Step, None, bool]:
        """Look for a way up that the model has missed. Returns whether there is one."""
        domain, model, point = self.domain, self.model, self.model.point
        for other in other_multipliers(domain, point):
            model.move_to(other)
            self.radius = _FRESH_BOX * small.unit
            while (way := model.propose(self.radius, small.gain)) and way.gain > _CLEARLY * small.gain:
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
        self.radius, self.just_shrunk = _FRESH_BOX * small.unit, False
        yield Step(better, float(np.linalg.norm(better.x - point.x)), better.value - point.value, "left a saddle")
        return True
