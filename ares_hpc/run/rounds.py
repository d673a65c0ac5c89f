"""Sampling until the steps are done, the targets are met or it is time to stop."""

from contextlib import ExitStack, suppress
from functools import partial

import numpy as np

from ares_hpc.mesh.team import Interrupted
from ares_hpc.run.chain_loop import ChainLoop, timed
from ares_hpc.run.groups import Groups
from ares_hpc.run.plan import wanted_chains
from ares_hpc.run.progress import Progress
from ares_hpc.run.stopping import Stopper
from ares_hpc.run.storage import Arrays, Figures, Storage
from ares_hpc.run.targets import hopeless, is_overdue, lengths, targets_met
from ares_hpc.sampling.sampler import Sampler


class Rounds:
    """The sampling of a launch, as one rank sees it. In a round each group brings its chains to one step, on its own.

    A round ends where warm-up pools the chains' states, at a check of the targets, or at the last step. Idle ranks have
    no `sampler`. `steps` is the step of every chain, and `failures` says why some can go no further.
    `targets_met` is the result of rank 0's last check.
    """

    def __init__(self, storage: Storage, sampler: Sampler | None, groups: Groups, stopper: Stopper) -> None:
        self._storage, self._sampler, self._stopper = storage, sampler, stopper
        self._groups, self._world = groups, groups.world
        self._settings, self._wanted = storage.layout.config.sampler, wanted_chains(storage.layout.config)
        self._loop = sampler and ChainLoop(storage, sampler, groups, stopper, self._collect)
        self._progress: Progress | None = None
        self.steps = dict(storage.steps)
        self.failures: list[str] = []
        self.targets_met = False
        furthest = max(self.steps[number] for number in self._wanted) - self._settings.warmup
        self._lengths = lengths(self._settings, furthest)
        if groups.world.rank:  # rank 0 closes the archive only once all groups have stopped
            stopper.allow_for(closing_seconds=storage.closing_seconds())

    def run(self, figures: Figures, bar: bool | None = None) -> bool:
        """Collective. Returns whether the run is finished. By default only a terminal gets a progress `bar`."""
        with ExitStack() as stack:
            if self._world.rank == 0:
                self._begin_collecting(stack, bar)
            try:
                self._sample()
                done = True
            except Interrupted:
                done = False
            reached = dict(self.steps)
            self._share(self._loop.release() if self._loop else {})
            return self._world.on_root(partial(self._conclude, done and self.steps == reached, figures))

    def _begin_collecting(self, stack: ExitStack, bar: bool | None) -> None:
        with timed(self._groups.team, "collector"):
            stack.enter_context(self._storage.collecting())
        total = len(self._wanted) * (self._settings.warmup + self._lengths[0])
        self._progress = Progress(sum(self._counted(self.steps)), total, self._settings.until_trusted, bar)
        stack.callback(self._progress.close)
        self._collect()
        self._stopper.allow_for(closing_seconds=self._storage.closing_seconds())

    def _sample(self) -> None:
        """Raises `Interrupted` on all ranks unless the chains get to their end."""
        for step in self._storage.pooling_steps:
            if step not in self._storage.pooled:
                self._reach(step, hold=False)
                with timed(self._groups.team, "steps"):
                    self._pool(step)
        for draws in self._lengths:
            last = draws >= self._settings.steps
            if self._progress:
                self._progress.total = len(self._wanted) * (self._settings.warmup + draws)
            self._reach(self._settings.warmup + draws, hold=not last)
            if not last and self._world.on_root(partial(self._may_end, draws)):
                return

    def _reach(self, goal: int, hold: bool) -> None:
        wanted, reached = self._wanted, {}
        if self._loop:
            mine = self._groups.own_chains({number: goal - self.steps[number] for number in wanted})
            reached = self._loop.advance(mine, self.steps, goal, hold and len(wanted) == self._groups.busy)
        self._share(reached)
        if any(self.steps[number] < goal for number in wanted):
            raise Interrupted

    def _pool(self, step: int) -> None:
        """Work out one tuning from the states of all chains. If this is interrupted, the next launch does it."""
        states = self._world.on_root(partial(self._storage.states, step))

        def pool() -> Arrays:
            assert self._sampler
            return self._groups.jointly(partial(self._sampler.pool, step, states))

        tuning = self._groups.first(pool, self._while_idle)
        self._world.on_root(partial(self._storage.keep_pooled, step, tuning))
        self._storage.pooled[step] = {name: np.asarray(array) for name, array in tuning.items()}

    def _share(self, reached: dict[int, int]) -> None:
        self._world.meet(self._while_idle)
        failures: dict[int, str] = {}
        for steps, failed in self._world.gather((reached, self._loop.failures if self._loop else {})):
            self.steps.update(steps)
            failures.update(failed)
        self.failures = [failures[number] for number in sorted(failures)]

    def _collect(self) -> None:
        if self._progress:
            with timed(self._groups.team, "collector"), suppress(Interrupted):
                if not self._stopper() and (steps := self._storage.collect()):
                    self._show_progress(steps)

    def _while_idle(self) -> None:
        self._stopper()  # passes a signal on to the groups that still work
        self._collect()

    def _counted(self, steps: dict[int, int]) -> list[int]:
        return [min(steps[number], self._settings.warmup + self._settings.steps) for number in self._wanted]

    def _show_progress(self, steps: dict[int, int]) -> None:
        assert self._progress
        counted = self._counted(steps)
        self._progress.update(sum(counted), warming_up=max(counted) < self._settings.warmup)

    def _may_end(self, draws: int) -> bool:
        """Whether the targets are met, or more draws cannot make the run trusted."""
        assert self._progress
        with timed(self._groups.team, "collector"):
            met = targets_met(self._storage, self._wanted, draws)
            if not met and is_overdue(self._storage.layout.config, draws) and (reason := hopeless(self._storage)):
                self._progress.say(f"{reason}, so the run ends untrusted. `ares-hpc summary` says more.")
                return True
        if met:
            self._progress.say(f"The targets are met at {draws} draws per chain")
        self.targets_met = met
        return met

    def _conclude(self, done: bool, figures: Figures) -> bool:
        with timed(self._groups.team, "collector"):
            finished = self._storage.conclude(done, self.steps, figures)
        self._show_progress(self.steps)
        return finished
