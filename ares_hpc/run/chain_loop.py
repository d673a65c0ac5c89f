"""The chain loop of one group."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from ares_hpc.errors import AresError, GpuFull, on_gpu
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.run.groups import Groups
from ares_hpc.run.stopping import Stopper
from ares_hpc.run.storage import Chain, Storage
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.columns import ACTIVITIES

logger = logging.getLogger(__name__)


@contextmanager
def timed(team: Team, activity: str) -> Iterator[None]:
    began = time.perf_counter()
    try:
        yield
    finally:
        team.seconds[activity] += time.perf_counter() - began


class ChainLoop:
    """Runs a group's chains. `between` is called after every step.

    `failures` says, by chain, why it can take no further step. All decisions are the group's, never one rank's.
    """

    def __init__(
        self, storage: Storage, sampler: Sampler, groups: Groups, stopper: Stopper, between: Callable[[], None]
    ) -> None:
        self._storage, self._sampler, self._groups, self._team = storage, sampler, groups, groups.team
        self._stopper, self._between = stopper, between
        self._chain: Chain | None = None
        self._stopped = self._gauged = self._tuning_kept = False
        self._step_seconds, self._due_at = 0.0, math.inf
        self._counted = dict(self._team.seconds)
        self.failures: dict[int, str] = {}

    def advance(self, numbers: Sequence[int], steps: Mapping[int, int], goal: int, hold: bool) -> dict[int, int]:
        """Bring chains from their `steps` to `goal`, unless told to stop. Returns the steps that they got to.

        Several chains alternate from save to save, the least advanced first, and one is open at a time.
        With `hold`, a group's only chain stays open at the goal, unsaved, for the next call or for `release`.
        """
        steps = {number: steps[number] for number in numbers}
        while pending := [number for number in steps if steps[number] < goal and number not in self.failures]:
            if not (self._gauged or self._agree()[0]):
                self._gauge_disk()
            if self._agree()[0]:
                break
            number = min(pending, key=steps.__getitem__)
            steps[number] = self._run_chain(number, steps[number], goal, len(pending) > 1, hold)
        return steps

    def release(self) -> dict[int, int]:
        """Save the open chain, if there is one, and let go of it. Returns its saved step."""
        chain, self._chain = self._chain, None
        if chain is None:
            return {}
        try:
            self._save(chain)
        except Interrupted:
            self._too_late(chain)
        return {chain.number: chain.saved_step}

    def _run_chain(self, number: int, step: int, goal: int, others_wait: bool, hold: bool) -> int:
        try:
            chain = self._chain = self._chain or self._load(number, step)
        except Interrupted:
            self._stopped = True
            return step
        except GpuFull as error:
            self._give_up(number, step, error)
            return step
        try:
            while True:
                due = self._step_until_due(chain, goal)
                if not due or others_wait or chain.step >= goal:
                    break
                self._save(chain)
        except Interrupted:
            self._chain = None
            self._too_late(chain)
            return chain.saved_step
        if hold and chain.step >= goal and not (due or self._stopped):
            chain.flush()
            return chain.step
        return self.release()[number]

    def _load(self, number: int, step: int) -> Chain:
        with timed(self._team, "io"), on_gpu():
            chain = self._storage.open_chain(number, step, self._sampler)
        self._due_at = time.monotonic() + self._storage.save_interval
        return chain

    def _step_until_due(self, chain: Chain, goal: int) -> bool:
        """Says whether it ended for a checkpoint. Raises `Interrupted` if there was no time left to write a sample."""
        while chain.step < goal:
            began = time.monotonic()
            try:
                with timed(self._team, "steps"), on_gpu():
                    draw = chain.advance(self._storage.pooled.get(chain.step))
            except Interrupted:
                self._stopped = True
                return False
            except AresError as error:
                self._groups.require_shared(error)
                self._give_up(chain.number, chain.step, error)
                return False
            self._step_seconds = time.monotonic() - began
            timing = {name: self._team.seconds[name] - self._counted.get(name, 0.0) for name in ACTIVITIES}
            self._counted = dict(self._team.seconds)
            with timed(self._team, "io"):
                chain.record(draw, timing)
                self._keep_tuning(chain)
            del draw
            self._between()
            stop, due = self._agree(time.monotonic() >= self._due_at)
            if stop or due:
                return not stop
        return False

    def _save(self, chain: Chain) -> None:
        if chain.step > chain.saved_step:
            began = time.monotonic()
            with timed(self._team, "io"):
                chain.save()
            self._stopper.allow_for(save_seconds=time.monotonic() - began)
        self._due_at = time.monotonic() + self._storage.save_interval

    def _keep_tuning(self, chain: Chain) -> None:
        """The first chain's tuning goes to the archive, once its first draw shows that warm-up has no more to add."""
        settings = self._sampler.settings
        if not self._tuning_kept and chain.number == settings.first_chain and chain.step > settings.warmup:
            self._tuning_kept, tuning = True, self._sampler.tuning_of(chain.state)
            if self._team.rank == 0 and tuning:
                self._storage.keep_tuning(tuning)

    def _gauge_disk(self) -> None:
        if self._stopper.deadline < math.inf:
            size = 16 * math.prod(self._sampler.mesh.field_shape) + 8 * len(self._sampler.share)
            self._stopper.allow_for(save_seconds=self._storage.save_seconds(size))
        self._gauged = True

    def _give_up(self, number: int, step: int, error: AresError) -> None:
        self.failures[number] = text = f"chain {number} cannot take step {step + 1}: {error}"
        if self._team.rank == 0:
            logger.warning("%s The other chains go on.", text)

    def _too_late(self, chain: Chain) -> None:
        self._stopped = True
        self._stopper()
        if self._team.rank == 0:
            lost = chain.step - chain.saved_step
            logger.warning("the wall time left no room to save chain %d, which will redo %d steps", chain.number, lost)

    def _agree(self, due: bool = False) -> tuple[bool, bool]:
        """Whether any rank of the group wants to stop, and whether any finds a checkpoint due."""
        stop, any_due = self._team.sum([self._stopped or self._stopper(self._step_seconds), due])
        self._stopped = bool(stop)
        return self._stopped, bool(any_due)
