"""The ranks that share a folder of parts.

Tasks are cut without regard to the number of ranks, and their results are combined in a fixed order. So the outcome
is the same whoever did a task, and in whichever job.
"""

import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ares_hpc.atomic import writing
from ares_hpc.errors import AresError, InputError
from ares_hpc.mesh.team import Interrupted, Team
from ares_hpc.survey.work.parts import DamagedPart, MemoryPart, Part, PartWriter, new_part

T = TypeVar("T")
Tasks = Mapping[str, Callable[[PartWriter], object]]

_ASK_SECONDS = 0.02


class Crew:
    """Making one is collective. So are `open`, `make` and `on_root`, which raise any rank's error or stop on all.

    `done` names the finished parts. Only the first rank ever lists the folder.
    """

    def __init__(self, team: Team, folder: Path) -> None:
        self.team, self.folder = team, folder
        self.done: set[str] = set()
        self._watch: _Watch | None = None
        self._parts: dict[str, Part] = {}
        self._deferred: Tasks = {}
        # Claims carry it, so that a node's cached view of an earlier job's claims cannot hide a task.
        self._token = team.broadcast(uuid.uuid4().hex[:8])

    def open(self) -> None:
        """Take up the parts in the folder. Its name is their key, so the folders beside it are stale, and go."""
        self.done = self.on_root(self._tidy)

    def make(self, tasks: Tasks) -> None:
        """Share out the tasks whose part is missing. Each fills the part of its name."""
        tasks, self._deferred = {**self._deferred, **tasks}, {}
        missing = [name for name in tasks if name not in self.done]
        if missing:
            self._work(partial(self._fill, name, tasks[name]) for name in self._share(missing))
            self.done.update(missing)

    def defer(self, tasks: Tasks) -> None:
        """Let these tasks lead those of the next `make`."""
        self._deferred = {**self._deferred, **tasks}

    def clear(self) -> None:
        """Remove this rank's share of the parts. A disk may take a second to free each gigabyte."""
        for name in sorted(self.done)[self.team.rank :: self.team.size]:
            with suppress(OSError):
                (self.folder / name).unlink()

    def on_root(self, work: Callable[[], T]) -> T:
        """The result of work that the first rank does alone."""
        results = self._work([work] if self.team.rank == 0 else [])
        return self.team.broadcast(results[0] if results else None)  # type: ignore[return-value]

    def write(self, name: str) -> AbstractContextManager[PartWriter]:
        return new_part(self.folder / name, self.poll)

    def read(self, name: str) -> Part:
        if name not in self._parts:
            self._parts[name] = Part(self.folder / name, self.poll)
        return self._parts[name]

    def forget(self, names: Sequence[str]) -> None:
        """Remove parts that only this rank uses."""
        with writing(self.folder):
            for name in self.done.intersection(names):
                (self.folder / name).unlink()
                self.done.remove(name)

    def poll(self) -> None:
        """Within a task: end it if this rank should stop, or if another has stopped or failed."""
        if self._watch and (self.team.should_stop() or self._watch.called_off()):
            raise Interrupted

    def _share(self, names: list[str]) -> Iterator[str]:
        """The tasks dealt to this rank, and then those of the next rank from its last, as far as they are unclaimed."""
        rank, size = self.team.rank, self.team.size
        if size == 1:
            yield from names
            return
        yield from names[rank : rank + 1]
        yield from takewhile(self._claim, names[size + rank :: size])
        yield from takewhile(self._claim, reversed(names[size + (rank + 1) % size :: size]))

    def _claim(self, name: str) -> bool:
        """Should a file system let two ranks claim a task, both write the same part."""
        with writing(self.folder):
            try:
                (self.folder / f".{name}.{self._token}.tmp").touch(exist_ok=False)
            except FileExistsError:
                return False
        return True

    def _fill(self, name: str, task: Callable[[PartWriter], object]) -> None:
        self.poll()
        with self.write(name) as part:
            task(part)

    def _work(self, mine: Iterable[Callable[[], Any]]) -> list[Any]:
        self._watch = watch = _Watch(self.team)
        results: list[Any] = []
        failure: Exception | None = None
        try:
            results = [work() for work in mine]
        except (AresError, Interrupted) as error:
            # Only these plain kinds are sure to survive the way to other ranks.
            kinds = (Interrupted, DamagedPart, InputError, AresError)
            failure = next(kind for kind in kinds if isinstance(error, kind))(str(error))
        self._watch = None
        if watch.wait(failed=failure is not None):
            errors = [each for each in self.team.gather(failure) if isinstance(each, AresError)]
            raise errors[0] if errors else Interrupted
        return results

    def _tidy(self) -> set[str]:
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            for other in self.folder.parent.iterdir():
                if other != self.folder:
                    shutil.rmtree(other, ignore_errors=True)
            for unfinished in self.folder.glob(".*.tmp"):
                unfinished.unlink()
            return {path.name for path in self.folder.iterdir()}


class MemoryCrew(Crew):
    """One process, which keeps its parts in memory."""

    def open(self) -> None:
        """There is nothing to take up."""

    def write(self, name: str) -> Any:
        self._parts[name] = part = MemoryPart()  # type: ignore[assignment]
        return nullcontext(part)


class _Watch:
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
        return self._vote(busy=True, off=False) and bool(self._all[1])

    def wait(self, failed: bool) -> bool:
        """Sleep until no rank is busy. True if the work was called off."""
        if self._team.size == 1:
            return failed
        nap = 1e-4
        while self._request is not None or (self._all[0] and not self._all[1]):
            if not self._vote(busy=False, off=failed or self._team.should_stop()):
                time.sleep(nap)
                nap = min(1.5 * nap, _ASK_SECONDS)
        self._team.meet()
        return bool(self._all[1])

    def _vote(self, busy: bool, off: bool) -> bool:
        """Open a vote unless one is open. True once it has closed."""
        if self._request is None:
            self._mine[:] = busy, off
            self._request = self._team.comm.Iallreduce(self._mine, self._all)
        # A call advances the reduction by one of its rounds at most.
        if any(self._request.Test() for _ in range(16)):
            self._request = None
        return self._request is None
