"""The chain loop of one group."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ares_hpc.config.output import OutputSettings
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.run.chain import Chain
from ares_hpc.run.stopping import Stopper
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.chain import ChainFiles
from ares_hpc.store.columns import ACTIVITIES


@contextmanager
def timed(team: Team, activity: str) -> Iterator[None]:
    began = time.perf_counter()
    try:
        yield
    finally:
        team.seconds[activity] += time.perf_counter() - began


class Worker:
    """Runs a group's chains. `between` is called after every step, and `fence` before every write."""

    def __init__(
        self,
        sampler: Sampler,
        output: OutputSettings,
        stopper: Stopper,
        fence: Callable[[], None],
        between: Callable[[], None],
    ) -> None:
        self._sampler, self._output, self._stopper = sampler, output, stopper
        self._fence, self._between = fence, between
        self._team = sampler.model.mesh.team
        self._stopped = False
        self._step_seconds = 0.0
        self._counted = dict(self._team.seconds)
        stopper.allow_for(save_bytes=16 * sampler.model.mesh.box.size + 8 * sampler.model.observed.total)

    def advance(self, chains: dict[int, ChainFiles], steps: dict[int, int], goal: int) -> dict[int, int]:
        """Bring chains from their saved `steps` to `goal`, unless told to stop. Returns the steps saved by then.

        Several chains take turns of one checkpoint interval, the least advanced first, and one is in memory at a time.
        """
        steps = {number: steps[number] for number in chains}
        while (pending := [number for number in steps if steps[number] < goal]) and not self._agree()[0]:
            number = min(pending, key=steps.__getitem__)
            steps[number] = self._take_turn(number, steps[number], chains[number], goal, len(pending) > 1)
        return steps

    def _take_turn(self, number: int, step: int, files: ChainFiles, goal: int, others_wait: bool) -> int:
        with timed(self._team, "io"):
            chain = Chain(number, step, files, self._sampler, self._output.field_every, self._fence)
        while True:
            self._step_until_due(chain, goal)
            if chain.step > chain.saved_step:
                began = time.monotonic()
                with timed(self._team, "io"):
                    chain.save()
                self._stopper.allow_for(save_seconds=time.monotonic() - began)
            if self._stopped or others_wait or chain.step >= goal:
                return chain.step

    def _step_until_due(self, chain: Chain, goal: int) -> None:
        due_at = time.monotonic() + self._output.checkpoint_seconds
        while chain.step < goal:
            try:
                self._step(chain)
            except Interrupted:
                self._stopped = True
                return
            self._between()
            if any(self._agree(time.monotonic() >= due_at)):
                return

    def _step(self, chain: Chain) -> None:
        began = time.monotonic()
        with timed(self._team, "steps"):
            draw = chain.advance()
        self._step_seconds = time.monotonic() - began
        seconds = self._team.seconds
        timing = {name: seconds[name] - self._counted.get(name, 0.0) for name in ACTIVITIES}
        self._counted = dict(seconds)
        with timed(self._team, "io"):
            chain.record(draw, timing)

    def _agree(self, due: bool = False) -> tuple[bool, bool]:
        """Whether any rank of the group wants to stop, and whether any finds a checkpoint due."""
        stop, any_due = self._team.sum([self._stopped or self._stopper(self._step_seconds), due])
        self._stopped = bool(stop)
        return self._stopped, bool(any_due)
