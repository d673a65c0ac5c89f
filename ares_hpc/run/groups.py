"""Splitting the ranks into chain groups, and dealing the chains out to them."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from ares_hpc.errors import AresError, InputError, on_gpu
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.run.world import abort, all_failed
from ares_hpc.sampling.curvature import Deal

T = TypeVar("T")


class _Announced(Exception):
    """Carries a failure that all busy groups already know of."""

    def __init__(self, failure: Exception) -> None:
        self.failure = failure


@dataclass(frozen=True)
class Groups:
    """The job as one rank sees it. `team` is its own group.

    `busy` groups have chains. They are the last ones, since rank 0 also collects. `place` is this group's among them,
    and negative if it is idle. `workers` joins the ranks of the busy groups. `_failures` is a spare copy of `team`.
    """

    world: Team
    team: Team
    workers: Team
    busy: int
    place: int
    _failures: Any

    @property
    def is_busy(self) -> bool:
        return self.place >= 0

    def own_chains(self, steps_left: Mapping[int, int]) -> list[int]:
        """This busy group's chains. If there is a group for each, it is always the same one."""
        if len(steps_left) == self.busy:
            return [sorted(steps_left)[self.place]]
        return deal_chains(steps_left, self.busy)[self.place]

    def jointly(self, work: Callable[[Deal], T]) -> T:
        """Collective over the workers. Every group does the work, and may deal parts of it out among all.

        A group that fails or stops on its own says so in the exchange that the others come to next, be that a deal or
        the end. So it is raised on all, and none is left waiting.
        """
        results: list[T] = []
        try:
            self._each(lambda: results.append(work(self._deal)))
        except _Announced as announced:
            raise announced.failure from None
        return results[0]

    def first(self, work: Callable[[], Any], meanwhile: Callable[[], None] | None = None) -> Any:
        """Collective over the world. All busy groups do the work, and the first one's result goes to every rank."""
        speaks = self.place == 0 and self.team.rank == 0

        def attempt() -> Any:
            result = self._together(work) if self.is_busy else None
            return result if speaks else None

        return self.world.on_all(attempt, meanwhile)[self.world.size - self.busy * self.team.size]

    def require_shared(self, error: Exception) -> None:
        """End the job unless this rank's whole group has met the error: the others would wait for it for ever."""
        if self.team.size > 1 and not all_failed(self._failures, error):
            abort(self.world.comm, error)

    def _deal(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Every item's result, in order, for every busy group. Each is worked out by one of them."""
        items = list(items)
        try:
            shares = self._each(lambda: [work(item) for item in items[self.place :: self.busy]])
        except (AresError, Interrupted) as failure:
            raise _Announced(failure) from None
        return [shares[place % self.busy][place // self.busy] for place in range(len(items))]

    def _each(self, work: Callable[[], T]) -> list[T]:
        """Each busy group's result of work that it does together. A failure is raised on all."""
        return self.workers.on_all(lambda: self._together(work))[:: self.team.size]

    def _together(self, work: Callable[[], T]) -> T:
        try:
            with on_gpu():
                return work()
        except AresError as error:
            self.require_shared(error)
            raise


@contextmanager
def split_world(world: Team, ranks_per_chain: int, chains: int) -> Iterator[Groups]:
    """Collective. Neighbouring ranks, which tend to share a node, form a group."""
    count, group = count_groups(world.size, ranks_per_chain), world.rank // ranks_per_chain
    busy = min(count, chains)
    place = group - (count - busy)
    team = Team(world.comm.Split(group, world.rank) if ranks_per_chain > 1 else None, world.should_stop)
    workers = Team(world.comm.Split(int(place >= 0), world.rank) if world.size > 1 else None, world.should_stop)
    failures = None if team.comm is None else team.comm.Dup()

    def free() -> None:
        team.free_borrowed()
        for comm in (failures, workers.comm, team.comm):
            if comm is not None:
                comm.Free()

    try:
        yield Groups(world, team, workers, busy, place, failures)
    except (AresError, Interrupted):
        free()
        raise
    free()


def count_groups(ranks: int, ranks_per_chain: int) -> int:
    if ranks % ranks_per_chain == 0:
        return ranks // ranks_per_chain
    multiples = ", ".join(str(ranks_per_chain * groups) for groups in (1, 2, 3))
    divisors = ", ".join(str(size) for size in range(1, ranks + 1) if ranks % size == 0)
    raise InputError(
        f"sampler.ranks_per_chain = {ranks_per_chain} does not divide the {ranks} ranks of this job. Start a multiple "
        f"of it with mpiexec -n ({multiples}, ...), or set sampler.ranks_per_chain to one of: {divisors}."
    )


def deal_chains(steps_left: Mapping[int, int], groups: int) -> list[list[int]]:
    """The chains of each group: the longest job first, to the group with the least work.

    Of equals the last group is taken first, since the first one also collects.
    """
    shares: list[list[int]] = [[] for _ in range(groups)]
    loads = [(0, -group) for group in reversed(range(groups))]
    for chain, left in sorted(steps_left.items(), key=lambda item: (-item[1], -item[0])):
        if left > 0:
            load, key = heapq.heappop(loads)
            shares[-key].append(chain)
            heapq.heappush(loads, (load + left, key))
    return [sorted(share) for share in shares]
