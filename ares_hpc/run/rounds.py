"""Sampling until the steps are done, the targets are met or it is time to stop, and closing the archive."""

import time
from contextlib import ExitStack, suppress
from functools import partial

from ares_hpc.mesh.team import Interrupted
from ares_hpc.run.collector import Collector, Figures, guess_pooling_seconds
from ares_hpc.run.groups import Groups
from ares_hpc.run.meetings import Meetings
from ares_hpc.run.preparation import Ready
from ares_hpc.run.progress import Progress
from ares_hpc.run.stopping import Stopper
from ares_hpc.run.targets import hopeless, is_overdue, lengths, targets_met
from ares_hpc.run.turns import Turns, timed
from ares_hpc.store.files import Meter
from ares_hpc.store.seal import sealed

CLOSING_SECONDS = (2.0, 30.0)
"""The least and the most that a run which stops early gives its archive. The next launch does the rest."""


class Rounds:
    """The sampling of a launch, as one rank sees it. In a round each group brings its chains to one step, on its own.

    `steps` is the step of every chain, and `failures` says why some can go no further.
    """

    def __init__(self, ready: Ready, groups: Groups, stopper: Stopper) -> None:
        self._ready, self._groups, self._world, self._stopper = ready, groups, groups.world, stopper
        self._settings = ready.layout.config.sampler
        self._meter = Meter(stopper.poll)
        self._meetings = Meetings(ready, groups)
        self._turns = ready.sampler and Turns(ready, groups, stopper, self._meetings.agreed, self._collect)
        self._collector: Collector | None = None
        self._progress: Progress | None = None
        self.steps = dict(ready.steps)
        self.failures: list[str] = []
        furthest = max(self.steps[number] for number in ready.wanted) - self._settings.warmup
        self._lengths = lengths(self._settings, furthest)
        if groups.world.rank:  # rank 0 closes the archive only once all groups have stopped
            self._allow_for_closing(guess_pooling_seconds(ready.layout))

    def hold(self, figures: Figures) -> bool:
        """Collective. Returns whether the run is finished. `figures` are those of the archive's `last_launch`."""
        with ExitStack() as stack:
            if self._world.rank == 0:
                self._begin_collecting(stack)
            try:
                self._sample()
                done = True
            except Interrupted:
                done = False
            reached = dict(self.steps)
            self._share(self._turns.release() if self._turns else {})
            return self._world.on_root(partial(self._conclude, done and self.steps == reached, figures))

    def _begin_collecting(self, stack: ExitStack) -> None:
        ready, saved = self._ready, list(self.steps.values())
        goals = [self._settings.steps if number in ready.wanted else 0 for number in ready.chains]
        with timed(self._groups.team, "collector"):
            chains = list(ready.chains.values())
            self._collector = Collector(ready.layout, chains, saved, goals, ready.fence, ready.fields)
        stack.callback(self._collector.close)
        total = len(ready.wanted) * (self._settings.warmup + self._lengths[0])
        self._progress = Progress(sum(self._counted(saved)), total, self._settings.until_trusted)
        stack.callback(self._progress.close)
        self._collect()
        self._allow_for_closing(self._collector.pooling_seconds)

    def _allow_for_closing(self, pooling_seconds: float) -> None:
        self._stopper.allow_for(closing_seconds=min(pooling_seconds, CLOSING_SECONDS[1]))

    def _sample(self) -> None:
        """Raises `Interrupted` on all ranks unless the chains get to their end."""
        for step in self._meetings.pending:
            self._reach(step, hold=False)
            with timed(self._groups.team, "steps"):
                self._meetings.hold(step, self._while_idle, self._meter)
        for draws in self._lengths:
            last = draws >= self._settings.steps
            if self._progress:
                self._progress.total = len(self._ready.wanted) * (self._settings.warmup + draws)
            self._reach(self._settings.warmup + draws, hold=not last)
            if not last and self._world.on_root(partial(self._may_end, draws)):
                return

    def _reach(self, goal: int, hold: bool) -> None:
        wanted, reached = self._ready.wanted, {}
        if self._turns:
            hand = self._groups.hand({number: goal - self.steps[number] for number in wanted})
            reached = self._turns.advance(hand, self.steps, goal, hold and len(wanted) == self._groups.busy)
        self._share(reached)
        if any(self.steps[number] < goal for number in wanted):
            raise Interrupted

    def _share(self, reached: dict[int, int]) -> None:
        self._world.meet(self._while_idle)
        failures: dict[int, str] = {}
        for steps, failed in self._world.gather((reached, self._turns.failures if self._turns else {})):
            self.steps.update(steps)
            failures.update(failed)
        self.failures = [failures[number] for number in sorted(failures)]

    def _collect(self) -> None:
        if self._collector:
            with timed(self._groups.team, "collector"), suppress(Interrupted):
                if not self._stopper() and self._collector.poll(self._meter):
                    self._show_progress()

    def _while_idle(self) -> None:
        self._stopper()  # passes a signal on to the groups that still work
        self._collect()

    def _counted(self, steps: list[int]) -> list[int]:
        goal = self._settings.warmup + self._settings.steps
        pairs = zip(self._ready.chains, steps, strict=True)
        return [min(step, goal) for number, step in pairs if number in self._ready.wanted]

    def _show_progress(self) -> None:
        assert self._collector and self._progress
        steps = self._counted(self._collector.steps)
        self._progress.update(sum(steps), warming_up=any(0 < step < self._settings.warmup for step in steps))

    def _may_end(self, draws: int) -> bool:
        """Whether the targets are met, or more draws cannot make the run trusted."""
        assert self._collector and self._progress
        layout = self._ready.layout
        chains = {number: self._ready.chains[number] for number in self._ready.wanted}
        with timed(self._groups.team, "collector"):
            met = targets_met(layout, chains, draws, self._meter)
            if not met and is_overdue(layout.config, draws):
                self._collector.collect(self._meter)
                if reason := hopeless(layout.config):
                    self._progress.say(f"{reason}, so the run ends untrusted. `ares-hpc summary` says more.")
                    return True
        self._progress.say(f"The targets are {'met' if met else 'not yet met'} at {draws} draws per chain")
        return met

    def _conclude(self, done: bool, figures: Figures) -> bool:
        assert self._collector
        collector, stopper, saved = self._collector, self._stopper, list(self.steps.values())
        self._ready.fence()
        stopper.allow_for_nothing()
        least, most = CLOSING_SECONDS
        with timed(self._groups.team, "collector"):
            if done:
                done = self._finish(collector, saved, figures)
                until, with_fields = 0.0, False
            else:
                with_fields = collector.pooling_seconds < max(min(stopper.deadline - time.monotonic(), most), 1.0)
                grace = min(least + 2 * collector.pooling_seconds * with_fields, most)
                until = min(time.monotonic() + grace, stopper.deadline - stopper.margin)
            if not done:
                self._meter.poll = partial(stopper.poll_after, until)
                collector.pause(saved, with_fields, figures, self._meter)
        self._show_progress()
        return done

    def _finish(self, collector: Collector, saved: list[int], figures: Figures) -> bool:
        meter, folder = self._meter, self._ready.folder
        try:
            collector.finish(saved, figures, meter)
        except Interrupted:
            return False
        collector.close()
        folder.write_manifest(sealed(self._ready.manifest, folder.archive, *collector.samples, meter))
        return True
