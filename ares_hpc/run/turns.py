"""The chain loop of one group."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from ares_hpc.errors import AresError
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.run import pace
from ares_hpc.run.chain import Chain, Writing
from ares_hpc.run.groups import Groups
from ares_hpc.run.preparation import Ready
from ares_hpc.run.stopping import Stopper, save_seconds
from ares_hpc.store.columns import ACTIVITIES
from ares_hpc.store.files import Meter
from ares_hpc.store.tuning import keep, read_kept

logger = logging.getLogger(__name__)

_FLUSH_SECONDS = 0.25
_CALLS_PER_FLUSH = 4


@contextmanager
def timed(team: Team, activity: str) -> Iterator[None]:
    began = time.perf_counter()
    try:
        yield
    finally:
        team.seconds[activity] += time.perf_counter() - began


class Turns:
    """Runs a group's chains. `agreed` has what was agreed at each meeting so far. `between` is called after every step.

    `failures` says, by chain, why it can take no further step. All decisions are the group's, never one rank's.
    """

    def __init__(
        self,
        ready: Ready,
        groups: Groups,
        stopper: Stopper,
        agreed: Mapping[int, dict[str, np.ndarray]],
        between: Callable[[], None],
    ) -> None:
        assert ready.sampler
        self._ready, self._sampler, self._config = ready, ready.sampler, ready.layout.config
        self._groups, self._team = groups, groups.team
        self._stopper, self._agreed, self._between = stopper, agreed, between
        flush_seconds = pace.interval(_CALLS_PER_FLUSH * groups.busy, _FLUSH_SECONDS)
        meter = Meter(partial(stopper.poll_after, stopper.last_moment))
        self._writing = Writing(ready.fence, meter, flush_seconds, ready.fields)
        self._chain: Chain | None = None
        self._stopped = self._gauged = self._tuning_kept = False
        self._step_seconds, self._due_at = 0.0, math.inf
        self._counted = dict(self._team.seconds)
        self.failures: dict[int, str] = {}

    def advance(self, numbers: Sequence[int], steps: Mapping[int, int], goal: int, hold: bool) -> dict[int, int]:
        """Bring chains from their `steps` to `goal`, unless told to stop. Returns the steps that they got to.

        Several chains take turns of one checkpoint interval, the least advanced first, and one is in memory at a time.
        With `hold`, a group's only chain stays in memory at the goal, unsaved, for the next call or for `release`.
        """
        steps = {number: steps[number] for number in numbers}
        while pending := [number for number in steps if steps[number] < goal and number not in self.failures]:
            if not (self._gauged or self._agree()[0]):
                self._gauge_disk()
            if self._agree()[0]:
                break
            number = min(pending, key=steps.__getitem__)
            steps[number] = self._take_turn(number, steps[number], goal, len(pending) > 1, hold)
        return steps

    def release(self) -> dict[int, int]:
        """Save the chain in memory, if there is one, and let go of it. Returns its saved step."""
        chain, self._chain = self._chain, None
        if chain is None:
            return {}
        try:
            self._save(chain)
        except Interrupted:
            self._too_late(chain)
        return {chain.number: chain.saved_step}

    def _take_turn(self, number: int, step: int, goal: int, others_wait: bool, hold: bool) -> int:
        try:
            chain = self._chain = self._chain or self._load(number, step)
        except Interrupted:
            self._stopped = True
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
        with timed(self._team, "io"):
            files, meter = self._ready.chains[number], Meter(self._stopper.poll)
            chain = Chain(number, step, files, self._sampler, self._config, self._writing, meter)
        self._due_at = time.monotonic() + self._config.output.checkpoint_seconds
        return chain

    def _step_until_due(self, chain: Chain, goal: int) -> bool:
        """Says whether it ended for a checkpoint. Raises `Interrupted` if there was no time left to write a sample."""
        while chain.step < goal:
            began = time.monotonic()
            try:
                with timed(self._team, "steps"):
                    if chain.step in self._agreed:
                        chain.adopt(self._agreed[chain.step])
                    draw = chain.advance()
            except Interrupted:
                self._stopped = True
                return False
            except AresError as error:
                self._groups.require_shared(error)
                self._give_up(chain, error)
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
        self._due_at = time.monotonic() + self._config.output.checkpoint_seconds

    def _keep_tuning(self, chain: Chain) -> None:
        """The first chain's tuning goes to the archive, once its first draw shows that warm-up has no more to add."""
        settings, paths = self._config.sampler, [self._ready.folder.tuning]
        if not self._tuning_kept and chain.number == settings.first_chain and chain.step > settings.warmup:
            self._tuning_kept, tuning = True, chain.tuning()
            if self._team.rank == 0 and tuning and read_kept(paths) is None:
                keep(paths, tuning)

    def _gauge_disk(self) -> None:
        if self._stopper.deadline < math.inf:
            size = 16 * math.prod(self._sampler.mesh.field_shape) + 8 * len(self._sampler.share)
            self._stopper.allow_for(save_seconds=save_seconds(self._ready.folder.path, size))
        self._gauged = True

    def _give_up(self, chain: Chain, error: AresError) -> None:
        self.failures[chain.number] = text = f"chain {chain.number} cannot take step {chain.step + 1}: {error}"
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
