"""What the chain loop needs of the place where a run is kept, be that files or memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from ares_hpc.mesh.moments import Moments
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.state import Draw, State
from ares_hpc.store.archive import Archive
from ares_hpc.store.columns import Row
from ares_hpc.store.layout import ArchiveLayout

Arrays = dict[str, np.ndarray]
Figures = Callable[[], dict[str, float]]
"""Gives the entries of an archive's `last_launch`."""


class Chain(ABC):
    """A chain's state and the moments of its fields. All methods are collective over its group of ranks.

    `step` counts its steps, and `saved_step` those that its storage would give back.
    """

    def __init__(self, number: int, sampler: Sampler, state: State, moments: Moments | None = None) -> None:
        self.number, self.sampler, self.state = number, sampler, state
        self.moments = moments or Moments.empty(sampler.mesh.field_shape, sampler.mesh.xp)
        self.step = self.saved_step = state.step

    def advance(self, tuning: Arrays | None) -> Draw:
        """Take a step, with the pooled `tuning` if there is one. If that fails or is interrupted, it is not counted."""
        if tuning is not None:
            self.state = self.sampler.adopt(self.state, tuning)
        state, draw = self.sampler.step(self.state)
        if draw.field is not None:
            self.moments.add(draw.field, self.sampler.mesh.backend)
        self.state, self.step = state, self.step + 1
        return draw

    @abstractmethod
    def record(self, draw: Draw, timing: Mapping[str, float]) -> None:
        """Log the step just taken, and its field if that is one of the samples."""

    def flush(self) -> None:  # noqa: B027 (optional)
        """Let the storage see all that was recorded."""

    def save(self) -> None:
        self.saved_step = self.step


class Storage(ABC):
    """A run's chains, which start at their `steps`, and whose logs have a `row` for each step.

    `pooled` has the tuning that all chains take at each pooling step of warm-up that has been passed. A chain is saved,
    and lets the next of its group run, every `save_interval` seconds. Only rank 0 calls `collecting` and the
    methods below it.
    """

    layout: ArchiveLayout
    row: Row
    steps: dict[int, int]
    pooling_steps: tuple[int, ...]
    pooled: dict[int, Arrays]
    save_interval: float

    @abstractmethod
    def open_chain(self, number: int, step: int, sampler: Sampler) -> Chain:
        """A chain as it was saved at this step. Collective over its group, and may raise `Interrupted`."""

    @abstractmethod
    def keep_tuning(self, tuning: Arrays) -> None:
        """Note what warm-up has learnt, for the archive."""

    def save_seconds(self, size: int) -> float:
        """How long it should take to save so many bytes."""
        return 0.0

    def closing_seconds(self) -> float:
        """The time to keep in hand for `conclude`."""
        return 0.0

    def collecting(self) -> AbstractContextManager[None]:
        """The block within which the methods below may be called."""
        return nullcontext()

    @abstractmethod
    def collect(self) -> dict[int, int] | None:
        """Take in new draws if it is time to, and then return the steps of each chain."""

    @abstractmethod
    def states(self, step: int) -> list[Arrays]:
        """The shared arrays of `Sampler.save` for each wanted chain, when all are saved at this step."""

    @abstractmethod
    def keep_pooled(self, step: int, tuning: Arrays) -> None: ...

    @abstractmethod
    def rows(self, number: int, start: int, stop: int) -> Iterator[np.ndarray]:
        """The log of some of a chain's steps, in pieces."""

    @abstractmethod
    def archive(self) -> Archive:
        """All draws so far. The caller closes it."""

    @abstractmethod
    def conclude(self, done: bool, steps: dict[int, int], figures: Figures) -> bool:
        """End the run with the chains saved at `steps`. Returns whether it is finished, which needs it to be `done`."""
