"""Running the jobs of a cut, up the tree or down it, in one pool of memory."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from distbp.base.jit import Ints, Longs
from distbp.base.jobs import Job, Task, run_jobs
from distbp.base.progress import report
from distbp.base.scratch import Pool
from distbp.factor.tiled.cut import Cut
from distbp.factor.tiled.dense import STEP, WAIT

ROOM = 1.5
"""The memory to expect, over what one thread needs: threads that run ahead hold more, and the pool has gaps."""
_LEAST_ROOM = 1 << 23
"""Doubles within which threads may always run ahead."""

Plan = Callable[..., int]
"""Ends with a run of fronts and an array. Lists their steps there, as far as there is room, and counts the integers."""


class Sweep:
    """`execute` takes `places`, where the panels and updates of running jobs lie in memory, and some steps."""

    def __init__(self, cut: Cut, phase: str, execute: Callable[[Longs, Ints], object]) -> None:
        self._execute, self.places = execute, np.zeros(len(cut.places), np.int64)
        self._cut, self._phase, self._done = cut, phase, 0
        self._room = max(cut.peak, _LEAST_ROOM)
        self._pool = Pool(2 * self._room)
        self._outs: dict[int, int] = {}
        self._owns: dict[int, int] = {}
        self._readers = [len(later) for later in cut.serves]

    def up(self, plan: Plan, plan_feed: Plan) -> None:
        """Children first. A job's feeds follow each other in a fixed order, and so do the sums in its front."""
        cut = self._cut
        jobs: list[Job] = []
        waits: list[list[int]] = []
        owners: list[int] = []
        latest: dict[int, int] = {}  # The last turn so far that works on each job's fronts.
        for job, needs in enumerate(cut.needs):
            jobs.append(self._factor(job, partial(plan, cut.fed[job])))
            waits.append([latest[job]] if cut.fed[job] else [latest[earlier] for earlier in needs])
            latest[job] = len(owners)
            owners.append(job)
            for later in (later for later in cut.serves[job] if cut.fed[later]):
                jobs.append(
                    self._feed(later, job, partial(plan_feed, cut.bounds[later], later not in latest))
                )
                waits.append([latest[other] for other in (job, later) if other in latest])
                latest[later] = len(owners)
                owners.append(later)
        run_jobs(jobs, waits, lambda turn: self._has_room(owners[turn], []))

    def down(self, plan: Plan) -> None:
        """Parents first, each of which writes where its children's updates lay."""
        order, waits = self._cut.turns(True)
        jobs = [self._invert(job, plan) for job in order]
        run_jobs(jobs, waits, lambda turn: self._has_room(order[turn], self._cut.needs[order[turn]]))

    def _factor(self, job: int, plan: Plan) -> Job:
        self._take(job, [])
        yield from self._phases(job, plan, self._cut.wide[job])
        for other in () if self._cut.fed[job] else self._cut.needs[job]:
            self._read(other)
        self._finish(job, not self._cut.serves[job])

    def _feed(self, job: int, child: int, plan: Plan) -> Job:
        self._take(job, [])
        yield from self._phases(child, plan, True)
        self._read(child)

    def _invert(self, job: int, plan: Plan) -> Job:
        self._take(job, self._cut.needs[job])
        yield from self._phases(job, plan, self._cut.wide[job])
        self._finish(job, True)

    def _phases(self, job: int, plan: Plan, shared: bool) -> list[list[Task]]:
        steps = partial(_steps, plan, *self._cut.bounds[job : job + 2])
        if not shared:
            return [[lambda: self._run(steps())]]
        table = steps().reshape(-1, STEP)
        tasks: list[Task] = [partial(self._run, step) for step in table]
        ends = [0, *np.flatnonzero(table[:, 1] & WAIT).tolist(), len(tasks)]
        return [tasks[a:b] for a, b in pairwise(ends)]

    def _run(self, steps: Ints) -> None:
        """A running step holds this object, and so the pool, even after an error has ended the sweep."""
        self._execute(self.places, steps)

    def _has_room(self, job: int, children: list[int]) -> bool:
        need = self._cut.own[job] * (job not in self._owns)
        need += sum(self._cut.out[other] for other in (job, *children) if other not in self._outs)
        return not need or self._pool.held + need <= self._room

    def _take(self, job: int, children: list[int]) -> None:
        for other in (job, *children):
            if other not in self._outs:
                self._outs[other] = self._place(other, self._cut.out[other], True)
        if job not in self._owns:
            self._owns[job] = self._place(job, self._cut.own[job], False)

    def _place(self, job: int, size: int, leaving: bool) -> int:
        base, (begin, end) = self._pool.take(size), self._cut.bounds[job : job + 2]
        places, within = self.places[2 * begin : 2 * end], self._cut.places[2 * begin : 2 * end]
        np.add(within[1::2], base, out=places[1::2], where=self._cut.leaves[begin:end] == leaving)
        if not leaving:
            places[::2] = base
        return base

    def _read(self, job: int) -> None:
        self._readers[job] -= 1
        if not self._readers[job]:
            self._pool.give(self._outs[job], self._cut.out[job])

    def _finish(self, job: int, with_updates: bool) -> None:
        self._pool.give(self._owns[job], self._cut.own[job])
        self._pool.give(self._outs[job], self._cut.out[job] * with_updates)
        self._done += 1
        report(self._phase, self._done, len(self._cut.own))


def _steps(plan: Plan, begin: int, end: int) -> Ints:
    steps = np.empty(STEP * (8 * (end - begin) + 256), np.int32)
    if (count := plan(begin, end, steps)) > len(steps):
        steps = np.empty(count, np.int32)
        plan(begin, end, steps)
    return steps[:count]
