"""The ranks that work on one thing together, and their reductions."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.errors import AresError, InputError

T = TypeVar("T")

_LONGEST_NAP = 0.03


def to_host(values: Any) -> Any:
    """An array, or each of a list of them, copied from the GPU if it is there. The host then waits for the GPU."""
    if isinstance(values, list | tuple):
        return [to_host(each) for each in values]
    return values.get() if hasattr(values, "__cuda_array_interface__") else values


class Interrupted(Exception):
    """Raised on every rank of a team at the same point, once one of them has been asked to stop."""


class Team:
    """An mpi4py communicator, or one process alone if `comm` is None. Every method is collective.

    `should_stop` is polled in every solver iteration. `seconds` accumulates this rank's time by activity.
    """

    def __init__(self, comm: Any = None, should_stop: Callable[[], bool] = lambda: False) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.should_stop = should_stop
        self.seconds: dict[str, float] = defaultdict(float)
        self._borrowed: list[Callable[[], object]] = []

    def borrow(self, free: Callable[[], object]) -> None:
        """Note how to give back something of MPI's, which has only so many communicators and collects no garbage."""
        self._borrowed.append(free)

    def free_borrowed(self) -> None:
        while self._borrowed:
            self._borrowed.pop()()

    def sum(self, values: ArrayLike) -> np.ndarray:
        """Add a small array over the ranks, in double precision. The sum is on the host.

        The terms are added in rank order, which Allreduce does not promise: every rank of every run gets the
        same bits, so all take the same branches.
        """
        mine = np.asarray(to_host(values), dtype=np.float64, order="C")
        if self.size == 1:
            return mine
        began = time.perf_counter()
        terms = np.empty((self.size, *mine.shape))
        self.comm.Allgather(mine, terms)
        self.seconds["reductions"] += time.perf_counter() - began
        return terms.sum(axis=0)

    def sum_in_place(self, values: Any) -> Any:
        """`sum` for a back end's own sums. Those of a lone rank stay where they are, so that a GPU need not pause."""
        return values if self.size == 1 else self.sum(values)

    def sum_or_stop(self, value: float) -> float:
        """Add one number over the ranks, or raise `Interrupted` on all if any of them should stop."""
        total, stop = self.sum([value, self.should_stop()])
        if stop:
            raise Interrupted
        return float(total)

    def meet(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        """A barrier that leaves the core free. MPI's own spins."""
        if self.size == 1:
            return
        request, nap = self.comm.Ibarrier(), 1e-4
        # A call advances the barrier by one of its log2(size) rounds at most.
        while not any(request.Test() for _ in range(16)):
            meanwhile()
            time.sleep(nap)
            nap = min(1.5 * nap, _LONGEST_NAP)

    def gather(self, item: T) -> list[T]:
        """Every rank's small object, on every rank."""
        return [item] if self.size == 1 else self.comm.allgather(item)

    def broadcast(self, item: T) -> T:
        """Rank 0's small object, on every rank."""
        return item if self.size == 1 else self.comm.bcast(item)

    def on_all(self, work: Callable[[], T], meanwhile: Callable[[], object] | None = None) -> list[T]:
        """Every rank's result of work that it does alone. An `AresError` or `Interrupted` of any is raised on all."""
        outcomes = self.gather(self._attempt(work, meanwhile))
        if failures := [failure for _, failure in outcomes if failure is not None]:
            raise min(failures, key=lambda failure: isinstance(failure, Interrupted))
        return [result for result, _ in outcomes]

    def on_root(self, work: Callable[[], T]) -> T:
        """The result, the `AresError` or the `Interrupted` of work that rank 0 does alone, on every rank."""
        result, failure = self.broadcast(self._attempt(work if self.rank == 0 else lambda: None))
        if failure is not None:
            raise failure
        return result

    def _attempt(
        self, work: Callable[[], Any], meanwhile: Callable[[], object] | None = None
    ) -> tuple[Any, Exception | None]:
        outcome: tuple[Any, Exception | None]
        try:
            outcome = work(), None
        except Interrupted:
            outcome = None, Interrupted()
        except AresError as error:
            outcome = None, (InputError if isinstance(error, InputError) else AresError)(str(error))
        self.meet(meanwhile or self.should_stop)  # asking passes a signal on to the ranks that still work
        return outcome
