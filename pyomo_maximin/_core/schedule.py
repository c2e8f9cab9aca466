"""Share the time among the plugins that apply, by their estimated work.

The way to prove that is expected to end first has the turn. One that cannot tell its progress is expected to need
its estimate, and more the longer it runs. So a method that stalls gives way, and none is ever lost.
"""

import itertools
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Plugin, Work, solve_seconds
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._run.status import Status

#: A method that has not ended after t seconds is expected to need this many times t more.
_PESSIMISM = 3
#: The most times t that a slow rate of progress may add to that.
_DOUBT = 12
#: The heuristics' share of the time, and the most estimated seconds that they take before any proof starts.
_HEURISTIC_SHARE, _LONGEST_OPENING = 0.1, 0.04
#: Heuristics rest while a proof is sure to end within so many seconds.
_SOON = 20.0
#: A measured rate of progress is trusted after so many seconds. An opening that is slower than estimated ends then.
_WARM_UP = 0.3


@dataclass(eq=False)
class _Task:
    plan: Plan
    spent: float = 0.0
    share: float | None = None
    pessimism: float = _PESSIMISM

    @property
    def left(self) -> float | None:
        """The seconds that it needs yet, if its progress tells."""
        if not self.share or self.share == LAST or self.spent < _WARM_UP:
            return None
        return self.spent * (1 - self.share) / self.share

    @property
    def expected(self) -> float:
        estimate = self.plan.seconds or 0.0
        if self.share == LAST:
            return np.inf
        if self.share is None:
            return estimate + self.pessimism * self.spent
        # Early progress can mislead, so a method that looks slow is still tried again now and then.
        return estimate * (1 - self.share) if self.left is None else min(self.left, estimate + _DOUBT * self.spent)


def schedule(keeper: Keeper, plugins: Iterable[Plugin]) -> Work:
    """Run the plugins until the keeper stops or every way to prove has given up."""
    with ExitStack() as stack:
        tasks = [_Task(plan) for plugin in plugins if (plan := plugin(keeper))]
        for task in tasks:
            stack.callback(task.plan.work.close)
        yield from _Schedule(keeper, tasks).turns()


class _Schedule:
    def __init__(self, keeper: Keeper, tasks: list[_Task]) -> None:
        self._keeper, self._tasks = keeper, tasks
        self._heuristics = [task for task in tasks if task.plan.seconds is None]
        self._proofs = [task for task in tasks if task.plan.seconds is not None]
        self._last: _Task | None = None

    def turns(self) -> Work:
        keeper = self._keeper
        quickest = min((task.expected for task in self._proofs), default=0.0)
        for task in (
            self._proofs if 0 < quickest < np.inf else ()
        ):  # so that two that both stall share the time unequally
            task.pessimism *= min(task.expected / quickest, 100) ** 0.5
        opening = min(_HEURISTIC_SHARE * quickest, _LONGEST_OPENING) / solve_seconds(keeper.program.inner)
        for task in self._heuristics.copy() if quickest else ():
            for _ in range(1 + int(opening)):
                if task in self._heuristics and not keeper.stop and task.spent < _WARM_UP:
                    self._step(task)
                    yield None
        while self._proofs and not keeper.stop:
            leader = min(self._proofs, key=lambda task: task.expected)
            self._step(self._heuristic_due(leader) or leader)
            yield leader.share if leader in self._proofs and leader.share != LAST else None

    def _heuristic_due(self, leader: _Task) -> _Task | None:
        """While the proof may not end in time, a good point is what the user will get."""
        remaining = self._keeper.run.clock.remaining
        if not self._heuristics or (leader.share is not None and leader.expected < min(_SOON, remaining / 2)):
            return None
        proving = sum(task.spent for task in self._tasks if task.plan.seconds is not None)
        searching = sum(task.spent for task in self._tasks) - proving
        share = 1.0 if leader.share is not None and leader.expected > 2 * remaining else _HEURISTIC_SHARE
        due = proving > _WARM_UP and searching < share * proving
        return min(self._heuristics, key=lambda task: task.spent) if due else None

    def _step(self, task: _Task) -> None:
        keeper = self._keeper
        clock, log, is_proof = keeper.run.clock, keeper.run.log, task in self._proofs
        if 0 < (task.plan.seconds or 0) < np.inf and task is not self._last:
            estimate = f", estimated at {task.plan.seconds:,.1f} s" if not task.spent else ", resumed"
            log.turn(task.plan.description + estimate, clock.elapsed, first=not task.spent)
            self._last = task
        clock.check()
        start = clock.elapsed
        try:
            task.share = next(task.plan.work)
        except StopIteration:
            (self._proofs if is_proof else self._heuristics).remove(task)
        task.spent += clock.elapsed - start
        if task.plan.seconds and log.enabled and not keeper.derived:
            remark = f"{task.share:.1%} done, about {task.left:.0f} s left" if task.share and task.left else ""
            keeper.report(remark=remark)


def delegate(keeper: Keeper, child: Keeper, back: Callable[[Array], Array], plugins: Iterable[Plugin]) -> Work:
    """Search a derived problem, and offer each of its incumbents. Its bound and verdict are left to the caller."""
    seen = None
    with closing(schedule(child, plugins)) as work:
        for share in itertools.chain(work, [None]):
            keeper.nodes, child.nodes = keeper.nodes + child.nodes, 0
            if child.best is not None and child.best is not seen:
                seen = child.best
                if seen.value > keeper.cutoff:
                    keeper.offer(back(seen.x), "derived", polish=False)
            if child.stop and child.stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.FAILED):
                keeper.end(child.stop)
            yield share
