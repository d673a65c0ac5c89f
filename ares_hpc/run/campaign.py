"""Sampling until the steps are done, the targets are met or it is time to stop, and closing the archive."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.team import Team
from ares_hpc.run.collector import Collector
from ares_hpc.run.groups import deal_chains
from ares_hpc.run.progress import Progress
from ares_hpc.run.setup import Ready, wanted_chains
from ares_hpc.run.stopping import Stopper
from ares_hpc.run.worker import Worker, timed
from ares_hpc.store.archive import Archive
from ares_hpc.store.files import checksum
from ares_hpc.store.folder import StateFolder

FIRST_CHECK = 100
CHECK_GROWTH = 1.25
"""Targets are checked at fixed lengths, so that where a run ends depends neither on its ranks nor on its kills."""
CLOSING_SECONDS = 30.0
"""A run that stops early leaves the archive's fields as they are if pooling them would take longer than this."""


class Campaign:
    """One launch of a run, as one rank sees it. `steps` is the saved step of every chain."""

    def __init__(self, ready: Ready, folder: StateFolder, world: Team, stopper: Stopper, fence: Callable[[], None]):
        self._ready, self._folder, self._world, self._stopper, self._fence = ready, folder, world, stopper, fence
        self._config = ready.layout.config
        self._settings = self._config.sampler
        self._wanted = wanted_chains(self._config)
        self._files = {number: folder.chain(number, ready.manifest.row) for number in ready.steps}
        self._group = ready.sampler.model.mesh.team
        self._worker = Worker(ready.sampler, self._config.output, stopper, fence, self._between_steps)
        self._collector: Collector | None = None
        self._progress: Progress | None = None
        self.steps = dict(ready.steps)

    def conduct(self, figures: Callable[[], dict[str, float]]) -> bool:
        """Collective. Returns whether the run is finished. `figures` are those of the archive's `last_launch`."""
        with ExitStack() as stack:
            if self._world.rank == 0:
                self._begin_collecting(stack)
            finished = self._sample()
            self._world.on_root(lambda: self._conclude(finished, figures))
        return finished

    def _begin_collecting(self, stack: ExitStack) -> None:
        goals = [self._settings.steps if number in self._wanted else 0 for number in self._files]
        with timed(self._group, "collector"):
            self._collector = Collector(self._ready.layout, list(self._files.values()), goals, self._fence)
        stack.callback(self._collector.close)
        self._stopper.allow_for(closing_seconds=min(self._collector.pooling_seconds, CLOSING_SECONDS))
        total = len(self._wanted) * (self._settings.warmup + self._settings.steps)
        self._progress = Progress(sum(self._collected()), total)
        stack.callback(self._progress.close)

    def _sample(self) -> bool:
        furthest = max(self.steps[number] for number in self._wanted) - self._settings.warmup
        for draws in lengths(self._settings, furthest):
            if not self._reach(self._settings.warmup + draws):
                return False
            if draws < self._settings.steps and self._world.on_root(partial(self._targets_met, draws)):
                break
        return True

    def _reach(self, goal: int) -> bool:
        """Let every group run its chains to a step, on its own. Returns whether all got there."""
        size = self._settings.ranks_per_chain
        hands = deal_chains({number: goal - self.steps[number] for number in self._wanted}, self._world.size // size)
        mine = {number: self._files[number] for number in hands[self._world.rank // size]}
        reached = self._worker.advance(mine, self.steps, goal)
        self._world.meet(self._while_idle)
        for part in self._world.gather(reached):
            self.steps.update(part)
        return all(self.steps[number] >= goal for number in self._wanted)

    def _between_steps(self) -> None:
        if self._collector and self._progress:
            with timed(self._group, "collector"):
                if self._collector.poll():
                    self._show_progress(self._progress)

    def _while_idle(self) -> None:
        self._stopper()  # passes a signal on to the groups that still work
        self._between_steps()

    def _collected(self) -> list[int]:
        assert self._collector
        goal = self._settings.warmup + self._settings.steps
        pairs = zip(self._files, self._collector.steps, strict=True)
        return [min(step, goal) for number, step in pairs if number in self._wanted]

    def _show_progress(self, progress: Progress) -> None:
        steps = self._collected()
        progress.update(sum(steps), warming_up=any(0 < step < self._settings.warmup for step in steps))

    def _targets_met(self, draws: int) -> bool:
        from ares_hpc.analysis.convergence import meets_targets  # ArviZ is loaded on rank 0 only, and only if needed

        assert self._collector and self._progress
        with timed(self._group, "collector"):
            self._collector.collect()
            with Archive(self._folder.archive) as archive:
                chains = len(self._wanted)
                values = {name: archive.draws(name)[:chains, :draws] for name in archive.names if name != "sigma"}
            met = meets_targets(values, self._settings.target_ess, self._settings.target_rhat)
        self._progress.say(f"The targets are {'met' if met else 'not yet met'} at {draws} draws per chain")
        return met

    def _conclude(self, finished: bool, figures: Callable[[], dict[str, float]]) -> None:
        assert self._collector and self._progress
        self._fence()
        spare = min(self._stopper.deadline - time.monotonic(), CLOSING_SECONDS)
        with timed(self._group, "collector"):
            with_fields = finished or self._collector.pooling_seconds < max(spare, 1.0)
            self._collector.conclude("finished" if finished else "stopped", with_fields, figures)
            if finished:
                self._folder.write_manifest(replace(self._ready.manifest, archive_crc=checksum(self._folder.archive)))
        self._show_progress(self._progress)


def lengths(settings: SamplerSettings, furthest: int) -> list[int]:
    """The numbers of draws per chain at which the run may end, from the furthest chain's on."""
    checks, draws = [], FIRST_CHECK
    while draws < settings.steps and (settings.target_ess or settings.target_rhat):
        if draws >= furthest:
            checks.append(draws)
        draws = math.ceil(draws * CHECK_GROWTH)
    return [*checks, settings.steps]
