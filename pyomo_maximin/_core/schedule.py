"""Share the time among the plugins that apply, by their estimated work.

The way to prove that is expected to end first has the turn. One that cannot tell its progress, or makes none, is
expected to need its estimate, and more the longer it runs. So a method that stalls gives way, and none is ever lost.
Among those that state bounds, one that leaves a wider gap than another is expected to need longer in proportion.

The heuristics earn time as the proofs spend it, at a rate that grows as a proof recedes. A plugin whose engine runs
on a spare core needs no turns but to report, so the others have the calling thread meanwhile. On a busy machine that
core is not really spare, so they pay for any time that the engine loses. A plugin gives up its spare core to a
waiting proof that promises more.
"""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Plugin, Work, solve_seconds
from pyomo_maximin._engines.job import TURN
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._run.cores import Running
from pyomo_maximin._run.log import relative_gap
from pyomo_maximin._run.status import Status

#: A method that has not ended after t seconds is expected to need this many times t more.
_PESSIMISM = 3
#: The most times t that a slow rate of progress may add to that.
_DOUBT = 12
#: Before any proof starts, the heuristics take this share of the quickest estimate, up to so many estimated seconds.
_OPENING_SHARE, _LONGEST_OPENING = 0.1, 0.04
#: The seconds that they earn for each second of proving: where a proof is sure to end soon, where it is young or
#: may end, where it is far off, and where it cannot end within the time limit.
_RESTING, _MODEST, _EVEN, _AMPLE = 0.04, 0.15, 1.0, 2.0
#: In seconds: what counts as soon, and as young. A young proof that is sure to end soon is not interrupted at all.
_SOON, _YOUNG = 20.0, 2.0
#: While the leading proof runs on a spare core, the next that could end in time gets this share of its seconds.
_SECOND_SHARE = 1 / 3
#: A proof that cannot tell its progress is far off while the relative gap is above this.
_WIDE_GAP = 0.2
#: A measured rate of progress is trusted after so many seconds. An opening that is slower than estimated ends then.
_WARM_UP = 0.3
#: With no proof left, the heuristics end once this many times the time to their last gain has passed, or `_YOUNG`.
_PATIENCE = 4
#: The most times longer that a method is expected to need because another has a better bound.
_MOST_LAG = 4
#: The most times the quickest estimate that count towards a method's own pessimism.
_SLOWEST = 100

_UNEXPLAINED = "it ended without a bound that meets a verified point"


@dataclass(eq=False)
class _Task:
    """A plugin's work, and how it has fared."""

    plan: Plan
    #: Its seconds on any core, and what they were when its share last grew.
    spent: float = 0.0
    advanced: float = 0.0
    #: What its work last yielded.
    share: float | None = None
    #: Its seconds and its share at some moments, from the last that is before half of its time.
    marks: deque[tuple[float, float]] = field(default_factory=lambda: deque([(0.0, 0.0)]))
    pessimism: float = _PESSIMISM
    #: The best bound that it has claimed, and its gap as a multiple of the best proof's.
    bound: float = np.inf
    lag: float = 1.0
    started: bool = False
    #: The job on a spare core that it is waiting for, and when it last had a step.
    awaits: Running | None = None
    stepped_at: float = 0.0
    #: Whether its engine is paused for want of a spare core.
    denied: bool = False
    #: What `spent` was when it last improved the incumbent.
    gained: float = 0.0

    @property
    def is_proof(self) -> bool:
        return self.plan.seconds is not None

    @property
    def is_announced(self) -> bool:
        """Whether the log shows its turns. It leaves out heuristics, and proofs that are instant or cannot run."""
        return 0 < (self.plan.seconds or 0) < np.inf

    @property
    def left(self) -> float | None:
        """The seconds that it still needs. None if that cannot be told.

        A tree's progress often slows down, so the rate is that of the latter half of its time, if that is lower.
        """
        if not self.share or self.share == LAST or self.spent < _WARM_UP:
            return None
        rate, (then, share_then) = self.share / self.spent, self.marks[0]
        lately = (self.share - share_then) / (self.spent - then)
        return (1 - self.share) / min(rate, max(lately, rate / _DOUBT))

    def note_progress(self, share_before: float | None) -> None:
        """Record the share that its last step has yielded."""
        if self.share is None or self.share == LAST:
            return
        if share_before is None or self.share > share_before:
            self.advanced = self.spent
        if self.spent > max(1.1 * self.marks[-1][0], _WARM_UP):
            self.marks.append((self.spent, self.share))
        while len(self.marks) > 1 and self.marks[1][0] <= self.spent / 2:
            self.marks.popleft()

    @property
    def stalled(self) -> float:
        """The seconds for which it has shown no progress, beyond those that one step may take."""
        return max(self.spent - self.advanced - _YOUNG / 2, 0.0)

    @property
    def expected(self) -> float:
        """The seconds that it is expected to need from now on. The proof with the fewest leads."""
        estimate = self.plan.seconds or 0.0
        if self.share == LAST:
            return np.inf
        if self.share is None:
            return estimate + self.pessimism * self.lag * self.spent
        # Early progress can mislead, so a method that looks slow is still tried again now and then.
        needs = estimate * (1 - self.share) if self.left is None else min(self.left, estimate + _DOUBT * self.spent)
        return needs + self.pessimism * self.stalled


