"""The threads of one rank."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class Threads:
    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1) if count > 1 else None

    def each(self, work: Callable[[T, int], Any], items: Sequence[T]) -> list[Any]:
        """`work(item, thread)` of every item. Whichever thread is free takes the next."""
        if not self._pool:
            return [work(item, 0) for item in items]
        results, waiting = [None] * len(items), iter(list(enumerate(items)))

        def take(thread: int) -> None:
            for number, item in waiting:
                results[number] = work(item, thread)

        others = [self._pool.submit(take, thread) for thread in range(1, self.count)]
        try:
            take(0)
        finally:
            for other in others:
                other.result()
        return results
