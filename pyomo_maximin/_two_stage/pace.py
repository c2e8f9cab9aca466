"""How hard to work at each master, after Tsang, Shehadeh and Curtis (2023).

While new scenarios still defeat its plans, a large master needs only a loose gap. One that is slow to reach even that
is hard. Plans then come from a search on its LP, and branch and bound runs for the bound, until it has a better plan.
"""

from collections.abc import Callable

import numpy as np

from pyomo_maximin._engines.report import Gap
from pyomo_maximin._two_stage.ledger import Case, Ledger
from pyomo_maximin._two_stage.master import GiveWay, Master
from pyomo_maximin._two_stage.worst_case import GAP_SHARE

#: A master of this size or more is first solved to this relative gap, and later to this share of the gap that is left.
_LARGE, _LOOSEST, _TIGHTENING = 20_000, 0.02, 0.25
#: Below this, a loose gap saves too little to be worth another master.
_TIGHTEST_LOOSE = 1e-3
#: A master that is far from its bound may give way after so many seconds, or this share of the time so far.
_PATIENCE, _PATIENT_SHARE = 2.0, 0.25
#: The share of the time limit that a search on the LP may take in one go.
_SEARCH_SHARE = 0.3
#: With this share of the time limit left, a better plan is taken up while there is time to bound its worst case.
_LATE = 0.3
#: The most dives in one search.
_DIVES = 2


class Pace:
    """Chooses each master's gap, and when it is to give way."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._clock = ledger, ledger.run.clock
        #: Whether some master has given way, and whether the last one has.
        self.is_hard = self._gave_way = False
        #: The relative gap of the last master.
        self._relative = np.inf
        #: The dives so far, and when branch and bound last ran.
        self._dives, self._searching_since = 0, 0.0

    @property
    def is_tight(self) -> bool:
        """Whether the last master was solved closely enough to end the search."""
        return self._relative <= GAP_SHARE * self._ledger.keeper.gap.relative

    @property
    def has_dived(self) -> bool:
        """Whether plans now come from the search on the LP."""
        return self._dives > 0

    def start_dive_if_due(self, learnt: bool) -> bool:
        """Count a dive and return True, as soon as the master is hard, and again when a plan gives no new scenario."""
        due = self.is_hard and (not self._dives or (self._dives < _DIVES and not learnt and self.may_search()))
        self._dives += due
        return due

    def may_search(self) -> bool:
        """Whether a search on the LP may go on, which must leave branch and bound time for the bound."""
        return self.has_dived and self._clock.elapsed - self._searching_since < _SEARCH_SHARE * self._clock.time_limit

    def gap(self, master: Master, case: Case | None, learnt: bool) -> Gap:
        """The gap for the next master, given the last plan's case and whether that gave a new scenario."""
        gap, lowest = self._ledger.keeper.gap, self._ledger.lowest
        loose = min(_LOOSEST, self._relative * (1 if learnt or self.is_hard else _TIGHTENING))
        if case is not None and np.isfinite(lowest):
            loose = min(loose, _TIGHTENING * (case.value - lowest) / (max(abs(case.value), abs(lowest)) or 1.0))
        if self._gave_way and gap.relative >= _TIGHTEST_LOOSE:
            loose = gap.relative  # an engine is asked for half of it, and that may be enough
        self._gave_way = False
        worth_it = master.size >= _LARGE and loose >= _TIGHTEST_LOOSE
        self._relative = max(loose * worth_it, GAP_SHARE * gap.relative)
        return Gap(self._relative, GAP_SHARE * gap.absolute)

    def give_way(self, master: Master, best: Case | None, meanwhile: Callable[[float], None]) -> GiveWay | None:
        """The test by which a master gives way, where the LP can take over. ``meanwhile`` sees each of its bounds."""
        if master.size < _LARGE or not master.is_lp_in_the_plan:
            return None
        due = self._clock.elapsed + max(_PATIENCE, _PATIENT_SHARE * self._clock.elapsed)

        def give_way(level: float, bound: float) -> bool:
            meanwhile(bound)
            self._ledger.report(f"the master's best plan has {self._ledger.program.sign * level + 0.0:.9g}")
            far = not (np.isfinite(bound) and level - bound <= _LOOSEST * abs(bound))
            better = best is None or level < best.value - _TIGHTEST_LOOSE * abs(best.value)
            late = self.is_hard and self._clock.remaining < _LATE * self._clock.time_limit
            has_news = not self.is_hard or (better and level < np.inf)
            self._gave_way = self._clock.elapsed > due and (far or late) and has_news
            self.is_hard |= self._gave_way
            self._searching_since = self._clock.elapsed
            return self._gave_way or self._ledger.keeper.stop is not None

        return give_way