def schedule(keeper: Keeper, plugins: Iterable[Plugin]) -> Work:
    """Run the plugins until the keeper stops or every way to prove has given up.

    Under a time limit the heuristics then go on for as long as they gain, unless this search is a step of another.
    """
    with ExitStack() as stack:
        tasks = [_Task(plan) for plugin in plugins if (plan := plugin(keeper))]
        for task in tasks:
            stack.callback(task.plan.work.close)
        return (yield from _Schedule(keeper, tasks).turns())


class _Schedule:
    """The tasks of one search, and the accounts by which they share the time."""

    def __init__(self, keeper: Keeper, tasks: list[_Task]) -> None:
        self._keeper, self._clock = keeper, keeper.run.clock
        self._heuristics = [task for task in tasks if not task.is_proof]
        self._proofs = [task for task in tasks if task.is_proof]
        #: The proof that the log last announced.
        self._last: _Task | None = None
        self._began = self._clock.elapsed
        #: Why the last way to prove gave up.
        self._reason: str | None = None
        #: The seconds that the proofs have had, and those that the heuristics have earned and not yet spent.
        self._proving = self._credit = 0.0
        #: The seconds that an engine on a spare core has lost to other plugins, less those that they have earned.
        self._hindrance = 0.0
        #: The seconds that the heuristics have spent since their last gain.
        self._fruitless = 0.0

    @property
    def _leader(self) -> _Task | None:
        """The way to prove that is expected to end first."""
        return min(self._proofs, key=lambda task: task.expected, default=None)

    def turns(self) -> Work:
        """Give out steps, and yield the leader's share after each. Returns why the last way to prove gave up."""
        keeper = self._keeper
        yield from self._open()
        while self._proofs and not keeper.stop:
            self._advance()
            leader = self._leader
            yield leader.share if leader and leader.share != LAST else None
        outermost = self._clock.cores.current is None and not keeper.derived
        if outermost and np.isfinite(self._clock.time_limit) and not keeper.missing:
            yield from self._search_on()
        return self._reason

    def _open(self) -> Work:
        """Give each heuristic its first steps. They are counted, not timed, so a small problem takes one path."""
        keeper = self._keeper
        quickest = min((task.expected for task in self._proofs), default=0.0)
        if not quickest:
            return
        if quickest < np.inf:
            for task in self._proofs:  # so that two that both stall share the time unequally
                task.pessimism *= min(task.expected / quickest, _SLOWEST) ** 0.5
        steps = min(_OPENING_SHARE * quickest, _LONGEST_OPENING) / solve_seconds(keeper.program.inner)
        for task in [task for task in self._heuristics if not task.plan.after]:
            for _ in range(1 + int(steps)):
                if task not in self._heuristics or keeper.stop or task.spent >= _WARM_UP or task.awaits:
                    break
                self._step(task)
                yield None
        if self._clock.remaining < quickest < np.inf:  # the proof's first step alone may take long
            self._credit = min(_OPENING_SHARE * self._clock.remaining, _YOUNG)

    def _search_on(self) -> Work:
        """With no way to prove left, run the heuristics for as long as they gain."""
        keeper, clock = self._keeper, self._clock
        to_beat = keeper.cutoff
        gained_at = clock.elapsed - self._began
        if self._heuristics and not keeper.stop:
            keeper.run.log.say("No way to prove is left. The heuristics go on while they gain.")
        while self._heuristics and not keeper.stop and clock.elapsed - self._began < max(_PATIENCE * gained_at, _YOUNG):
            self._advance()
            if keeper.cutoff > to_beat:
                to_beat = keeper.threshold
                gained_at = clock.elapsed - self._began
            yield None

    def _advance(self) -> None:
        """Give one plugin a step, or wait for an engine if that is all that there is to do."""
        clock = self._clock
        beside = next((task for task in self._proofs if task.awaits), None)
        start = clock.elapsed
        engine_seconds = _seconds_elsewhere() if beside else 0.0
        if task := self._next():
            self._step(task)
        else:
            job = next(task.awaits for task in (*self._proofs, *self._heuristics) if task.awaits)
            if not clock.cores.leave(job):  # else the enclosing schedule has other work
                clock.check()
                job.wait(min(TURN / 2, clock.remaining))
        if beside:
            # During another plugin's step, the engine has lost whatever part of that time it did not run.
            passed = clock.elapsed - start
            lost = passed - (_seconds_elsewhere() - engine_seconds) if task and task is not beside else 0.0
            self._hindrance = max(self._hindrance + lost - self._rate(beside) * passed, -TURN)

    def _next(self) -> _Task | None:
        """The task that has the next step. None means to wait for an engine."""
        now = self._clock.elapsed
        for task in *self._proofs, *self._heuristics:
            if task.awaits and (task.awaits.done or now > task.stepped_at + TURN):  # its engine has a report
                return task
        if (waiting := self._next_for_core) and self._clock.cores.vacant:
            return waiting
        longest_wait = _OPENING_SHARE * self._clock.time_limit if self._proofs else 0.0
        ready = [t for t in self._heuristics if not t.awaits and now - self._began >= min(t.plan.after, longest_wait)]
        if due := next((task for task in ready if task.plan.after and not task.started), None):
            return due
        heuristic = min(ready, key=lambda task: task.spent, default=None)
        if (leader := self._leader) is None:
            return heuristic
        if leader.awaits:
            return self._next_beside(leader, heuristic)
        return heuristic if heuristic and self._credit > 0 else leader

    def _next_beside(self, leader: _Task, heuristic: _Task | None) -> _Task | None:
        """While the leader runs on a spare core, who has the calling thread: a heuristic, a second proof, or nobody."""
        if self._hindrance > 0:
            return None
        if leader.spent < _YOUNG:
            return heuristic
        # Two cores often share one processor, so once the gap is narrow the others take no more than a modest share.
        others = sum(task.spent for task in (*self._heuristics, *self._proofs) if task is not leader)
        if not self._gap_is_wide and others > _YOUNG + _MODEST * leader.spent:
            return None
        idle = (task for task in self._proofs if not task.awaits and task.expected < np.inf)
        second = min(idle, key=lambda task: task.expected, default=None)
        if second and second.expected < self._clock.remaining and second.spent < _SECOND_SHARE * leader.spent:
            return second
        return heuristic or second

    @property
    def _gap_is_wide(self) -> bool:
        return relative_gap(self._keeper.value, self._keeper.bound) > _WIDE_GAP

    def _rate(self, task: _Task) -> float:
        """The seconds that the heuristics earn for each second of this proof.

        The less likely it is to end in time, the more they earn, for a good point is then all that the user will get.
        """
        remaining = self._clock.remaining
        young = self._proving < min(_YOUNG, self._clock.time_limit / 4)
        if task.share is not None and task.share != LAST and not task.stalled:
            needs = task.expected if task.left is None else task.left
            if self._is_soon(needs):
                return 0.0 if young else _RESTING
            if needs > 2 * remaining:
                return _AMPLE
            # A proof that may just end in time is not held up for heuristics that have stopped gaining.
            return _EVEN if needs > remaining and self._fruitless < _YOUNG else _MODEST
        far_off = (task.plan.seconds or 0.0) > remaining or (not young and self._gap_is_wide)
        return _EVEN if far_off else _MODEST

    def _is_soon(self, seconds: float) -> bool:
        return seconds < min(_SOON, self._clock.remaining / 2)

    def _would_hinder(self, task: _Task) -> bool:
        """Whether another proof is sure to end soon, so that this task's engine would only slow it down.

        A proof whose bound lags behind this task's is not sure to, whatever share it reports.
        """
        leader = self._leader
        if leader is None or leader is task or leader.awaits or leader.stalled or task.bound < leader.bound < np.inf:
            return False
        return leader.left is not None and self._is_soon(leader.left)

    @property
    def _next_for_core(self) -> _Task | None:
        """The best proof that waits for a spare core. The leader does not count, as it has the calling thread."""
        denied = (task for task in self._proofs if task.denied and task.expected < np.inf)
        waiting = (task for task in denied if task is not self._leader and not self._would_hinder(task))
        return min(waiting, key=lambda task: task.expected, default=None)

    def _must_make_room(self, task: _Task) -> bool:
        """Whether its engine must pause for a waiting proof: it is a far slower proof, or a fruitless heuristic."""
        waiting = self._next_for_core
        if waiting is None or waiting is task or self._clock.cores.vacant:
            return False
        return task.expected > 2 * waiting.expected if task.is_proof else task.spent - task.gained > _YOUNG / 2

    def _step(self, task: _Task) -> None:
        """Run a task to its next pause, and charge it the time."""
        clock = self._clock
        self._announce(task)
        clock.check()
        start, share_before = clock.elapsed, task.share
        running_since = task.stepped_at if task.awaits else start
        cutoff_before = self._keeper.cutoff
        task.started, self._keeper.last_claim = True, np.inf
        with clock.cores.turn(pauses=self._would_hinder(task) or self._must_make_room(task)) as turn:
            try:
                task.share = next(task.plan.work)
            except StopIteration as end:
                self._drop(task, end.value)
        task.bound = min(task.bound, self._keeper.last_claim)
        self._keeper.reconsider()
        self._compare_bounds()
        task.awaits, task.denied = turn.awaits, turn.denied
        task.stepped_at = clock.elapsed
        task.spent += task.stepped_at - running_since
        task.note_progress(share_before)
        self._account(task, task.stepped_at - start)
        if gains := self._keeper.cutoff > cutoff_before:
            task.gained = task.spent
        if not task.is_proof:
            self._fruitless = 0.0 if gains else self._fruitless + task.stepped_at - start
        self._show_progress(task)

    def _compare_bounds(self) -> None:
        """Set each bounding proof's lag: the gap that it leaves, over the least that any proof leaves."""
        cutoff = self._keeper.cutoff
        gaps = {task: task.bound - cutoff for task in self._proofs if cutoff < task.bound < np.inf}
        if cutoff > -np.inf:
            for task, gap in gaps.items():
                task.lag = min(gap / min(gaps.values()), _MOST_LAG)

    def _account(self, task: _Task, seconds: float) -> None:
        """A proof's step earns the heuristics credit, after a warm-up. Theirs spends it, unless the leader ran too."""
        if task.is_proof:
            self._proving += seconds
            self._credit += self._rate(task) * min(seconds, max(self._proving - _WARM_UP, 0.0))
        elif (leader := self._leader) is None or not leader.awaits:
            self._credit -= seconds

    def _announce(self, task: _Task) -> None:
        """Say in the log that the turn has passed to another way to prove."""
        if task.is_announced and task is not self._last and not task.awaits:
            estimate = ", resumed" if task.started else f", estimated at {task.plan.seconds:,.1f} s"
            self._keeper.run.log.turn(task.plan.description + estimate, self._clock.elapsed, first=not task.started)
            self._last = task

    def _show_progress(self, task: _Task) -> None:
        keeper = self._keeper
        if keeper.run.log.enabled and not keeper.derived and self._last is not None:
            tells = task.is_proof and task.share and task.left
            keeper.report(remark=f"{task.share:.1%} done, about {task.left:.0f} s left" if tells else "")

    def _drop(self, task: _Task, reason: str | None) -> None:
        """Forget a task whose work has returned."""
        if not task.is_proof:
            self._heuristics.remove(task)
            return
        self._proofs.remove(task)
        self._reason = reason or self._reason
        if not self._keeper.stop and (reason or task.is_announced):
            self._keeper.run.log.dropped(task.plan.description, reason or _UNEXPLAINED)


def _seconds_elsewhere() -> float:
    """The processor time of all the other threads."""
    return time.process_time() - time.thread_time()


def delegate(keeper: Keeper, child: Keeper, back: Callable[[Array], Array], plugins: Iterable[Plugin]) -> Work:
    """Search a derived problem, and offer each of its incumbents, which ``back`` maps to the keeper's x.

    The child's bound and verdict are left to the caller, so it yields once more after the search has ended.
    """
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
