"""Checkpoints and field samples: arrays that are spread over the ranks of a group, each of which writes its own part.

One rank writes a single bundle. Several write a bundle each, `part-RANK-NAME`, and then the first writes `NAME`, with
the arrays that they share and a list of the parts. Until then the parts count for nothing.
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.mesh.team import Team
from ares_hpc.store.bundle import Bundle, write_arrays
from ares_hpc.store.files import UNMETERED, Damaged, Meter

Arrays = Mapping[str, np.ndarray]


def write_spread(
    team: Team,
    path: Path,
    facts: Mapping[str, Any],
    shared: Arrays,
    spread: Arrays,
    fence: Callable[[], None] = lambda: None,
    meter: Meter = UNMETERED,
) -> None:
    """Collective. The ranks hold consecutive runs of the first axis of each array in `spread`.

    `facts` and `shared` are those of the first rank. What `fence` or `meter` raises on one rank is raised on all.
    """

    def write(target: Path, facts: Mapping[str, Any], arrays: Arrays) -> dict[str, Any]:
        fence()
        crc = write_arrays(target, facts, arrays, meter)
        return {"crc": crc, "rows": {name: len(array) for name, array in spread.items()}}

    if team.size == 1 or not spread:
        team.on_root(lambda: write(path, facts, {**shared, **spread}))
    else:
        parts = team.on_all(lambda: write(part_path(path, team.rank), {}, spread))
        team.on_root(lambda: write(path, {**facts, "parts": parts}, shared))


def part_path(path: Path, rank: int) -> Path:
    return path.with_name(f"part-{rank:04d}-{path.name}")


def whole_name(name: str) -> str:
    """The name of the file that a part belongs to. Any other name is returned as it is."""
    return name.split("-", 2)[-1] if name.startswith("part-") else name


class Spread:
    """What `write_spread` wrote, for any number of ranks to read. A part is opened only if it is needed."""

    def __init__(self, path: Path) -> None:
        self.path, self._head = path, Bundle(path)
        self.facts = self._head.facts
        self._parts: list[dict[str, Any]] = self.facts.get("parts", [])
        self._opened: dict[int, Bundle] = {}
        self.names = [*self._head.shapes, *(self._parts[0]["rows"] if self._parts else ())]
        self.paths = [path, *(part_path(path, rank) for rank in range(len(self._parts)))]

    def verify(self, meter: Meter = UNMETERED, sound: Callable[[Path], bool] = lambda path: False) -> None:
        """Raise `Damaged` unless all files belong together and, if not known to be `sound`, match their checksums."""
        for bundle in (self._head, *map(self._part, range(len(self._parts)))):
            if not sound(bundle.path):
                bundle.verify(meter)

    def read(self, name: str, rows: slice | range | None = None, meter: Meter = UNMETERED) -> np.ndarray:
        """A shared array, or a run of the first axis of a spread one."""
        if name in self._head.shapes:
            return self._head.read(name, rows, meter)
        ends = np.cumsum([0, *(part["rows"][name] for part in self._parts)]).tolist()
        start, stop = (0, ends[-1]) if rows is None else (rows.start, rows.stop)
        runs = [
            self._part(rank).read(name, range(max(start, low) - low, min(stop, high) - low), meter)
            for rank, (low, high) in enumerate(zip(ends, ends[1:], strict=False))
            if max(start, low) < min(stop, high)
        ] or [self._part(0).read(name, range(0))]
        return runs[0] if len(runs) == 1 else np.concatenate(runs)

    def stream(self, name: str) -> Iterator[np.ndarray]:
        """The only array, in bounded runs of its first axis. Raises `Damaged`, at the latest after the last run."""
        for bundle in map(self._part, range(len(self._parts))) if self._parts else [self._head]:
            yield from bundle.stream(name)

    def _part(self, rank: int) -> Bundle:
        if rank not in self._opened:
            path = part_path(self.path, rank)
            try:
                bundle = Bundle(path)
            except FileNotFoundError:
                raise Damaged(f"{path} is missing") from None
            if bundle.crc != self._parts[rank]["crc"]:
                raise Damaged(f"{path} is not the part that {self.path.name} was written with")
            self._opened[rank] = bundle
        return self._opened[rank]
