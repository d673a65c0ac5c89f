"""Shared warm-up: at certain steps all chains wait, and the sampler works out one tuning from all their states."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.run.chain import shared_arrays
from ares_hpc.run.groups import Groups
from ares_hpc.run.preparation import Ready
from ares_hpc.store.files import Meter
from ares_hpc.store.spread import Spread
from ares_hpc.store.tuning import keep, read_kept


class Meetings:
    """`agreed` has the result of each meeting that has been held, in this launch or an earlier one, by its step.

    A meeting is held once. A chain that reaches its step later, because it was added or fell back, takes the result.
    """

    def __init__(self, ready: Ready, groups: Groups) -> None:
        self._ready, self._groups = ready, groups
        self.agreed = groups.world.on_root(self._read)

    @property
    def pending(self) -> list[int]:
        return [step for step in self._ready.meetings if step not in self.agreed]

    def hold(self, step: int, meanwhile: Callable[[], None], meter: Meter) -> None:
        """Collective, once all chains are saved at the step. If it raises `Interrupted`, the next launch holds it."""
        world = self._groups.world
        reports = world.on_root(partial(self._reports, step, meter))
        result = self._groups.first(partial(self._confer, step, reports), meanwhile)
        world.on_root(partial(self._keep, step, result))
        self.agreed[step] = {name: np.asarray(array) for name, array in result.items()}

    def _confer(self, step: int, reports: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        assert self._ready.sampler
        return self._groups.jointly(partial(self._ready.sampler.confer, step, reports))

    def _reports(self, step: int, meter: Meter) -> list[dict[str, np.ndarray]]:
        chains = self._ready.chains
        return [shared_arrays(Spread(chains[number].checkpoint_path(step)), meter) for number in self._ready.wanted]

    def _keep(self, step: int, result: dict[str, np.ndarray]) -> None:
        self._ready.fence()
        keep(self._ready.folder.meeting(step), result)

    def _read(self) -> dict[int, dict[str, np.ndarray]]:
        ready, agreed = self._ready, {}
        for step in ready.meetings:
            paths = ready.folder.meeting(step)
            if (result := read_kept(paths)) is not None:
                agreed[step] = result
                keep([path for path in paths if read_kept([path]) is None], result)
            elif max(ready.steps.values()) > step:
                if min(ready.steps[number] for number in ready.wanted) <= step:
                    raise InputError(
                        f"{paths[0]} and its copy are lost or damaged, and a chain that is still in warm-up needs what "
                        "the others agreed there. Restore one, run without that chain, or pass --overwrite."
                    )
                agreed[step] = {}  # every chain is past it
        return agreed
