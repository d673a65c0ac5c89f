"""The ranks that share a projection, and the place where its large arrays wait between two steps.

Tasks are cut without regard to the number of ranks, and their results come back in their order. So the outcome is the
same whichever rank did a task.
"""

import io
import pickle
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ares_hpc.atomic import writing
from ares_hpc.errors import AresError, InputError
from ares_hpc.mesh.team import Interrupted, Team

T = TypeVar("T")
Item = TypeVar("Item")
Stored = Callable[[], T]
"""Fetches a copy of a large value, on any rank. It is small itself, so a task can return it."""

_ASK_SECONDS = 0.02
_BYTES_BETWEEN_POLLS = 2**22


class Workers:
    """By default this process alone, which stores in memory. Several ranks need a `folder` that all of them see.

    `map`, `once` and `deferred` are collective, and raise any rank's `AresError` or `Interrupted` on all.
    """

    def __init__(self, team: Team | None = None, folder: Path | None = None) -> None:
        self._team = team or Team()
        self._file = folder / str(self._team.rank) if folder else None
        self._vote: _Vote | None = None

    def map(self, task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        """The small result of a task for each item, on every rank. The items are dealt out in rotation."""
        team, results = self._team, []
        failure: Exception | None = None
        self._vote = vote = _Vote(team)
        try:
            for item in items[team.rank :: team.size]:
                self.poll()
                results.append(task(item))
        except (AresError, Interrupted) as error:
            # Only these plain kinds are sure to survive the way to other ranks.
            failure = next(kind for kind in (Interrupted, InputError, AresError) if isinstance(error, kind))(str(error))
        self._vote = None
        if vote.wait(failed=failure is not None):
            errors = [each for each in team.gather(failure) if isinstance(each, AresError)]
            raise errors[0] if errors else Interrupted
        by_rank = team.gather(results)
        return [by_rank[number % team.size][number // team.size] for number in range(len(items))]

    def once(self, work: Callable[[], T]) -> T:
        """The result of work that the first rank does alone."""
        return self.map(lambda _: work(), [None])[0]

    def deferred(self, task: Callable[[Item], T], items: Sequence[Item]) -> list[Stored[T]]:
        """Large results that later tasks fetch once. Without a folder the work is done only then, to spare memory."""
        if self._file is None:
            return [partial(task, item) for item in items]
        return self.map(lambda item: self.store(task(item)), items)

    def store(self, value: T) -> Stored[T]:
        if self._file is None:
            return partial(pickle.loads, pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        with writing(self._file), io.BufferedWriter(_PollingFile(self._file, self.poll)) as stream:
            offset = stream.tell()
            pickle.dump(value, stream, pickle.HIGHEST_PROTOCOL)
        return partial(_fetch, str(self._file), offset)

    def poll(self) -> None:
        """Within a task: end it if this rank should stop, or if another has stopped or failed."""
        if self._vote and (self._team.should_stop() or self._vote.called_off()):
            raise Interrupted


class _PollingFile(io.FileIO):
    def __init__(self, path: Path, poll: Callable[[], None]) -> None:
        super().__init__(path, "a")
        self._poll = poll

    def write(self, data: Any, /) -> int:
        self._poll()
        return super().write(data[:_BYTES_BETWEEN_POLLS])


def _fetch(path: str, offset: int) -> Any:
    """Only what this very job wrote, in a folder of its own, is ever unpickled."""
    try:
        with Path(path).open("rb") as stream:
            stream.seek(offset)
            return pickle.load(stream)
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        raise AresError(
            f"cannot read back {path} ({error}). All ranks must see that folder. Give the same command again"
        ) from None


class _Vote:
    """A chain of non-blocking votes on whether any rank is busy, and whether any calls the work off.

    A busy rank never waits. All ranks see the same results, so they leave the chain at the same vote.
    """

    def __init__(self, team: Team) -> None:
        self._team = team
        self._mine, self._all = np.zeros(2, np.int32), np.array([1, 0], np.int32)
        self._request: Any = None
        self._asked = 0.0

    def called_off(self) -> bool:
        if self._team.size == 1 or time.monotonic() - self._asked < _ASK_SECONDS:
            return False
        self._asked = time.monotonic()
        return self._cast(busy=True, off=False) and bool(self._all[1])

    def wait(self, failed: bool) -> bool:
        """Sleep until no rank is busy. True if the work was called off."""
        if self._team.size == 1:
            return failed
        nap = 1e-4
        while self._request is not None or (self._all[0] and not self._all[1]):
            if not self._cast(busy=False, off=failed or self._team.should_stop()):
                time.sleep(nap)
                nap = min(1.5 * nap, _ASK_SECONDS)
        self._team.meet()
        return bool(self._all[1])

    def _cast(self, busy: bool, off: bool) -> bool:
        """Open a vote unless one is open. True once it has closed."""
        if self._request is None:
            self._mine[:] = busy, off
            self._request = self._team.comm.Iallreduce(self._mine, self._all)
        # A call advances the reduction by one of its rounds at most.
        if any(self._request.Test() for _ in range(16)):
            self._request = None
        return self._request is None
